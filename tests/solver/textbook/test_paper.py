"""The paper's results, in short versions of the studies in benchmarks/paper.py."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt
from benchmarks import paper

pytestmark = pytest.mark.filterwarnings("ignore::isopt.AccuracyWarning")  # the runs are short

RUNS, STEPS = 30, 300


@pytest.fixture(scope="module")
def study():
    simplex = paper.Simplex()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", isopt.AccuracyWarning)
        return simplex, *simplex.study(RUNS, STEPS)


def test_theta_and_mu_converge(study):
    simplex, results, _ = study
    for result in results:
        np.testing.assert_allclose(result[simplex.theta], simplex.optimum, atol=0.03)
        np.testing.assert_allclose(result[simplex.mu], simplex.limit()[0], atol=0.1)


def test_both_faces_are_identified_in_finite_time(study):
    simplex, results, _ = study
    assert np.max([simplex.identified(result) for result in results]) < STEPS / 2


def test_the_average_has_the_theorems_covariance(study):
    simplex, results, errors = study
    covariance = simplex.limit()[1]
    distances = np.vecdot(errors, errors @ np.linalg.pinv(covariance, rcond=1e-9))
    low, high = stats.chi2(2 * RUNS).interval(0.999)
    assert low < distances.sum() < high

    # Each run's own error bars measure it eight times more.
    widths = np.array([np.diff(result.interval(simplex.theta), axis=0)[0] for result in results])
    variances = np.mean((widths / 2 / stats.t(8).isf(0.025)) ** 2, axis=0)
    draws = simplex.batch * (STEPS - STEPS // 5)
    np.testing.assert_allclose(draws * variances[:3], np.diag(covariance)[:3], rtol=0.3)


def test_dual_averaging_stays_on_the_face_that_projected_sgd_keeps_leaving():
    answers, on_face = paper.duchi_ruan(isopt.DualAveraging(0.5, 0, burn_in=500), 50, 2000)
    assert on_face.all(axis=0).mean() > 0.9
    np.testing.assert_allclose(answers.mean(axis=0), [1, 0], atol=0.03)
    _, on_face = paper.duchi_ruan(isopt.ProjectedSGD(0.5), 50, 2000)
    assert not on_face.all(axis=0).any() and 0.3 < on_face.mean() < 0.8


def test_importance_sampling_reaches_the_theorems_variance_on_the_quantile():
    theta, tilt = cp.Variable(), isopt.ExponentialTilt(stats.norm())
    loss, bound = isopt.Expectation(paper.gradient, theta, tilt), cp.abs(tilt.mu) <= paper.BOUND
    method = isopt.DualAveraging(0.3, 1e-3, batch=2000, burn_in=300, secondary=lambda t, mu: mu)
    start = {theta: 4, tilt.mu: 1}
    problem = isopt.Problem(cp.Minimize(loss), [bound])
    result = problem.solve(method=method, samples=4000 * 1300, start=start, seed=0)
    error = np.sqrt(paper.theory(paper.BOUND) / 2e6)
    assert result.status == "optimal" and result.active(bound)
    assert result[theta] == pytest.approx(paper.QUANTILE, abs=4 * error)
    assert 0.3 < np.diff(result.interval(theta))[0] / (2 * 2.3 * error) < 2
    np.testing.assert_allclose(paper.theory(np.array([0, 1.7])), [638, 4.59], rtol=2e-3)


@pytest.mark.parametrize(("sign", "secondary"), [(0, None), (1, lambda t, m: m), (-1, "reflected")])
def test_runs_side_by_side_take_the_steps_of_dual_averaging(sign, secondary):
    draws = []

    def oracle(theta, x):
        draws.append(x[0])
        return paper.gradient(theta, x)

    result, *variables = paper.solo(3000, 0, 0, oracle, secondary)
    start = point = np.array([[paper.THETA_START], [paper.MU_START]])
    pull, limits = 0, np.array([[10], [paper.BOUND]])
    for n, pair in enumerate(np.reshape(draws, (-1, 1, 2)), 1):
        noise = pair - [1, sign] * point[1]
        pull += paper.STEP * n**-0.55 * np.vstack(paper.joint_gradient(*point, noise, sign))
        point = np.clip(start - pull, -limits, limits)
    np.testing.assert_allclose([result.history.raw(v)[-1] for v in variables], point[:, 0], 1e-9)
