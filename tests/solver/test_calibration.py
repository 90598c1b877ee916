"""A quick calibration study, pooled over problems so that few seeds decide it.

Each limit is over three standard errors from what a calibrated method gives.
"""

import numpy as np
import pytest

from benchmarks import calibration
from benchmarks.problems.case import Trial, attempt
from benchmarks.problems.ordinary import ORDINARY

SEEDS = range(6)
SAMPLES = 100_000  # at half of this, the newsvendor's six scales leave half of its runs in doubt
WIDTH = (0.7, 1.7)


@pytest.fixture(scope="module")
def study():
    cases = {name: build() for name, build in ORDINARY.items()}
    return {name: [attempt(case, s, SAMPLES) for s in SEEDS] for name, case in cases.items()}


def pooled(study, column):
    return np.nanmean([getattr(calibration.score(trials), column) for trials in study.values()])


def width(study, columns):
    """Claimed over real error in the runs that vouch for it, each in its own standard errors."""
    vouched = ([trial for trial in trials if trial.optimal] for trials in study.values())
    errors = (calibration.errors(trials) for trials in vouched if trials)
    return np.mean([np.mean((real / claimed)[:, columns] ** 2) for real, claimed in errors]) ** -0.5


def test_intervals_cover(study):
    assert pooled(study, "cover") >= 0.87
    assert pooled(study, "value_cover") >= 0.85


@pytest.mark.parametrize("columns", [slice(-1), -1], ids=["variables", "value"])
def test_intervals_are_as_wide_as_the_errors(study, columns):
    assert WIDTH[0] < width(study, columns) < WIDTH[1]


def test_gaps_are_bounds(study):
    assert pooled(study, "bounded") >= 0.85


def test_runs_are_optimal_and_know_their_rows(study):
    assert pooled(study, "optimal") >= 0.9
    assert pooled(study, "rows") >= 0.95


@pytest.mark.parametrize("name", ORDINARY)
def test_no_problem_fails_as_a_rule(study, name):
    assert calibration.score(study[name]).optimal >= 0.5, repr(study[name][0])


def test_hardly_a_run_misleads(study):
    trials = (trial for trials in study.values() for trial in trials)
    misled = [trial for trial in trials if trial.optimal and trial.wrong]
    assert len(misled) <= 1, repr(misled)  # by chance, one study in forty has one


@pytest.mark.parametrize("factor", [0.4, 2.5])
def test_the_study_notices_intervals_of_the_wrong_width(study, factor):
    class Distorted(Trial):
        def interval(self, level):
            return self.estimate + factor * (super().interval(level) - self.estimate)

    distorted = {name: [Distorted(**vars(t)) for t in trials] for name, trials in study.items()}
    assert not WIDTH[0] < width(distorted, slice(-1)) < WIDTH[1]


def test_no_answer_beats_an_exact_optimum(study):
    for trials in study.values():
        assert min(trial.gap for trial in trials) >= -1e-12 * abs(trials[0].case.value)


def test_the_command_prints_a_table(capsys):
    calibration.main(["normal-*", "corner", "--seeds", "1", "--first-seed", "7"])
    header, rule, *rows = capsys.readouterr().out.splitlines()
    assert [row.split("`")[1] for row in rows] == ["normal-quantile", "corner"]
    assert {line.count("|") for line in (rule, *rows)} == {header.count("|")}
