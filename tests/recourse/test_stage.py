"""A second stage's values and slopes, against CVXPY's own solve of each draw."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse, stats

import isopt
from isopt._compiler.model import Model
from isopt._recourse import vertices
from isopt._recourse.simplex import Simplex


def term_of(later):
    sense = cp.Minimize if later.is_convex() else cp.Maximize
    return Model(sense(isopt.mean(later))).compile().program.terms[0]


def solved(term, point, draws):
    values, (slopes,) = term.joint(point, draws)
    return values, slopes


def sides(x, d):
    y, shed = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    cost = np.array([1.0, 2, 5]) @ y + 40 * shed
    return cp.Minimize(cost), [y <= x, cp.sum(y) + shed >= cp.exp(d[0]) + d[1]], [y, shed]


def costs(x, d):
    y = cp.Variable(3, bounds=[-1, np.array([2.0, 0.5, 3])])
    return cp.Minimize((d - 1) @ y + 3 * d[0] + x[0]), [y[0] + y[1] == x[1] / 2, y >= -x], [y]


def coefficients(x, d):
    y, shed = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    rules = [d @ y + shed >= 3, y / d[::-1] <= cp.multiply(d, x), d[0] * (d[1] * y[2] + x[0]) <= 9]
    return cp.Minimize(cp.sum(y) + 7 * shed), rules, [y, shed]


def maximised(x, d):
    sold = cp.Variable(3)
    rules = [sold >= 0, sold <= cp.minimum(x, 2 * d), cp.sum(sold) <= 2.5]
    return cp.Maximize(d @ sold + cp.min(sold) - x[2]), rules, [sold]


def piecewise(x, d):
    y = cp.Variable(3)
    cost = cp.norm1(y - x) + d[0] * cp.max(cp.pos(d - y)) + 2 * cp.sum_largest(cp.abs(y - d), 2)
    return cp.Minimize(cost), [cp.norm_inf(cp.cumsum(y)) <= 2 + d[1]], [y]


def matrices(x, d):
    flow, short = cp.Variable((3, 3), nonneg=True), cp.Variable(3, nonneg=True)
    fares = np.arange(9.0).reshape(3, 3) % 4 + 1
    ones = sparse.csr_array(np.eye(3))
    rules = [cp.sum(flow, axis=1) <= x, ones @ cp.sum(flow, axis=0) + short == d, flow[0, 1] <= 0.2]
    return cp.Minimize(cp.sum(cp.multiply(fares, flow)) + 9 * cp.sum(short)), rules, [flow, short]


def symmetric(x, d):
    y = cp.Variable((3, 3), symmetric=True)
    return cp.Minimize(cp.sum(y) + y[2, 0]), [y >= 0, y[0] >= d - x, cp.diag(y) >= d / 4], [y]


def curved_in_the_first_stage(x, d):
    y = cp.Variable(3, nonneg=True)
    return cp.Minimize(cp.sum(y) + cp.sum_squares(x - d)), [y + cp.sqrt(x) >= d], [y]


def no_rows(x, d):
    y = cp.Variable(3)
    return cp.Minimize((d - 1) @ y + d @ x), [y >= -2, y <= [1, 2, 3]], [y]


MODELS = [sides, costs, coefficients, maximised, piecewise, matrices, symmetric]
MODELS += [curved_in_the_first_stage, no_rows]


def stage_of(model):
    x, d = cp.Variable(3), isopt.Random(stats.uniform(np.full(3, 0.3), 1.5))
    goal, rules, inner = model(x, d)
    return term_of(partial_optimize(cp.Problem(goal, rules), inner))


@pytest.mark.parametrize("model", MODELS)
def test_values_and_slopes_are_those_of_cvxpy(model):
    rng = np.random.default_rng(0)
    point, draws = rng.uniform(0.5, 1.5, 3), rng.uniform(0.3, 1.8, (200, 3))
    values, slopes = solved(stage_of(model), point, draws)
    for k in (0, 120, 199):  # the later ones come from kept bases
        x = cp.Variable(3)
        goal, rules, _ = model(x, cp.Constant(draws[k]))
        problem = cp.Problem(goal, [*rules, pinned := x == point])
        assert values[k] == pytest.approx(problem.solve(cp.CLARABEL), abs=1e-6)
        sign = -1 if isinstance(goal, cp.Minimize) else 1
        assert slopes[k] == pytest.approx(sign * pinned.dual_value, abs=1e-3)


def transport(size, seed):
    """Whole-number demands and stocks, so that most draws have many dual solutions."""
    rng = np.random.default_rng(seed)
    x, d = cp.Variable(size), isopt.Random(stats.poisson(np.full(size, 2)))
    flow, short = cp.Variable((size, size), nonneg=True), cp.Variable(size, nonneg=True)
    cost = cp.sum(cp.multiply(rng.integers(1, 5, (size, size)) / 7, flow)) + 3 * cp.sum(short)
    rules = [cp.sum(flow, axis=1) <= x, cp.sum(flow, axis=0) + short == d]
    term = term_of(partial_optimize(cp.Problem(cp.Minimize(cost), rules), [flow, short]))
    return term, rng.integers(0, 4, size).astype(float), rng.poisson(2, (150, size)).astype(float)


@pytest.mark.parametrize("size", [3, 14])
def test_degenerate_duals_depend_on_no_history_split_or_thread(size):
    term, point, draws = transport(size, 0)
    first = solved(term, point, draws)
    twin = pickle.loads(cloudpickle.dumps(term))
    solved(twin, point[::-1] + 0.3, draws[::-1])
    with ThreadPoolExecutor(2) as pool:
        parts = list(pool.map(lambda x: solved(twin, point, x), np.array_split(draws, 7)))
    backward = solved(twin, point, draws[::-1])
    for k in (0, 1):
        assert np.array_equal(np.concatenate([part[k] for part in parts]), first[k])
        assert np.array_equal(backward[k][::-1], first[k])


def test_slopes_at_a_kink_are_subgradients():
    term, point, draws = transport(5, 1)
    values, slopes = solved(term, point, draws)
    for other in np.random.default_rng(0).uniform(0, 4, (4, 5)):
        assert (term.value(other, draws) >= values + slopes @ (other - point) - 1e-8).all()


@pytest.mark.parametrize("model", [sides, costs, coefficients])
def test_kept_bases_spare_nearly_all_solves(model, monkeypatch):
    solves, solve = [], Simplex.solve
    monkeypatch.setattr(Simplex, "solve", lambda *args: solves.append(1) or solve(*args))
    solved(stage_of(model), np.ones(3), np.random.default_rng(0).uniform(0.3, 1.8, (4000, 3)))
    assert 0 < len(solves) < 60


def test_a_full_cache_changes_no_result(monkeypatch):
    term, point, draws = transport(3, 2)
    roomy = solved(term, point, draws)
    monkeypatch.setattr(vertices, "KEPT_BASES", 2)
    tight = solved(pickle.loads(cloudpickle.dumps(term)), point, draws)
    assert all(map(np.array_equal, roomy, tight))


def test_a_coefficient_may_be_drawn_as_zero():
    x, up = cp.Variable(), isopt.Random(stats.bernoulli(0.5))
    y, shed = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    inner = cp.Problem(cp.Minimize(y + 10 * shed), [y <= x, up * y + shed >= 1])
    values, _ = solved(term_of(partial_optimize(inner, [y, shed])), 2.0, np.array([1.0, 0, 1, 0]))
    assert values == pytest.approx([1, 10, 1, 10])


@pytest.mark.parametrize("units", [1e-9, 1e-3, 1e4, 1e9])
def test_two_markets_in_units_far_apart(units):
    unit = np.array([1.0, units])
    x, d = cp.Variable(2), isopt.Random(stats.uniform(0, 2 * unit))
    y, shed = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    rules = [y <= x, y + shed >= d, cp.sum(shed) <= 1e15]
    inner = cp.Problem(cp.Minimize((y + 10 * shed) @ (1 / unit)), rules)
    draws = np.random.default_rng(0).uniform(0, 2, (300, 2))
    values, _ = solved(term_of(partial_optimize(inner, [y, shed])), unit, draws * unit)
    assert values == pytest.approx((draws + 9 * np.maximum(draws - 1, 0)).sum(axis=1), rel=1e-7)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**16), st.integers(1, 5), st.integers(1, 5), st.booleans(), st.booleans())
def test_any_small_program_has_scipys_value(seed, height, width, drawn_costs, drawn_entries):
    rng = np.random.default_rng(seed)
    W, E = rng.integers(-2, 3, (2, height, width)).astype(float)
    T, q = rng.integers(-1, 2, (height, 2)) + np.eye(height, 2), rng.integers(-3, 4, width)
    low = rng.integers(-2, 1, width)
    high, equal = low + rng.integers(0, 4, width), rng.random(height) < 0.3
    x, d = cp.Variable(2), isopt.Random(stats.norm(np.zeros(height)))
    y, miss = cp.Variable(width, bounds=[low, high]), cp.Variable(height)
    excess = (W + d[0] * E if drawn_entries else W) @ y + miss - T @ x - d
    rules = [excess[k] == 0 if equal[k] else excess[k] <= 0 for k in range(height)]
    cost = (q + d[-1] if drawn_costs else q) @ y + 5 * cp.norm1(miss)
    term = term_of(partial_optimize(cp.Problem(cp.Minimize(cost), rules), [y, miss]))
    draws, point = rng.integers(-4, 5, (60, height)) / 2, rng.integers(-1, 2, 2).astype(float)
    values = term.value(point, draws)
    for draw, value in zip(draws[-6:], values[-6:], strict=True):
        matrix = np.hstack([W + drawn_entries * draw[0] * E, np.eye(height), -np.eye(height)])
        upper, zeros = T @ point + draw, np.zeros(2 * height)
        truth = optimize.milp(
            np.r_[q + drawn_costs * draw[-1], zeros + 5],
            bounds=(np.r_[low, zeros], np.r_[high, zeros + np.inf]),
            constraints=(matrix, np.where(equal, upper, -np.inf), upper),
        )
        assert value == pytest.approx(truth.fun, abs=1e-7)


def test_parameters_may_change_anywhere():
    x, d = cp.Variable(), isopt.Random(stats.uniform(0, 4))
    price, share, base, cap = (cp.Parameter(nonneg=True) for _ in range(4))
    try:
        y, rules = cp.Variable(bounds=[0, cap]), []
    except ValueError:  # older versions of CVXPY take only numbers there
        y = cp.Variable(nonneg=True)
        rules = [y <= cap]
    shed = cp.Variable(nonneg=True)
    rules += [y <= x, share * y + shed >= d + base]
    inner = cp.Problem(cp.Minimize(y + price * shed), rules)
    model = Model(cp.Minimize(isopt.mean(partial_optimize(inner, [y, shed]))))
    draws = np.linspace(0, 4, 50)
    for price.value, share.value, base.value, cap.value in [(9, 1, 0, 5), (7, 0.5, 1, 2)]:
        made = np.minimum((draws + base.value) / share.value, min(3, cap.value))
        truth = made + price.value * (draws + base.value - share.value * made)
        assert model.compile().program.terms[0].value(3.0, draws) == pytest.approx(truth)


def test_an_infinite_side_is_no_constraint():
    x, d, y = cp.Variable(), isopt.Random(stats.uniform()), cp.Variable(2, nonneg=True)
    rules = [y <= [np.inf, 1], np.array([[9, 9], [1, 2]]) @ y <= [np.inf, 4], y[0] <= x + d]
    term = term_of(partial_optimize(cp.Problem(cp.Maximize(cp.sum(y)), rules), [y]))
    assert term.value(1.0, np.array([0.0, 2, 9])) == pytest.approx([2, 3.5, 4])
