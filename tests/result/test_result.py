"""Values, intervals, reports and history, from outcomes written by hand."""

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import isopt
from tests.outcomes import Script

Z = 1.959963984540054  # the normal law's 97.5% point
T4 = 2.7764451051977987  # Student's, with 4 degrees of freedom


def oracle(*arguments):
    raise AssertionError("A result calls no oracle.")


def term(variables, source=None, value=oracle, **keywords):
    return isopt.Expectation(oracle, variables, source or stats.norm(), value, **keywords)


@pytest.mark.parametrize(
    ("fields", "status"),
    [
        ({}, "optimal"),
        ({"failed_checks": ("why",)}, "optimal_inaccurate"),
        ({"failed_checks": ("why",), "stopped": True}, "user_limit"),
        ({"failed_checks": ("why",), "stopped": True, "unbounded": True}, "unbounded"),
    ],
)
def test_status(fields, status):
    assert Script(cp.Minimize(term(cp.Variable()))).result([0], **fields).status == status


def test_values_of_any_expression():
    W, t = cp.Variable((2, 3)), cp.Variable()
    cost = term([W, t])
    result = Script(cp.Minimize(3 * cost + t + 1)).result(np.arange(7), terms=np.array([2.0]))
    assert_array_equal(result[W], [[0, 2, 4], [1, 3, 5]])
    assert_array_equal(result[W.T @ [1, -1]], [-1, -1, -1])
    assert type(result[t]) is type(result[cost]) is type(result.value) is float
    assert (result[t], result[cost], result.value) == (6, 2, 13)
    assert result[cp.square(cost) + cp.max(W)] == 9
    assert result[cp.log(W[0, 0])] == -np.inf
    assert W.value is None and cost.value is None


def test_a_result_never_changes():
    t, price, exponent = cp.Variable(2), cp.Parameter(2), cp.Parameter(value=2.0)
    price.value = np.array([1.0, 2.0])
    cap = t <= price
    result = Script(cp.Minimize(term(t) + price @ t), [cap, t >= -exponent]).result([1, 1])
    price.value[:] = 7
    exponent.value, t.value = 3.0, np.array([5.0, 5.0])
    for array in result[t], result.report(cap).slack, result.history.raw(t), *result.interval(t):
        array[:] = -1
    result.active(cap)[:] = True
    assert result[price @ t] == result.value == 3
    assert result[cp.power(t[0] + 1, exponent)] == 4
    assert result.interval(price @ t) == (3, 3)
    assert_array_equal(result.report(cap).slack, [0, 1])
    assert_array_equal(result.active(cap), [True, False])
    assert_array_equal(result.history.raw(t), [[1, 1]])
    assert_array_equal(t.value, [5, 5])


def test_a_result_travels_with_its_model():
    t = cp.Variable()
    cost, cap = term(t), t <= 1
    result = Script(cp.Minimize(cost), [cap]).result([1], terms=np.array([2.0]))
    result._assign()
    result, cost, cap = cloudpickle.loads(cloudpickle.dumps((result, cost, cap)))
    assert result.active(cap) and result[cost] == 2


def test_written_values_satisfy_their_attributes():
    S, w = cp.Variable((2, 2), symmetric=True), cp.Variable(2, bounds=[0, 1])
    Script(cp.Minimize(term([S, w]))).result([1, 2, 2 + 1e-7, 3, -1e-7, 1 + 1e-7])._assign()
    assert_array_equal(S.value, S.value.T)
    assert_array_equal(w.value, [0, 1])


@pytest.mark.parametrize("seed", range(5))
def test_intervals_are_students_on_the_replicates(seed):
    rng = np.random.default_rng(seed)
    W = cp.Variable((2, 3))
    first, second = term(W), term(W)
    script = Script(cp.Minimize(first + second))
    point, terms, left = rng.normal(size=6), rng.normal(size=2), rng.normal(size=(4, 2))
    errors = script.errors(5, 4, point=rng.normal(size=(5, 6)), terms=rng.normal(size=(5, 2)))
    result = script.result(point, terms=terms, errors=errors)

    def direct(point, terms):
        return left @ point.reshape((2, 3), order="F") + 2 * terms[1]

    half = T4 * np.linalg.norm(list(map(direct, errors.point, errors.terms)), axis=0)
    centre = direct(point, terms) + 1
    assert_allclose(result.interval(left @ W + 2 * second + 1), (centre - half, centre + half))


