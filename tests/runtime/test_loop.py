"""The loop and its checkpoint, around a toy method that averages gradients."""

import errno
import itertools
import os
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from isopt import ModelError, OracleError
from isopt._evaluation.program import Argument, Exact, Program, Stream, Term
from isopt._inference.outcome import Outcome, Rows
from isopt._inference.trace import Entry, Position, Trace
from isopt._projection.polyhedron import Polyhedron
from isopt._projection.projector import Projector
from isopt._runtime import archive, loop, pace
from isopt._runtime.fingerprint import ROWS as FINGERPRINT_ROWS
from isopt._runtime.options import Options
from isopt._sampling.blocks import Law, Table

BATCH = 16
NORMAL = Law((), 1, lambda z: z[:, 0] + 0.0)


class Toy:
    """Robbins and Monro's mean. Its state is (steps, point), and its gap is 1 / steps."""

    identity = {"name": "toy"}
    knows_gap = True
    outcomes = 0

    def init(self, run, theta, mu):
        return 0, np.nan_to_num(theta)

    def step(self, run, state):
        steps, point = state
        if run.evaluator.rows + BATCH > run.samples or (run.tol and steps > 1 / run.tol):
            return None
        draws = np.random.default_rng([run.seed, steps]).normal(size=BATCH)
        run.evaluator.spend(BATCH)
        (output,) = run.evaluator.outputs(0, "grad", point, (draws,), (run.seed, steps))
        return steps + 1, point - output.gradients[0].mean(axis=0) / (steps + 1)

    def reopened(self, state):
        return state

    def outcome(self, run, state):
        self.outcomes += 1
        steps, point = state
        rows = Rows(np.ones(1, bool), np.zeros(1, bool), np.zeros(1))
        position = Position(point, point, rows.active)
        trace, gap = Trace.of(Entry(0, position, position)), 1 / steps if steps else np.inf
        answer = {"point": point, "theta_rows": rows, "terms": np.zeros(1), "errors": None}
        return Outcome(**answer, gap=gap, mu=np.zeros(0), mu_rows=rows, samples=-1, trace=trace)


class Oracle:
    """It counts its rows, and raises `error` at the given call."""

    def __init__(self, at=None, error=None):
        self.calls, self.rows, self.at, self.error = 0, 0, at, error

    def __call__(self, t, x):
        self.calls, self.rows = self.calls + 1, self.rows + len(x)
        if self.calls == self.at:
            raise self.error
        return t - x


def program_of(oracle=None, block=NORMAL, row=1.0, bound=9.0, weight=1.0, shape=(), **exact):
    theta = Polyhedron(sparse.csr_array([[row]]), np.array([bound]), np.zeros(1, bool))
    mu = Polyhedron(sparse.csr_array((0, 0)), np.zeros(0), np.zeros(0, bool))
    arguments = (Argument("t", shape, slice(0, 1)),)
    term = Term("E", 1.0, oracle or Oracle(), None, True, arguments, (0,), False)
    exact = replace(Exact(0.0, np.zeros(1)), **exact)
    return Program(theta, mu, exact, np.array([weight]), (Stream((block,), (term,)),), 1)


def solve(program=None, method=None, start=np.nan, watch=None, parameters=(), **keywords):
    program = program or program_of()
    return loop.solve(
        *(program, Projector(program.theta), Projector(program.mu), method or Toy()),
        *(np.array([start]), np.zeros(0), Options(**{"samples": 200, "seed": 0} | keywords), watch),
        parameters=parameters,
    )


def answer(ending):
    return ending.outcome.point.tolist(), ending.outcome.gap


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture
def eager(monkeypatch):
    """A save after every step."""
    monkeypatch.setattr(pace, "SHARE", np.inf)


def test_a_plain_run_asks_for_one_outcome():
    method = Toy()
    ending = solve(method=method)
    assert (ending.stopped, ending.error, method.outcomes) == (False, None, 1)


@pytest.mark.parametrize("samples", [BATCH * 5, BATCH * 5 + FINGERPRINT_ROWS])
def test_a_checkpoint_keeps_the_answer_the_budget_and_the_count(path, samples):
    endings = []
    for checkpoint in (None, path):
        oracle = Oracle()
        endings.append(solve(program_of(oracle), samples=samples, checkpoint=checkpoint))
        assert endings[-1].outcome.samples == oracle.rows <= samples
    assert answer(endings[0]) == answer(endings[1])
    assert os.listdir(path.parent) == [path.name]


