"""`Problem.solve`, from the model to the values that it writes."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import isopt

SAMPLES = 30_000


def distance(w, centre, spread=0.01, **keywords):
    """E‖w - X‖² / 2, for X normal about `centre`."""
    law = stats.norm(np.ravel(centre), spread)
    return isopt.Expectation(
        lambda w, x: w - x.reshape(-1, *w.shape),
        w,
        law,
        lambda w, x: np.sum((w.ravel() - x) ** 2, axis=1) / 2,
        **keywords,
    )


def quantile(source, tail=1e-4):
    t = cp.Variable(name="t")
    return t, cp.Minimize(t + isopt.Expectation(lambda t, x: (x > t) / -tail, t, source))


CONSTRAINTS = {
    "simplex": lambda W: [cp.sum(W) == 1, W >= 0],
    "reversed": lambda W: [np.ones(3) == cp.sum(2 * W, axis=0), 3 * W <= 2.5],
    "atoms": lambda W: [cp.abs(W[0]) <= 1.2, cp.max(W[1]) <= 0.1],
    "lifted": lambda W: [cp.norm1(W[0]) <= 2, cp.norm1(W[1]) <= 50],
    "cones": lambda W: [cp.constraints.NonNeg(W[0] + 1), cp.constraints.Zero(W[1, 0] - 2)],
}


@pytest.mark.parametrize("kind", CONSTRAINTS)
@pytest.mark.parametrize(("sense", "sign"), [(cp.Minimize, 1), (cp.Maximize, -1)])
def test_values_and_duals_are_those_of_cvxpy(kind, sense, sign):
    centre = np.array([[2.0, -1.6, 0.3], [1.5, 0.7, -0.9]])
    W, V = cp.Variable((2, 3)), cp.Variable((2, 3))
    ours, theirs = CONSTRAINTS[kind](W), CONSTRAINTS[kind](V)
    exact = cp.Problem(sense(sign * (cp.sum_squares(V - centre) + 6e-4) / 2), theirs)
    exact.solve(cp.CLARABEL)
    cost = distance(W, centre)
    problem = isopt.Problem(sense(sign * cost), ours)
    assert problem.status is problem.value is None

    result = problem.solve(samples=SAMPLES, seed=0)
    assert problem.status == result.status == "optimal"
    assert problem.value == result.value == pytest.approx(sign * cost.value)
    assert_allclose(problem.value, exact.value, atol=5e-3)
    assert_allclose(W.value, V.value, atol=5e-3)
    for constraint, truth in zip(ours, theirs, strict=True):
        assert np.shape(constraint.dual_value) == constraint.shape
        assert_allclose(constraint.dual_value, truth.dual_value, atol=5e-3)
        assert_array_equal(result.report(constraint).dual, constraint.dual_value)
        assert_array_equal(result.active(constraint), np.abs(truth.expr.value) < 1e-5)


def test_mu_stops_on_a_binding_row_and_the_summary_says_so():
    tilt = isopt.ExponentialTilt(stats.norm())
    t, objective = quantile(tilt)
    limit = cp.abs(tilt.mu) <= 1.7
    result = isopt.Problem(objective, [limit]).solve(samples=200_000, seed=0)
    assert t.value == pytest.approx(stats.norm.isf(1e-4), abs=0.05)
    assert tilt.mu.value == pytest.approx(1.7)
    assert result.active(limit) and result.history.active(limit)[-1]
    (line,) = (line for line in str(result).splitlines() if "<= 1.7" in line)
    assert "(sampler)" in line and " active" in line


def test_a_result_outlives_the_next_solve():
    w, cap = cp.Variable(2, name="<b>"), cp.Parameter(value=1.0)
    limit = w <= cap
    problem = isopt.Problem(cp.Minimize(distance(w, [0, 5])), [limit])
    first = problem.solve(samples=SAMPLES, seed=0)
    cap.value = 9.0
    second = problem.solve(samples=SAMPLES, seed=0)
    assert first[w[1]] == pytest.approx(1) and first[cap] == 1 and first.active(limit)[1]
    assert second[w[1]] == w.value[1] == pytest.approx(5, abs=0.01)
    assert not second.active(limit).any()
    assert "&lt;b&gt;" in first._repr_html_() and "<b>" not in first._repr_html_()


def test_the_same_seed_gives_the_same_result_whatever_the_variables_hold():
    w = cp.Variable(2)
    problem = isopt.Problem(cp.Minimize(distance(w, [0, 5])))
    first = problem.solve(samples=SAMPLES, seed=3)
    w.value = np.array([1e9, -1e9])
    assert_array_equal(problem.solve(samples=SAMPLES, seed=3)[w], first[w])


def test_a_start_reaches_the_method_in_its_own_shape():
    W, tilt = cp.Variable((2, 2)), isopt.ExponentialTilt(stats.norm())
    cost = isopt.Expectation(lambda W, x: W - x[:, None, None], W, tilt)
    shapes = set()

    def secondary(W, mu):
        shapes.add((np.shape(W), np.shape(mu)))
        return mu

    start = {W: [[1, 2], [3, 4]], tilt.mu: 0.5}
    method = isopt.DualAveraging(0.1, 0.001, secondary=secondary)
    problem = isopt.Problem(cp.Minimize(cost + cp.square(cp.Variable())))
    history = problem.solve(samples=200, seed=0, start=start, method=method, callback=bool).history
    assert_allclose(history.raw(W)[0], start[W])
    assert_allclose(history.raw(tilt.mu)[0], 0.5)
    assert shapes == {((2, 2), tilt.mu.shape)}


def test_bad_keywords_are_refused_before_any_work():
    w = cp.Variable(2, name="w")
    problem = isopt.Problem(cp.Minimize(isopt.Expectation(lambda w, x: 1 / 0, w, stats.norm())))
    for keywords, kind, message in [
        ({"start": [1, 2]}, TypeError, "must be a dict"),
        ({"start": {w[0]: 1}}, TypeError, "whole variable"),
        ({"start": {cp.Variable(name="z"): 1}}, ValueError, "z, which is not a variable"),
        ({"start": {w: [1, 2, 3]}}, ValueError, r"w must have shape \(2,\), not \(3,\)"),
        ({"start": {w: [1, np.nan]}}, ValueError, "w must be finite"),
        ({"start": {w: None}}, ValueError, "w must be finite"),
        ({"start": {w: ["a", "b"]}}, ValueError, "real numbers"),
        ({"start": {w: np.array([1j, 1])}}, ValueError, "real numbers"),
        ({"method": "sgd"}, TypeError, "`method` must be"),
        ({"method": isopt.ProjectedSGD}, TypeError, "`method` must be"),
        ({"callback": 3}, TypeError, "`callback` must be"),
    ]:
        with pytest.raises(kind, match=message):
            problem.solve(**keywords)
    with pytest.raises(TypeError, match="positional"):
        problem.solve(1000)


def test_a_callback_sees_the_run_so_far_and_can_stop_it():
    w, seen = cp.Variable(2), []

    def callback(result):
        seen.append((result.status, w.value, str(result)))
        return len(seen) == 2

    problem = isopt.Problem(cp.Minimize(distance(w, [0, 5])), [w >= 1])
    result = problem.solve(seed=0, callback=callback)
    assert [entry[:2] for entry in seen] == [("user_limit", None)] * 2
    assert result.status == problem.status == "user_limit"
    assert_array_equal(w.value, result[w])


def test_an_oracle_error_speaks_of_the_users_variables():
    w, calls = cp.Variable((2, 1)), []

    def grad(w, x):
        calls.append(w.copy())
        if len(calls) > 3:
            raise KeyError("simulator")
        return w - x[:, None, None]

    problem = isopt.Problem(cp.Minimize(isopt.Expectation(grad, w, stats.norm())))
    with pytest.raises(isopt.OracleError) as caught:
        problem.solve(seed=0)
    error = caught.value
    assert isinstance(error.__cause__, KeyError)
    assert_array_equal(error.point[w], calls[-1])
    assert error.result.status == "user_limit" and "user_limit" in str(error.result)
    assert problem.status is None and w.value is None


def test_an_unbounded_problem_warns_once_at_the_users_line():
    t = cp.Variable()
    cost = isopt.Expectation(lambda t, x: x, t, stats.norm(1), lambda t, x: t * x)
    problem = isopt.Problem(cp.Minimize(cost))
    with pytest.warns(isopt.AccuracyWarning) as caught:
        problem.solve(samples=SAMPLES, seed=0)
    assert [warning.filename for warning in caught] == [__file__]
    assert (problem.status, problem.value) == ("unbounded", -np.inf)


@pytest.mark.filterwarnings("error")
def test_values_are_written_before_a_warning_is_raised():
    t, objective = quantile(stats.norm(), 1e-9)
    problem = isopt.Problem(objective)
    with pytest.raises(isopt.AccuracyWarning):
        problem.solve(samples=50, seed=0)
    assert problem.status != "optimal" and t.value is not None


def test_it_has_the_habits_of_a_cvxpy_problem():
    x, w = isopt.Random(stats.norm([1.0, 2.0]), "x"), cp.Variable(2, name="w")
    spare, cap = cp.Variable(name="spare"), cp.Parameter(name="cap", value=1.0)
    objective = cp.Minimize(isopt.mean(cp.sum_squares(w - x)))
    constraints = [w + spare <= cap, spare >= 0]
    problem = isopt.Problem(objective, iter(constraints))
    assert problem.objective is objective and problem.is_dcp()
    problem.constraints.clear()
    assert [c.id for c in problem.constraints] == [c.id for c in constraints]
    assert [v.name() for v in problem.variables()] == ["w", "spare"]
    assert [p.name() for p in problem.parameters()] == ["cap"]
    assert str(problem).splitlines() == [
        f"minimize {objective.args[0]}",
        f"subject to {constraints[0]}",
        f"           {constraints[1]}",
    ]
    assert repr(problem).startswith("Problem(Minimize(")

    assert problem.solver_stats is None
    problem.solve(samples=SAMPLES, seed=0)
    record = problem.solver_stats
    assert record.solve_time > 0 and record.setup_time > 0 and record.num_iters > 1


def test_a_problem_with_a_probability_is_not_dcp():
    x, t = isopt.Random(stats.norm()), cp.Variable()
    assert not isopt.Problem(cp.Minimize(t), [isopt.probability(x >= t) <= 0.1]).is_dcp()
    assert isopt.Problem(cp.Minimize(t), [isopt.cvar(x - t, 0.9) <= 0]).is_dcp()
