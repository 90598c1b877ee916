"""Problems built to fool the sampler: an answer is right, or it says that it may not be."""

from functools import cache

import numpy as np
import pytest

from benchmarks.problems.case import attempt
from benchmarks.problems.hard import HOSTILE, SOLVABLE

HARD = SOLVABLE | HOSTILE
SEED = 0
STARVED = 10_000  # samples: enough to settle on one mode, and perhaps too few to find the rest


@cache
def solved(name):
    return attempt(HARD[name](), SEED)


@pytest.mark.parametrize("name", HARD)
def test_an_optimal_answer_is_right(name):
    trial = solved(name)
    assert not (trial.optimal and trial.wrong), repr(trial)
    assert trial.optimal != bool(trial.doubts), "a warning goes with every other status"


@pytest.mark.parametrize("name", SOLVABLE)
def test_the_default_method_solves_it(name):
    trial = solved(name)
    assert trial.optimal, repr(trial)
    low, high = trial.interval(0.95)
    assert np.all(high - low < 0.2 * np.abs(trial.truth)), repr(trial)


# Nothing leads to the island, so no method can know of it before a draw lands there.
@pytest.mark.parametrize("name", [name for name in HARD if name != "island"])
def test_a_small_budget_does_not_mislead(name):
    case = HARD[name]()
    for seed in range(SEED, SEED + 3):
        trial = attempt(case, seed, STARVED)
        assert not (trial.optimal and trial.wrong), f"seed {seed}: {trial}"


def test_one_heavy_draw_does_not_hide_a_mode_from_the_value():
    trial = attempt(HARD["far-costly-mode"](), 983, 31_093)
    assert not (trial.optimal and trial.wrong), repr(trial)


def test_an_island_once_found_is_not_forgotten():
    case = HARD["island"]()
    trials = [attempt(case, seed) for seed in range(16)]
    assert sum(trial.optimal and trial.wrong for trial in trials) <= 1  # no draw may ever hit it
    assert sum(trial.optimal for trial in trials) >= 14
