"""The Jacobians of vector and matrix losses, from coloured passes, against differences."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats

import isopt
from isopt._autodiff.tape import Tape, exact_function
from isopt._compiler.affine import end_to_end
from tests.autodiff.test_autodiff import ATOMS, fortran, random_tree

STEP = 1e-6


def dense(value):
    return value.toarray() if sparse.issparse(value) else value


def split(point, variables):
    ends = np.cumsum([variable.size for variable in variables])[:-1]
    parts = zip(np.split(point, ends), variables, strict=True)
    return [part.reshape(variable.shape, order="F") for part, variable in parts]


def check(loss, variables, draw, rng):
    """The values are CVXPY's, and the Jacobian is theirs, with nothing outside its pattern."""
    tape = Tape(loss, variables, [draw])
    passes, pattern = tape.bind(), tape.colouring
    point = rng.uniform(0.5, 1.5, sum(variable.size for variable in variables))
    x = rng.uniform(0.5, 1.5, (2, *draw.shape))
    values, (nonzeros,) = passes.joint(*split(point, variables), x)
    for leaf, value in zip([*variables, draw], [*split(point, variables), x[1]], strict=True):
        leaf.value = value
    assert_allclose(values[1], np.ravel(dense(loss.value), "F"), 1e-10, 1e-10)

    found = np.zeros((2, loss.size, point.size))
    found[:, pattern.entries, pattern.columns] = nonzeros
    for column, move in enumerate(STEP * np.eye(point.size)):
        up, down = (passes.value(*split(point + m, variables), x) for m in (move, -move))
        assert_allclose(found[..., column], (up - down) / (2 * STEP), 1e-5, 1e-5, err_msg=str(loss))


@pytest.mark.parametrize("name", ATOMS)
def test_each_atom_keeps_its_whole_jacobian(name):
    a, v, x = cp.Variable((2, 3)), cp.Variable(3), isopt.Random(stats.norm(np.zeros((2, 3))))
    loss = ATOMS[name](cp.multiply(a, x), v)
    loss = loss if loss.size > 1 else cp.hstack([cp.sum(loss), v[0]])
    check(loss, [a, v], x, np.random.default_rng(0))


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.sampled_from([(3,), (2, 3), (3, 1)]))
def test_random_trees_keep_their_whole_jacobian(seed, shape):
    rng = np.random.default_rng(seed)
    variables = [cp.Variable((2, 3)), cp.Variable(3), cp.Variable()]
    x = isopt.Random(stats.norm(np.zeros(3)))
    leaves = [*variables, x, cp.Parameter(2, value=rng.normal(size=2))]
    check(random_tree(rng, leaves, shape, 3), variables, x, rng)


@pytest.mark.parametrize(
    ("make", "passes", "nonzeros"),
    [
        (lambda x, w: cp.pos(x - w), 1, 50),
        (lambda x, w: cp.square(cp.diff(w) - x[1:]), 2, 98),
        (lambda x, w: cp.abs(np.eye(50) @ w - x), 1, 50),
        (lambda x, w: cp.max(fortran(x - w, (5, 10)), axis=0), 1, 50),
        (lambda x, w: cp.cummax(fortran(x - w, (2, 25)), axis=0), 2, 75),
    ],
)
def test_entries_that_share_no_variable_share_a_pass(make, passes, nonzeros):
    x, w = isopt.Random(stats.norm(np.zeros(50))), cp.Variable(50)
    colouring = Tape(make(x, w), [w], [x]).colouring
    assert (len(colouring.seeds), colouring.entries.size) == (passes, nonzeros)


def test_a_parameter_that_is_zero_now_keeps_its_place():
    w, scale = cp.Variable(2), cp.Parameter(2, value=np.zeros(2))
    x = isopt.Random(stats.norm())
    tape = Tape(cp.multiply(scale, w) + x, [w], [x])
    scale.value = np.array([2.0, 3])
    assert_allclose(tape.bind().grad(np.ones(2), np.zeros(1)), [[2, 3]])


def test_exact_function_counts_a_matrix_by_columns():
    a = cp.Variable((2, 3))
    value, jacobian = exact_function(cp.square(a).T, [a])
    point, order = np.arange(1.0, 7), [0, 2, 4, 1, 3, 5]
    assert_allclose(value(point), point[order] ** 2)
    assert_allclose(jacobian(point), np.diag(2 * point)[order])


@pytest.mark.parametrize("shape", [(3,), (2, 3)])
def test_each_entry_of_a_cvar_has_its_own_threshold(shape):
    rng = np.random.default_rng(0)
    x, stock = isopt.Random(stats.norm(np.zeros(shape))), cp.Variable(shape)
    risk = isopt.cvar(x - 2 * stock, 0.9)
    tail, size = risk.args[0].args[1], stock.size
    term = tail._term(end_to_end([stock, risk.threshold]), (0,), False)
    point, draws = rng.normal(size=(2, *shape)) / 4, rng.normal(size=(20, *shape))
    values, (nonzeros,) = term.joint(*point, draws)
    excess = (draws - 2 * point[0] - point[1]).reshape(20, size, order="F")
    assert_allclose(values, excess, atol=1e-12)
    entries, columns = term.pattern.entries, term.pattern.columns
    assert sorted(columns) == list(range(2 * size)) and (columns % size == entries).all()
    assert_allclose(nonzeros, [np.where(columns < size, -2, -1)] * 20)


def test_a_weighted_sum_of_entries_is_solved_entry_by_entry():
    shape = 2, 3
    centre = np.arange(np.prod(shape)).reshape(shape)
    x, stock, prices = isopt.Random(stats.norm(centre)), cp.Variable(shape), 10.0 * (1 + centre)
    shortage = cp.sum(cp.multiply(prices, isopt.mean(cp.pos(x - stock))))
    isopt.Problem(cp.Minimize(cp.sum(stock) + shortage)).solve(samples=50_000, seed=0)
    assert_allclose(stock.value, centre + stats.norm.isf(1 / prices), atol=0.03)

    risk = isopt.cvar(cp.square(x - stock), 0.9)
    isopt.Problem(cp.Minimize(cp.sum(risk))).solve(samples=50_000, seed=0)
    assert_allclose(stock.value, centre, atol=0.03)
    assert_allclose(risk.threshold.value, np.full(shape, stats.chi2.isf(0.1, 1)), rtol=0.03)