def test_intervals_stay_within_bounds_and_keep_nan_to_its_entry():
    w = cp.Variable(3, nonneg=True)
    script = Script(cp.Minimize(term(w)), [w <= 1])
    result = script.result([0.1, 0.9, 0.5], errors=script.errors(point=[[0.1, 0.1, np.nan]]))
    low, high = result.interval(w)
    assert_allclose(low, [0, 0.9 - Z / 10, np.nan])
    assert_allclose(high, [0.1 + Z / 10, 1, np.nan])
    assert_allclose(result.interval(1 - w[0]), (0.9 - Z / 10, 1))


def test_an_unknown_error_gives_the_feasible_range():
    w, t = cp.Variable(3, nonneg=True), cp.Variable()
    cost = term([w, t])
    result = Script(cp.Minimize(cost), [cp.sum(w) == 2]).result([1, 1, 0, 4], errors=None)
    assert_allclose(result.interval(w), ([0, 0, 0], [2, 2, 2]), atol=1e-9)
    assert_allclose(result.interval(cp.sum(w) + 1), (3, 3))
    assert result.interval(t) == result.interval(cost) == result.interval() == (-np.inf, np.inf)


def test_very_many_entries_get_their_bounds():
    w = cp.Variable(300, bounds=[0, 5])
    result = Script(cp.Minimize(term(w)), [cp.sum(w) <= 1]).result(np.zeros(300), errors=None)
    assert_array_equal(result.interval(w), (np.zeros(300), np.full(300, 5)))


def test_a_flat_direction_frees_only_what_moves_along_it():
    w, t = cp.Variable(2, bounds=[0, 1]), cp.Variable()
    excess, other = term([w, t]), term(w)
    script = Script(cp.Minimize(t + 10 * excess + other))
    errors = script.errors(point=[[0.01, 0.01, 0]], flat=[[1, -1, 0]])
    result = script.result([0.5, 0.5, 3], errors=errors)
    assert_allclose(result.interval(w), ([0, 0], [1, 1]))
    assert_allclose(result.interval(cp.sum(w)), (1 - 0.02 * Z, 1 + 0.02 * Z))
    assert result.interval(other) == (-np.inf, np.inf)

    result = script.result([0.5, 0.5, 3], errors=script.errors(flat=[[0, 0, 1]]))
    assert result.interval(t) == result.interval(excess) == (-np.inf, np.inf)
    assert result.interval(other) == (0, 0)
    assert result.interval(t + 10 * excess + other) == result.interval() == (3, 3)


@pytest.mark.parametrize(
    ("sense", "gap", "below", "above"),
    [(cp.Minimize, 0.5, 0.5, 0), (cp.Maximize, 0.5, 0, 0.5), (cp.Minimize, np.nan, 0, 0)],
)
def test_the_optimal_value_may_be_better_by_the_gap(sense, gap, below, above):
    t = cp.Variable()
    objective = 2 * term(t, curvature="affine") + t
    script = Script(sense(objective))
    errors = script.errors(objective=[0.2], terms=[[0.1]])
    result = script.result([1], terms=np.array([3.0]), errors=errors, gap=gap)
    assert result.value == 7
    assert_allclose(result.interval(), (7 - 0.2 * Z - below, 7 + 0.2 * Z + above))
    assert_allclose(result.interval(objective), result.interval())


def test_questions_without_an_answer_say_why():
    t, stranger = cp.Variable(name="t"), cp.Variable(name="stranger")
    tilt = isopt.ExponentialTilt(stats.norm())
    cost = term(t, tilt, value=None)
    result = Script(cp.Minimize(cost), [t <= 1]).result([0], mu=[1.5])
    assert result.value is result[cost] is result[cost + t] is None
    assert result[2 * tilt.mu] == 3
    questions = {
        "no value oracle": [result.interval, lambda: result.interval(t + cost)],
        "no error bars": [lambda: result.interval(tilt.mu), lambda: result.interval(t + tilt.mu)],
        "affine": [lambda: result.interval(cp.abs(t))],
        "between 0 and 1": [lambda x=x: result.interval(t, x) for x in (95, 0, np.nan, "high")],
        "stranger is not part": [
            lambda: result[stranger],
            lambda: result.interval(stranger),
            lambda: result.active(stranger),
            lambda: result.history.raw(stranger),
        ],
        "not part of the problem that was solved, so": [lambda: result[term(t)]],
        "keep the object": [lambda: result.report(t <= 1)],
        "has no value": [lambda: result[t * cp.Parameter()]],
    }
    for message, calls in questions.items():
        for call in calls:
            with pytest.raises(ValueError, match=message):
                call()
    for call in result.__getitem__, result.interval, result.active, result.history.raw:
        with pytest.raises(TypeError, match="type str"):
            call("t")