def test_a_textbook_method_has_the_whole_budget_and_no_tol(path):
    method = Toy()
    method.knows_gap = False
    assert solve(method=method, samples=BATCH * 5, checkpoint=path).outcome.gap == 1 / 5
    with pytest.raises(ModelError, match="`tol` needs"):
        solve(method=method, tol=0.1)


def test_a_limit_before_tol_is_a_stop():
    assert not solve(tol=0.2).stopped
    assert solve(tol=0.01).stopped


def test_watch_sees_each_step_and_can_stop_the_run():
    seen = []
    ending = solve(watch=lambda outcome: seen.append(outcome.samples) or len(seen) == 3)
    assert seen == [BATCH, 2 * BATCH, 3 * BATCH]
    assert (ending.stopped, ending.outcome.gap) == (True, 1 / 3)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), ZeroDivisionError()])
@pytest.mark.parametrize("at", [1, 2, 7])
def test_a_broken_run_resumes(path, at, error):
    unbroken = solve(checkpoint=path.with_name("unbroken"))
    oracle = Oracle(at, error)
    broken = solve(program_of(oracle), checkpoint=path)
    assert broken.stopped or isinstance(broken.error, OracleError)
    assert broken.outcome.samples == oracle.rows
    kept, oracle = max(at - 2, 0), Oracle()
    resumed = solve(program_of(oracle), checkpoint=path)
    assert answer(resumed) == answer(unbroken)
    assert resumed.outcome.samples == unbroken.outcome.samples == oracle.rows + kept * BATCH


# A tracer can also strike between a `with` block and its exit, where no signal does.
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_ctrl_c_at_any_line(path):
    """From the first state on, a run ends as stopped. Before that, there is nothing to lose."""
    truth, caught = answer(solve(samples=50)), []

    def interrupt_at(line):
        lines = itertools.count()

        def trace(frame, event, _):
            if not frame.f_code.co_filename.endswith(("loop.py", "checkpoint.py", "archive.py")):
                return None
            if frame.f_code.co_name in ("visit", "<dictcomp>", "<listcomp>"):
                return None
            if event == "line" and next(lines) == line:
                caught.append(frame.f_code.co_name)
                raise KeyboardInterrupt
            return trace

        return trace

    escaped, previous = set(), sys.gettrace()
    for line in itertools.count(step=3):
        before = len(caught)
        sys.settrace(interrupt_at(line))
        try:
            assert solve(samples=50, checkpoint=path).stopped == (len(caught) > before)
        except KeyboardInterrupt:
            escaped.add(caught[-1])
        finally:
            sys.settrace(previous)
        assert answer(solve(samples=50, checkpoint=path)) == truth
        assert os.listdir(path.parent) == [path.name]
        path.unlink()
        if len(caught) == before:
            break
    assert {"_steps", "write"} <= set(caught) - escaped


def test_an_error_in_watch_is_raised_after_a_save(path):
    with pytest.raises(ZeroDivisionError):
        solve(checkpoint=path, watch=lambda outcome: 1 / (outcome.gap - 1 / 4) is None)
    assert archive.read(path).header["rows"] == 4 * BATCH


def test_a_finished_run_costs_a_fingerprint_and_carries_on_under_wider_limits(path):
    first = solve(checkpoint=path, tol=0.2)
    oracle = Oracle()
    assert answer(solve(program_of(oracle), checkpoint=path, tol=0.2)) == answer(first)
    assert oracle.rows == FINGERPRINT_ROWS
    assert answer(solve(checkpoint=path, tol=0.1)) == answer(solve(tol=0.1))
    assert answer(solve(checkpoint=path, samples=900)) == answer(solve(samples=900))


def test_without_a_seed_the_saved_one_is_adopted(path):
    solve(checkpoint=path, seed=5, samples=100)
    assert answer(solve(checkpoint=path, seed=None)) == answer(solve(seed=5))
    assert answer(solve(seed=None)) != answer(solve(seed=None))


