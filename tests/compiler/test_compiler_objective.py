"""How an objective splits into expectations, streams and an exact part."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import isopt
from isopt._compiler.model import Model
from isopt._model.expectation import Shared

RNG = np.random.default_rng(0)
F, C = RNG.normal(size=(4, 3)), RNG.uniform(0.5, 1, 3)


def expectation(variables, source=None, curvature="convex"):
    source = stats.norm() if source is None else source
    return isopt.Expectation(lambda *values: None, variables, source, curvature=curvature)


def on_simplex(part):
    """The program for `part(w)` plus an expectation, with w and that part."""
    w = cp.Variable(3, nonneg=True)
    cost = part(w)
    model = Model(cp.Minimize(cost + expectation(w)), [cp.sum(w) == 1])
    return model.compile().program, w, cost


def test_an_expectation_evaluates_once_it_has_a_value():
    t = cp.Variable(name="t", value=1.0)
    term = expectation(t)
    assert (t + term).value is None
    term._set_value(2.0)
    assert (t + 3 * term).value == 7
    assert term.is_convex() and not term.is_concave() and term.shape == ()
    assert [variable.id for variable in term.variables()] == [t.id]


def test_weights_come_from_any_linear_combination():
    t, p = cp.Variable(), cp.Parameter(pos=True, value=4.0)
    a, b = expectation(t), expectation(t, curvature="concave")
    cost = a / p - 2 * (b - a) + np.array([1, 3, 5]) @ cp.hstack([a, -b, t]) + 7
    for objective, sign in (cp.Minimize(cost), 1), (cp.Maximize(-cost), -1):
        compiled = Model(objective).compile()
        assert compiled.sign == sign
        assert compiled.program.weights.tolist() == [3.25, -5]
        assert [term.sign for term in compiled.program.terms] == [1, -1]
        assert compiled.program.exact.value(np.array([2.0])) == 17


QUADRATIC = [
    lambda w: C @ w - 2,
    lambda w: cp.sum_squares(F @ w - 1) / 3,
    lambda w: cp.quad_form(2 * w - C, F.T @ F) + C @ cp.square(w + 1),
    lambda w: cp.norm2(w - 1 / 3) ** 2,
    lambda w: cp.quad_over_lin(w, 2) + cp.square(w)[1],
    lambda w: cp.matrix_frac(w, cp.Parameter((3, 3), value=F.T @ F)),
]
SMOOTH = [
    lambda w: -cp.sum(cp.entr(w)) + cp.sum_squares(w) + C @ w,
    lambda w: -C @ cp.log(w),
    lambda w: -cp.sqrt(w)[0] + cp.inv_pos(w[1] + 1),
    lambda w: cp.norm2(F @ w),
    lambda w: cp.sum(cp.huber(F @ w, 0.3)),
    lambda w: cp.log_sum_exp(F @ w) + cp.sum(cp.logistic(w)),
    lambda w: cp.sum(w**1.5) + cp.sum(w**3),
    lambda w: -cp.sum(cp.log1p(0.2 * F @ w)),
    lambda w: -cp.log(1 + cp.sqrt(w[0])),
    lambda w: -cp.log(2 - cp.square(w[0])),
    lambda w: cp.square(cp.exp(w[0])) + cp.pnorm(w, 3),
    lambda w: cp.norm2(cp.exp(w)),
    lambda w: cp.norm2(w[:1] + 2 * w[1:]) + cp.norm2(cp.hstack([w[0], 1])),
    lambda w: C[:2] @ cp.norm(cp.vstack([w, w - 0.1]), 2, axis=1),
    lambda w: cp.sum(cp.kl_div(w, C)),
    lambda w: cp.sum(cp.rel_entr(w, C)) + cp.sum(cp.xexp(w)),
    lambda w: -cp.geo_mean(w),
    lambda w: -cp.harmonic_mean(w),
    lambda w: cp.quad_over_lin(w[:2], w[2]),
]


@pytest.mark.parametrize("part", QUADRATIC + SMOOTH)
def test_exact_part_matches_cvxpy(part):
    program, w, cost = on_simplex(part)
    assert (program.exact.smooth_value is None) == (part in QUADRATIC)

    def truth(point):
        w.value = point
        return cost.value

    for point in np.random.default_rng(1).dirichlet([5, 5, 5], 3):
        slopes = [(truth(point + step) - truth(point - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
        assert program.exact.value(point) == pytest.approx(truth(point))
        assert program.exact.gradient(point) == pytest.approx(slopes, rel=1e-5, abs=1e-6)
    for vertex in np.eye(3):
        assert np.isfinite(program.exact.gradient(vertex)).all()


@pytest.mark.parametrize(
    "part",
    [
        lambda w: cp.norm1(w - C / 2),
        lambda w: 2 * cp.max(F @ w) - cp.min(w) + cp.abs(w - 0.3)[1],
        lambda w: cp.sum_largest(F @ w, 2) + cp.sum_squares(w) - cp.sum(cp.entr(w)),
        lambda w: cp.sum_squares(cp.pos(F @ w)) + cp.norm_inf(w),
        lambda w: cp.exp(-cp.min(w)),
    ],
)
def test_lifted_part_matches_cvxpy_at_the_best_auxiliaries(part):
    program, w, cost = on_simplex(part)
    w.value = point = np.array([0.2, 0.5, 0.3])
    A, b = program.theta.A.toarray(), program.theta.b
    rows = A[:, 3:].any(axis=1)
    best = optimize.minimize(
        lambda u: program.exact.value(np.r_[point, u]),
        np.ones(program.theta.size - 3),
        jac=lambda u: program.exact.gradient(np.r_[point, u])[3:],
        constraints=optimize.LinearConstraint(A[rows, 3:], ub=(b - A[:, :3] @ point)[rows]),
        tol=1e-12,
    )
    assert program.declared == 3
    assert best.fun == pytest.approx(cost.value, abs=1e-6)


def test_a_compiled_exact_part_keeps_its_parameter_values():
    w, p = cp.Variable(), cp.Parameter(value=2.0, nonneg=True)
    model = Model(cp.Minimize(cp.exp(p * w) + cp.huber(w, p) + expectation(w)))
    first = model.compile().program.exact
    p.value = 1.0
    second = model.compile().program.exact
    assert first.value(np.array([3.0])) == pytest.approx(np.exp(6) + 8)
    assert second.value(np.array([3.0])) == pytest.approx(np.exp(3) + 5)


def test_a_domain_is_checked_again_when_the_set_changes():
    w, floor = cp.Variable(), cp.Parameter(value=1.0)
    model = Model(cp.Minimize(expectation(w) - cp.log(w)), [w >= floor])
    model.compile()
    floor.value = -1.0
    with pytest.raises(isopt.ModelError, match="defined only where"):
        model.compile()


def reads(*sources):
    t = cp.Variable()
    program = Model(cp.Minimize(sum(expectation(t, s) for s in sources))).compile().program
    return [[(term.blocks, term.listed) for term in stream.terms] for stream in program.streams]


def test_one_source_object_is_one_draw():
    law = stats.norm()
    pair = [law, law]
    assert reads(law, stats.norm(), law) == [[((0,), False)] * 2, [((0,), False)]]
    assert reads(pair, pair, law) == [[((0, 1), True)] * 2, [((0,), False)]]
    assert reads([pair, [law, pair]]) == [[((0, 1, 2, 3, 4), True)]]


def test_shared_draws_join_streams():
    law = stats.norm()
    x, y = Shared(law), Shared([law, law])
    assert reads(x, Shared(law)) == [[((0,), False)], [((0,), False)]]
    assert reads(x, y, [y, x, x]) == [[((0,), False), ((1, 2, 0, 0), True), ((1, 2), True)]]


def test_families_get_their_own_columns_of_m():
    first = isopt.ExponentialTilt(stats.multivariate_normal(np.zeros(2)))
    second = isopt.ExponentialTilt(stats.norm())
    compiled = Model(
        cp.Minimize(expectation(cp.Variable(), [first, stats.norm(), second]))
    ).compile()
    blocks = compiled.program.streams[0].blocks
    assert blocks[0].columns == compiled.mu.columns[first.mu.id] == slice(0, 2)
    assert blocks[2].columns == compiled.mu.columns[second.mu.id] == slice(2, 3)


def test_a_frame_names_the_entries():
    w, t = cp.Variable(3), cp.Variable()
    tilt = isopt.ExponentialTilt(isopt.Empirical(pd.DataFrame(F, columns=list("abc"))))
    labels = Model(cp.Minimize(expectation([w, t], tilt))).compile().labels
    assert labels == {w.id: ("a", "b", "c"), tilt.mu.id: ("a", "b", "c")}
