"""Random, mean and cvar, up to the oracles that they hand to the solver."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import isopt
from isopt import ModelError, OracleError, Random, cvar, mean
from isopt._compiler.affine import end_to_end


def tail_of(risk):
    return risk.args[0].args[1]


def term_of(expectation):
    return expectation._term(end_to_end(expectation.variables()), (0,), False)


def oracles(expectation):
    term = term_of(expectation)
    return term.grad, term.value


def gradient(expectation, *arguments):
    return term_of(expectation).grad(*(np.asarray(a, dtype=float) for a in arguments))


@pytest.fixture
def x():
    return Random(stats.norm(np.zeros(3)), name="x")


@pytest.fixture
def w():
    return cp.Variable(3, name="w")


@pytest.mark.parametrize(
    ("source", "shape", "sign"),
    [
        (lambda: stats.norm(), (), "UNKNOWN"),
        (lambda: stats.multivariate_normal(np.zeros(2)), (2,), "UNKNOWN"),
        (lambda: stats.poisson(3), (), "NONNEGATIVE"),
        (lambda: stats.uniform([0, -1]), (2,), "UNKNOWN"),
        (lambda: stats.uniform(-2, 1), (), "NONPOSITIVE"),
        (lambda: stats.Uniform(a=1, b=2), (), "NONNEGATIVE"),
        (lambda: isopt.Empirical([[0, 1], [2, 3]]), (2,), "NONNEGATIVE"),
        (lambda: isopt.ExponentialTilt(stats.expon()), (), "NONNEGATIVE"),
        (lambda: [stats.expon()], (1,), "NONNEGATIVE"),
        (lambda: [stats.expon([0, 1]), [stats.norm()] * 2], (4,), "UNKNOWN"),
    ],
)
def test_a_random_has_the_shape_and_sign_of_a_draw(source, shape, sign):
    x = Random(source())
    assert (x.shape, x.sign) == (shape, sign)


def test_curvature_follows_cvxpy(x, w):
    price = Random(stats.lognorm(1))
    assert mean(cp.exp(x) @ w).curvature == "AFFINE"
    assert mean(price * cp.sum_squares(w)).curvature == "CONVEX"
    assert mean(cp.log(cp.exp(x) @ w)).curvature == "CONCAVE"
    assert (2 * cvar(x @ w, 0.9) + cvar(cp.norm(x - w), 0.5)).curvature == "CONVEX"
    assert (-cvar(x @ w, 0.9)).curvature == "CONCAVE"


def test_a_part_without_variables_uses_atoms_freely(x, w):
    loss = mean((x**3 + cp.multiply(x, cp.sqrt(cp.exp(x))) - cp.xexp(x) / (1 + x**2)) @ w)
    draws = np.array([[-1.0, 0, 2], [0.5, -3, 1]])
    expected = draws**3 + draws * np.exp(draws / 2) - draws * np.exp(draws) / (1 + draws**2)
    np.testing.assert_allclose(gradient(loss, np.ones(3), draws), expected)


def test_an_odd_power_of_a_draw_has_no_sign(x, w):
    assert mean(x**2 @ cp.square(w)).is_convex()
    with pytest.raises(ModelError, match="known sign"):
        mean(x**3 @ cp.square(w))


def test_several_randoms_read_their_own_columns(x, w):
    y = Random(stats.norm())
    loss = mean(cp.square(y - x @ w) + y)
    assert loss._source == [y._shared, x._shared]
    assert mean(x @ w)._source is x._shared
    np.testing.assert_allclose(gradient(loss, [1, 0, 0], [[5, 1, 2, 3]]), [[-8, -16, -24]])


def test_a_cvar_hands_over_the_excess_and_the_tail_probability(x, w):
    risk = cvar(-x @ w, 1 - 1e-9)
    grad, value = oracles(tail_of(risk))
    assert term_of(tail_of(risk)).tail.probability == pytest.approx(1e-9)
    draws, weights = np.random.default_rng(0).normal(size=(50, 3)), np.array([0.2, 0.3, 0.5])
    in_w, in_threshold = grad(weights, 0.4, draws)
    np.testing.assert_allclose(in_w, -draws)
    np.testing.assert_allclose(in_threshold, -1)
    np.testing.assert_allclose(value(weights, 0.4, draws), -draws @ weights - 0.4)
    assert tail_of(risk).variables()[1] is risk.threshold


@pytest.mark.parametrize("make", [lambda x, w, g: cp.pos(-x @ w), lambda x, w, g: (-g * x / 2) @ w])
def test_signs_and_scalars_never_copy_the_draws(make):
    loss = mean(make(Random(stats.norm(np.zeros(100))), cp.Variable(100), cp.Parameter(value=2)))
    draws, (grad, value) = np.ones((1000, 100)), oracles(loss)
    for oracle, most in (value, 0.2), (grad, 1.3):
        tracemalloc.start()
        oracle(np.ones(100), draws)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < most * draws.nbytes


def test_oracles_keep_the_parameter_values_that_they_were_bound_to(x, w):
    width, level = cp.Parameter(nonneg=True, value=1.0), cp.Parameter(value=0.5)
    tail = tail_of(cvar(cp.huber(x @ w, width), level))
    before = term_of(tail)
    width.value, level.value = 2.0, 0.75
    arguments = np.ones(3), 0.0, np.array([[9.0, 0, 0]])
    for term, slope, probability in (before, 2 * 9, 0.5), (term_of(tail), 4 * 9, 0.25):
        assert (term.grad(*arguments)[0][0, 0], term.tail.probability) == (slope, probability)
    assert {p.id for p in tail.parameters()} == {width.id, level.id}


def test_cvar_keeps_its_name(x, w):
    risk = cvar(-x @ w, 0.999)
    assert str(risk) == str(risk.copy()) == str(risk.tree_copy()) == "cvar(-x @ w, 0.999)"
    assert risk.tree_copy().threshold is risk.threshold
    assert "cvar(-x @ w, 0.999)" in str(2 * risk + risk + 1)
    assert risk.value is None


def test_a_certain_loss_is_its_own_mean_and_cvar(w):
    loss = cp.sum_squares(w)
    w.value = np.ones(3)
    assert mean(loss) is loss
    assert cvar(loss, 0.9).value == cvar(loss, 0.9).threshold.value == 3


def test_columns_name_the_variables_that_they_meet(w):
    x = Random(isopt.Empirical(pd.DataFrame(np.eye(3), columns=list("abc"))))
    other, names = cp.Variable(3), ("a", "b", "c")
    for loss in -x @ w, w @ cp.exp(x), np.ones(3) @ cp.pos(x - 2 * w), cp.sum(cp.multiply(x, w)):
        assert mean(loss + cp.sum(other))._labels() == {w.id: names}
    assert (
        mean(x[::-1] @ w)._labels() == mean(x[["c", "b", "a"]] @ w)._labels() == {w.id: names[::-1]}
    )
    for loss in x @ (np.ones((3, 3)) @ w), cp.sum(x) + cp.sum(w):
        assert mean(loss)._labels() == {}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x, w: isopt.quantile(x - w, 0.9), r"shape \(3,\).*cp.sum"),
        (lambda x, w: mean(stats.norm()), "isopt.Random"),
        (lambda x, w: mean(1 + cp.exp(cp.log(x @ w))), r"`exp\(log\(x @ w\)\)` is neither"),
        (lambda x, w: mean(x @ cp.square(w)), "known sign"),
        (lambda x, w: cvar(cp.log(x @ w), 0.9), "is concave.*negative"),
        (lambda x, w: mean(cp.von_neumann_entr(cp.diag(x + w))), "no rule for von_n.*Expectation"),
        (lambda x, w: mean(cp.square(x @ w - mean(x @ w))), "holds an expectation"),
        (lambda x, w: mean(cp.real(1j * (x @ w))), "complex"),
        (lambda x, w: cvar(x @ w, "high"), "must be a number"),
        (lambda x, w: cvar(x @ w, w[0]), "must be a number"),
        (lambda x, w: Random([]), "empty"),
        (lambda x, w: Random(np.ones((5, 2))), "Empirical"),
        (lambda x, w: Random(stats.norm(), 3), "name must be a string"),
    ],
)
def test_bad_input_names_the_cause(x, w, make, message):
    with pytest.raises(ModelError, match=message):
        make(x, w)


@pytest.mark.parametrize("level", [0, 1, 99, -0.1, np.nan])
def test_a_level_lies_strictly_between_0_and_1(x, w, level):
    with pytest.raises(ModelError, match="strictly between 0 and 1"):
        cvar(x @ w, level)


def test_bad_numbers_are_refused_at_each_solve(x, w):
    level = cp.Parameter(name="level")
    tail = tail_of(cvar(x @ w, level))
    with pytest.raises(ModelError, match="`level` has no value"):
        oracles(tail)
    level.value = 1.5
    with pytest.raises(ModelError, match="strictly between 0 and 1"):
        oracles(tail)
    with pytest.raises(ModelError, match="NaN"):
        oracles(mean((x + np.array([0, np.nan, 0])) @ w))


@pytest.mark.parametrize(
    ("make", "atom"),
    [
        (lambda x, w: cp.log(x @ w), r"`log\(x @ w\)`"),
        (lambda x, w: cp.sqrt(x) @ w, r"(?i)`power.*\(x, 0.5\)`"),
        (lambda x, w: cp.sum(cp.entr(x + w)), "`entr"),
        (lambda x, w: cp.pos(w[0] / x[0]), "/ x"),
        (lambda x, w: cp.pos(cp.exp(-1000 * x[1]) * (w[0] - w[1]) - 1), "overflows"),
    ],
)
def test_a_draw_outside_a_domain_is_reported(x, w, make, atom):
    draws = np.array([[1.0, 2, 3], [0, -5, 1], [2, 2, 2]])
    for oracle in oracles(mean(make(x, w))):
        with pytest.raises(OracleError, match=atom) as caught:
            oracle(np.ones(3), draws)
        np.testing.assert_array_equal(caught.value.draw, draws[1])


def test_a_point_outside_a_domain_blames_no_draw(x, w):
    with pytest.raises(OracleError, match=r"`log\(w\)`.*Add constraints") as caught:
        gradient(mean(cp.abs(x) @ cp.log(w)), [1, -1, 1], np.ones((2, 3)))
    assert caught.value.draw is None


def test_overflow_gives_infinity_and_no_warning(x, w):
    assert np.isinf(gradient(mean(cp.exp(x @ w)), [1e3] * 3, np.ones((2, 3)))).all()