def test_a_report_has_the_shape_of_its_constraint():
    W = cp.Variable((2, 2), bounds=[0, np.array([[9, np.inf], [9, 9]])])
    cap = np.array([[2, 4], [6, 8]]) >= 2 * W
    script = Script(cp.Minimize(term(W)), [cap])
    rows, count = script.rows(cap), script.theta.b.size
    multipliers, undecided, noise = np.zeros(count), np.zeros(count, bool), np.zeros((2, count))
    multipliers[rows[2]], noise[:, rows[2]], undecided[rows[3]] = 5, (0.3, 0.4), True
    result = script.result(
        [0.5, 0, 2, 3.99],
        path=[[1, 1, 1, 1], [1, 1, 2, 1]],
        rows={"multipliers": multipliers, "undecided": undecided},
        errors=script.errors(2, multipliers=noise),
    )
    report = result.report(cap)
    assert report.state.tolist() == [["inactive", "active"], ["inactive", "undecided"]]
    assert_allclose(report.slack, [[1, 0], [6, 0.02]])
    assert_allclose(report.dual, [[0, 5], [0, 0]])
    assert_allclose(report.dual_error, [[0, 0.5], [0, 0]])
    assert_array_equal(report.settled_at, [[200, 100], [0, 0]])
    assert_array_equal(result.active(W), [[False, False], [True, False]])

    history = result.history
    assert_array_equal(history.samples, [0, 100, 200])
    assert_array_equal(history.raw(W)[1], [[1, 2], [1, 1]])
    assert_array_equal(history.averaged(W)[1], [[1, 1.5], [1, 1]])
    assert_array_equal(history.active(cap)[:, 0], [[1, 0], [1, 1], [0, 1]])


def test_one_firm_row_decides_an_entry():
    w = cp.Variable(2)
    cap = cp.max(w) <= 1
    script = Script(cp.Minimize(term(w)), [cap])
    rows = {"multipliers": np.array([3.0, 0.5]), "undecided": np.array([False, True])}
    result = script.result([1, 1], path=[[0, 0], [1, 0]], rows=rows)
    report = result.report(cap)
    assert (report.state, report.dual, report.settled_at) == ("active", 3.5, 100)
    assert result.active(cap).shape == ()
    assert not result.active(w).any()
    doubtful = script.result([0, 1], rows={"undecided": np.array([False, True])})
    assert doubtful.report(cap).state == "undecided"


def test_a_lifted_constraint_is_judged_by_its_own_slack():
    w = cp.Variable(8)
    budget = cp.norm1(w) <= 8
    script = Script(cp.Minimize(term(w)), [budget])
    tight, loose = np.ones(16), np.r_[np.full(8, 0.5), np.ones(8)]
    assert script.theta.tight(loose)[script.rows(budget)].all()
    undecided = script.theta.tight(loose)
    result = script.result(loose, path=[tight], rows={"undecided": undecided})
    assert (result.report(budget).state, result.report(budget).slack) == ("inactive", 4)
    assert_array_equal(result.history.active(budget), [True, False])
    assert script.result(tight).active(budget)


def test_constraints_on_mu():
    t, tilt = cp.Variable(), isopt.ExponentialTilt(stats.norm())
    limit = cp.abs(tilt.mu) <= 1.7
    result = Script(cp.Minimize(term(t, tilt)), [limit]).result([0], mu=[-1.7])
    assert result.active(limit).all() and result.history.active(limit).all()
    assert np.isnan(result.report(limit).dual_error).all()
    assert_allclose(result.history.averaged(tilt.mu), -1.7)
