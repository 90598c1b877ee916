"""Answers from the literature."""

import warnings

import numpy as np
import pytest
from scipy import stats

import isopt
from benchmarks.problems import obligors, published
from benchmarks.problems.case import SURE, attempt

DEVIATIONS = stats.norm.isf((1 - SURE) / 2)


def solved(case):
    trial = attempt(case, seed=0)
    assert trial.optimal and not trial.wrong and trial.rows_right, repr(trial)
    return trial


@pytest.mark.parametrize(
    ("level", "var", "cvar"),
    [(0.90, 0.067847, 0.096975), (0.95, 0.090200, 0.115908), (0.99, 0.132128, 0.152977)],
)
def test_rockafellar_and_uryasev_2000(level, var, cvar):
    case = published.rockafellar_uryasev(level)
    assert case.optimum[:3] == pytest.approx([0.4520, 0.1156, 0.4324], abs=1e-4)
    assert (case.optimum[3], case.value) == pytest.approx((var, cvar), abs=2e-6)
    trial = solved(case)
    assert trial.point[:3] == pytest.approx([0.4520, 0.1156, 0.4324], abs=0.01)
    assert (trial.point[3], trial.result.value) == pytest.approx((var, cvar), rel=2e-3)


def test_the_farmer_of_birge_and_louveaux():
    case = published.farmer()
    assert case.optimum == pytest.approx([135.835, 85.066, 279.099], abs=1e-3)
    assert solved(case).point == pytest.approx([135.835, 85.066, 279.099], abs=0.3)
    assert case.constraints[0].dual_value == pytest.approx(275, abs=1)


@pytest.mark.parametrize(("price", "stock"), [(8, 0.187790), (400, 0.508847), (40_000, 0.764783)])
def test_the_newsvendor_of_simopt(price, stock):
    case = published.simopt_newsvendor(price)
    assert case.optimum == pytest.approx([stock], abs=1e-6)
    assert solved(case).point == pytest.approx([stock], abs=1e-3)


def test_duchi_and_ruan_end_on_the_face():
    case = published.duchi_ruan()
    point = solved(case).point
    assert point[0] == pytest.approx(1, abs=0.02) and point[1] == 0
    assert case.constraints[0].dual_value == pytest.approx([0, 1], abs=0.03)


def test_duchi_and_ruan_dual_averaging_keeps_to_the_face_that_sgd_leaves():
    def share_on_face(method):
        case = published.duchi_ruan()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", isopt.AccuracyWarning)
            history = case.problem.solve(samples=2000, seed=0, method=method).history
        late = history.raw(case.variables[0])[history.samples > 500]
        return np.mean(late[:, 1] < 1e-12)

    assert share_on_face(isopt.DualAveraging(step=0.3, sampler_step=0)) > 0.99
    assert share_on_face(isopt.ProjectedSGD(step=0.3)) < 0.9


@pytest.fixture(scope="module")
def reference():
    return obligors.Reference(rows=5000, seed=0)


def agrees(interval, estimate):
    (low, high), (mean, error) = interval, estimate
    return abs((low + high) / 2 - mean) <= np.hypot((high - low) / 2, DEVIATIONS * error)


@pytest.mark.parametrize("limit", obligors.PUBLISHED)
def test_glasserman_and_li_2005_probabilities(limit, reference):
    result = obligors.exceedance(limit).solve(samples=30_000, seed=0)
    assert result.status == "optimal"
    assert agrees(result.interval(level=SURE), reference.exceedance(limit))
    # The published figures are simulated too, and rounded to four places.
    chance = obligors.PUBLISHED[limit][0]
    assert abs(result.value - chance) < 0.06 * chance + 0.5e-4


def test_glasserman_and_li_2005_var_and_cvar(reference):
    problem, t = obligors.shortfall(1e-3)
    result = problem.solve(samples=30_000, seed=0)
    assert result.status == "optimal"
    assert agrees(result.interval(t, SURE), reference.value_at_risk(1e-3))
    assert agrees(result.interval(level=SURE), reference.cvar(1e-3))
    assert (result[t], result.value) == pytest.approx((27_000, 32_300), rel=0.02)
