"""Each bad model is refused in the user's own names."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt
from isopt._compiler import memory
from isopt._compiler.model import Model

w, t = cp.Variable(3, name="w"), cp.Variable(name="t")
unset, free = cp.Parameter(name="unset"), cp.Parameter(name="free", value=1.0)
tilt = isopt.ExponentialTilt(stats.norm())


def slope(*values):
    raise AssertionError("compiling calls no oracle")


E = isopt.Expectation(slope, [w, t], tilt)


def refusal(objective, constraints=()):
    with pytest.raises(isopt.ModelError) as caught:
        Model(objective, constraints).compile()
    return str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"grad": 3}, "`grad` must be a function"),
        ({"grad": cp.abs(t)}, "isopt.mean"),
        ({"grad": lambda x: x}, r"called as grad\(t, x\)"),
        ({"value": lambda t, x, y: x}, r"called as value\(t, x\)"),
        ({"variables": w[0]}, r"w\[0\], which is not a cp.Variable"),
        ({"variables": [t, t]}, "t twice"),
        ({"variables": []}, "empty"),
        ({"variables": stats.norm()}, "The order is"),
        ({"curvature": "linear"}, "`curvature` must be"),
        ({"batched": "no"}, "`batched` must be"),
    ],
)
def test_bad_expectations(arguments, words):
    with pytest.raises(isopt.ModelError, match=words):
        isopt.Expectation(**{"grad": slope, "variables": t, "source": stats.norm()} | arguments)


@pytest.mark.parametrize("curvature", ["convex", "affine"])
def test_cvxpy_problems_point_to_isopt(curvature):
    term = isopt.Expectation(slope, t, stats.norm(), curvature=curvature)
    with pytest.raises(isopt.ModelError, match="isopt.Problem in place of cp.Problem"):
        cp.Problem(cp.Minimize(t + term)).solve()


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        ([cp.norm2(w) == 1], "is an equality, but `pnorm(w, 2)`"),
        ([cp.max(cp.huber(w)) <= 1], "not differentiable"),
        ([w[0] * t <= 1], "is not convex"),
        ([cp.diag(w) >> 0], "PSD constraint"),
        ([cp.abs(t) >= 1], "`abs(t) >= 1` is not convex"),
        ([cp.norm1(w) == 1], "`norm1(w) == 1` is not convex"),
        ([free * cp.abs(t) <= 1], "give Parameters a sign"),
        ([tilt.mu <= t], "ties the decision `t`"),
        ([E <= 1], "needs the value of E[slope](w, t)"),
        ([t <= unset], "`unset` has no value"),
        ([w <= np.array([1, np.nan, 1])], "NaN in its data"),
        ([t <= cp.log(-free)], "is NaN"),
        ([np.array([1, np.inf, 1]) @ w <= 1], "infinite"),
        ([t / (free - 1) <= 1], "division by zero"),
        ([t <= -np.inf], "`t <= -inf` cannot hold"),
        ([t == np.inf], "`t == inf` cannot hold"),
        ([1j * t == 0], "complex"),
        ([t <= 1, False], "constraints[1] is False"),
        ([t], "constraints[0] is of type Variable"),
        ([[t <= 1]], "Join lists"),
        (t <= 1, "must be a list"),
        ([cp.Variable(name="k", integer=True) <= t], "`k` is integer"),
        ([cp.Variable(2, name="k", boolean=[(0,)]) <= t], "`k` is boolean"),
        ([cp.Variable((2, 2), name="S", PSD=True) <= t], "`S` is PSD"),
        ([cp.Variable(name="z", complex=True) == t], "complex `z`"),
        ([tilt.mu >= 2, cp.abs(tilt.mu) <= 1], "cannot both hold"),
        ([cp.norm1(w) <= -1], "`norm1(w) <= -1` cannot hold"),
    ],
)
def test_bad_constraints(constraints, words):
    assert words in refusal(cp.Minimize(E), constraints)


@pytest.mark.parametrize(
    ("objective", "words"),
    [
        (E, "must be cp.Minimize"),
        (cp.Minimize(cp.square(t)), "cp.Problem"),
        (cp.Maximize(t + E), "`E[slope](w, t)` is not concave"),
        (cp.Minimize(E - cp.abs(t)), "needs a convex objective"),
        (cp.Minimize(free * E), "Declare the sign of `free`"),
        (cp.Minimize(cp.pos(E)), "stands inside `maximum("),
        (cp.Minimize(t * E), "stands inside"),
        (cp.Minimize(E + tilt.mu), "is a family's mu"),
        (cp.Minimize(isopt.Expectation(slope, tilt.mu, tilt)), "is a family's mu"),
        (cp.Minimize(isopt.Expectation(slope, t, [tilt] * 2)), "independent draws of one"),
        (cp.Minimize(E + isopt.Expectation(slope, t, [tilt])), "independent draws of one"),
        (cp.Minimize(isopt.Expectation(slope, t, [])), "empty"),
        (cp.Minimize(E + unset * t), "`unset` has no value"),
        (cp.Minimize(E + np.nan * t), "NaN"),
        (cp.Minimize(E + np.inf * t), "infinite"),
        (cp.Minimize(E / 0), "division by zero"),
        (cp.Minimize(E + cp.maximum(cp.exp(t), 2)), "not differentiable"),
        (cp.Minimize(E + cp.lambda_max(cp.diag(w))), "lambda_max"),
        (cp.Minimize(E - cp.log(t)), "`log(t)`, which is defined only where `t >= 0`"),
        (cp.Minimize(E + t**3), "defined only where `t >= 0`"),
        (cp.Minimize(E - cp.log(1 - t**2)), "defined only where"),
        (cp.Minimize(E - cp.sqrt(cp.min(w))), "piecewise-linear atom in it"),
    ],
)
def test_bad_objectives(objective, words):
    assert words in refusal(objective)


def test_a_random_stays_inside_its_loss():
    x = cp.Parameter(name="x")
    x._is_random = True
    assert "random `x` outside isopt.mean" in refusal(cp.Minimize(E), [t <= x])
    assert "random `x` outside isopt.mean" in refusal(cp.Minimize(E + x * t))


@pytest.mark.parametrize("nonneg", [False, True])
def test_a_conflict_names_its_constraints_and_no_other(nonneg):
    v = cp.Variable(40, name="v", nonneg=nonneg)
    objective = cp.Minimize(isopt.Expectation(slope, v, stats.norm()))
    rules = [v >= -1, v >= 0.001, cp.sum(v) == 1, cp.norm1(v) <= 5, v >= 0.03, v[0] <= 0.5]
    assert refusal(objective, rules).count("`") == 4
    assert "`sum(v) == 1` and `v >= 0.03` cannot both hold" in refusal(objective, rules)


def test_a_conflict_may_name_a_variable():
    v = cp.Variable(2, name="v", nonneg=True)
    assert "`sum(v) <= -1` and `v (nonneg)`" in refusal(cp.Minimize(E), [cp.sum(v) <= -1, t >= 0])


def test_a_model_too_large_for_memory_is_told_the_limit(monkeypatch):
    monkeypatch.setattr(memory, "memory", lambda: 100**2 * memory.BYTES_PER_PAIR)
    for size, rule in (10**7, cp.sum), (60, cp.norm1):
        v = cp.Variable(size)
        objective = cp.Minimize(isopt.Expectation(slope, v, stats.norm()))
        assert "the limit is 100." in refusal(objective, [rule(v) <= 1])
