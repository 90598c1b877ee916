"""Checkpoints that releases have written, and files whose engine part cannot be read."""

import dataclasses
import json
import shutil
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt
from isopt._inference.outcome import Errors, Outcome, Rows
from isopt._runtime import archive, portable
from isopt._solver import default
from tests.fixtures import checkpoints
from tests.fixtures.checkpoints import KINDS, reported

FIXTURES = Path(checkpoints.__file__).parent
FORMAT1 = json.loads((FIXTURES / "format1" / "reported.json").read_text())


@pytest.fixture
def copy(tmp_path):
    return lambda name, folder="format1": Path(
        shutil.copy(FIXTURES / folder / f"{name}.npz", tmp_path)
    )


def solve(kind, path=None, **keywords):
    case = KINDS[kind]()
    result = case.problem.solve(checkpoint=path, seed=0, **case.keywords | keywords)
    return reported(case, result)


def assert_same(found, stored):
    assert found["status"] == stored["status"]
    for key in stored.keys() - {"status"}:
        assert found[key] == pytest.approx(stored[key], rel=1e-7, abs=1e-12, nan_ok=True), key


def optimum(kind):
    if kind != "table":
        scale = 0.6 * stats.norm.pdf(stats.norm.isf(checkpoints.TAIL)) / checkpoints.TAIL
        return [0.2, 0.4, 0.4], scale * (2 if kind == "law" else 1)
    w, t = cp.Variable(3, nonneg=True), cp.Variable()
    gains = checkpoints.TABLE @ w
    objective = cp.mean(gains) - 0.5 * (t + cp.mean(cp.pos(-gains - t)) / 0.1)
    value = cp.Problem(cp.Maximize(objective), [cp.sum(w) == 1]).solve(cp.CLARABEL)
    return w.value, value


@pytest.mark.parametrize("kind", KINDS)
def test_a_finished_run_gives_back_what_it_reported(copy, kind):
    steps = []
    found = solve(kind, copy(f"{kind}-finished"), callback=steps.append)
    assert_same(found, FORMAT1[f"{kind}-finished"])
    assert not steps


@pytest.mark.parametrize("stage", ["early", "late"])
@pytest.mark.parametrize("kind", ["law", "family", "table"])
def test_an_unfinished_run_carries_on(copy, kind, stage):
    path, stored = copy(f"{kind}-{stage}"), FORMAT1[f"{kind}-{stage}"]
    found, (weights, value) = solve(kind, path), optimum(kind)
    assert found["status"] == "optimal"
    assert stored["samples"] < found["samples"] <= 40_000
    assert found["history"][: len(stored["history"])] == stored["history"]
    assert found["w"] == pytest.approx(weights, abs=0.01)
    assert found["value"] == pytest.approx(value, rel=3e-3)
    assert archive.read(path).version == archive.VERSION
    assert_same(solve(kind, path), found)


def test_a_finished_run_carries_on_under_wider_limits(copy):
    stored = FORMAT1["law-finished"]
    assert_same(solve("law", copy("law-finished"), samples=None, tol=1e-3), stored)
    found = solve("law", copy("law-finished"), samples=200_000)
    assert found["status"] == "optimal" and found["gap"] < stored["gap"] / 2


def test_the_portable_part_of_format_2_still_opens(copy, monkeypatch):
    monkeypatch.setattr(archive, "_release", lambda: "a later one")
    stored = json.loads((FIXTURES / "format2" / "reported.json").read_text())
    assert_same(solve("law", copy("law-finished", "format2")), stored["law-finished"])
    for name in "law-early", "law-late":
        found = solve("law", copy(name, "format2"))
        assert found["history"][: len(stored[name]["history"])] == stored[name]["history"]
        assert found["w"] == pytest.approx(optimum("law")[0], abs=0.01)


def test_the_portable_part_leaves_out_nothing_of_an_outcome():
    nested = {"theta_rows", "mu_rows", "errors", "trace", "samplers", "samples", "warm_start"}
    for kind in Outcome, Errors, Rows:
        fields = {field.name for field in dataclasses.fields(kind)}
        assert fields - nested == set(portable.KEYS[kind].split())


def test_the_saved_sampler_is_the_first_to_draw(copy, monkeypatch):
    states, restart = [], default.Default.restart
    spy = lambda *args: states.append(restart(*args)) or states[0]  # noqa: E731
    monkeypatch.setattr(default.Default, "restart", spy)
    solve("law", copy("law-late"), callback=lambda result: True)
    mean = states[0].incumbent.samplers[0].mixture.modes[0].mean
    assert mean == pytest.approx(2.8 * np.array([0.2, 0.4, 0.4]) / 0.6, abs=0.4)


@pytest.mark.parametrize("stage", [None, "early", "late"])
def test_a_textbook_run_gives_the_released_numbers(copy, stage):
    found = solve("textbook", stage and copy(f"textbook-{stage}"))
    found["samples"] += 0 if stage else 8  # the fingerprint's
    assert_same(found, FORMAT1["textbook-finished"])


def test_a_released_file_is_no_other_problems(copy):
    path, case = copy("law-late"), checkpoints.law()
    before, objective = path.read_bytes(), case.problem._objective
    limited = isopt.Problem(objective, [*case.constraints, cp.sum_squares(case.w) <= 0.5])
    with pytest.raises(isopt.ModelError, match="mismatch in the limits"):
        limited.solve(checkpoint=path)
    with pytest.raises(isopt.ModelError, match="mismatch"):
        solve("family", path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("change", ["renamed class", "other release"])
@pytest.mark.parametrize("kind", ["law", "table"])
def test_an_unreadable_engine_part_restarts_from_the_portable_one(
    tmp_path, monkeypatch, kind, change
):
    stopped, finished = tmp_path / "stopped.npz", tmp_path / "finished.npz"
    with monkeypatch.context() as patch:
        if change == "renamed class":
            patch.setattr(default, "State", type("Stage", (default.State,), {}))
            default.State.__module__ = default.__name__
        else:
            patch.setattr(archive, "_release", lambda: "0.0.1")
        early = solve(kind, stopped, callback=lambda result: result.samples > 500)
        whole = solve(kind, finished)
    assert archive.read(finished).engine() is None
    assert_same(solve(kind, finished), whole)
    found = solve(kind, stopped)
    assert found["history"][: len(early["history"])] == early["history"]
    assert found["status"] == "optimal" and found["samples"] <= 40_000
    assert found["value"] == pytest.approx(optimum(kind)[1], rel=3e-3)