class Other(Toy):
    identity = {"name": "toy", "step": 2.0}


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"program": program_of(shape=(1,))}, "shapes"),
        ({"parameters": (np.array([1.0, 2.000001]),)}, "Parameter values"),
        ({"program": program_of(row=2.0)}, "constraints"),
        ({"program": program_of(bound=np.inf)}, "constraints"),
        ({"program": program_of(weight=2.0)}, "objective"),
        ({"program": program_of(linear=np.array([1e-30]))}, "objective"),
        ({"program": program_of(quadratic=sparse.csr_array([[1.0]]))}, "objective"),
        ({"program": program_of(smooth_gradient=np.exp)}, "objective"),
        (
            {"program": program_of(block=replace(NORMAL, from_scores=np.ravel, shape=(1,)))},
            "sources",
        ),
        ({"program": program_of(block=Law((), 1, lambda z: 1.001 * z[:, 0]))}, "sources' draws"),
        ({"program": program_of(lambda t, x: t - 1.001 * x)}, "oracles' output"),
        ({"method": Other()}, "method"),
        ({"seed": 1}, "seed"),
        ({"start": 1.0}, "start"),
    ],
)
def test_a_mismatch_is_named_and_leaves_the_file(path, change, part):
    call = {"checkpoint": path, "parameters": (np.array([1.0, 2.0]),)}
    solve(**call, samples=100)
    before = path.read_bytes()
    with pytest.raises(ModelError, match=f"mismatch in .*{part}"):
        solve(**call | change)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_one_changed_row_of_a_large_table_is_a_mismatch(path):
    data, even = np.arange(10_000.0), np.full(10_000, 1e-4)
    solve(program_of(block=Table(data, even)), checkpoint=path)
    uneven = even + 5e-5 * (np.eye(1, 10_000, 7) - np.eye(1, 10_000, 9))[0]
    for table in (Table(np.where(data == 7, 8, data), even), Table(data, uneven)):
        with pytest.raises(ModelError, match=r"mismatch in the sources\."):
            solve(program_of(block=table), checkpoint=path)


def test_round_off_is_no_mismatch(path):
    solve(checkpoint=path, samples=100)
    rounded = program_of(lambda t, x: (t - x) * (1 + 1e-15), bound=9 + 1e-14)
    assert solve(rounded, checkpoint=path).outcome.point == pytest.approx(solve().outcome.point)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), ZeroDivisionError()])
def test_a_failure_while_resuming_gives_the_saved_answer_and_leaves_the_file(path, error):
    saved, before = solve(checkpoint=path, samples=100), path.read_bytes()
    assert answer(solve(program_of(Oracle(1, error)), checkpoint=path)) == answer(saved)
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", ["absent/run.npz", ".", "notes.txt/run.npz", "notes.txt"])
def test_a_bad_path_fails_before_any_work(tmp_path, name):
    (tmp_path / "notes.txt").write_text("keep me")
    oracle = Oracle()
    with pytest.raises(ModelError, match="cannot be written|not an isopt checkpoint"):
        solve(program_of(oracle), checkpoint=tmp_path / name)
    assert oracle.calls == 0
    assert [file.read_text() for file in tmp_path.iterdir()] == ["keep me"]


@pytest.mark.parametrize(("mended_at", "kept"), [(None, 3), (6, 12)])
def test_a_full_disk_costs_one_warning(path, monkeypatch, eager, mended_at, kept):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def watch(outcome):
        if outcome.gap == 1 / 3:
            monkeypatch.setattr(os, "fsync", full)
        if mended_at and outcome.gap == 1 / mended_at:
            monkeypatch.undo()

    with warnings.catch_warnings(record=True, action="always") as caught:
        assert answer(solve(checkpoint=path, watch=watch)) == answer(solve())
    assert ["No space" in str(warning.message) for warning in caught] == [True]
    assert archive.read(path).header["rows"] == kept * BATCH
    assert os.listdir(path.parent) == [path.name]


def test_saves_take_under_two_percent_of_the_time(path, monkeypatch):
    clock, costs = [0.0], []

    def write(*_):
        costs.append(0.05 * (1 + clock[0] / 100))  # a state grows as the run goes on
        clock[0] += costs[-1]

    def watch(_):
        clock[0] += 1.0

    monkeypatch.setattr(pace, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    monkeypatch.setattr(archive, "write", write)
    solve(checkpoint=path, watch=watch, samples=500 * BATCH)
    assert 0.005 < sum(costs) / clock[0] < 0.02


def test_the_bar_shows_the_gap_and_the_active_set(capsys):
    quiet = solve()
    assert capsys.readouterr() == ("", "")
    assert answer(solve(verbose=True)) == answer(quiet)
    last = capsys.readouterr().err.split("\r")[-1]
    assert "100%" in last and "gap 0.083, active: 1 of 1 inequalities" in last
