"""What is refused, and what the messages name."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy import stats

import isopt

x, y = cp.Variable(name="x"), cp.Variable(2, name="y")
load = isopt.Random(stats.uniform(1, 1), name="load")


def later(cost, rules, inner=y):
    return partial_optimize(cp.Problem(cp.Minimize(cost), rules), [inner])


@pytest.mark.parametrize(
    ("stage", "message"),
    [
        (lambda: later(cp.sum(cp.exp(y)), [y >= load - x]), r"not linear.*`exp\(y\)`"),
        (lambda: later(y[0], [cp.norm(y) <= load + x]), r"not linear.*norm\(y, 2\)"),
        (lambda: later(y[0], [x * y[0] >= load]), r"`x . y\[0\]` has variables on both sides"),
        (lambda: later(y[0], [cp.SOC(load + x, y)]), "is a SOC"),
        (lambda: later(y[0], [cp.abs(y) >= load + x]), r"abs\(y\)` is not convex"),
        (lambda: later(-cp.max(y), [y <= load + x]), "is not convex"),
        (lambda: later(y[0] + later(y[1], [y >= load]), [y >= x]), "another partial_optimize"),
        (lambda: later(y[0], [y >= x]), "Nothing in .* is random"),
        (lambda: later(x * load, [x >= 0]), "no variable to choose"),
        (lambda: later(y[0], [y >= load + x, y >= [0, np.nan]]), "NaN"),
    ],
)
def test_a_stage_that_is_no_linear_program_is_refused_by_its_part(stage, message):
    with pytest.raises(isopt.ModelError, match=message):
        isopt.mean(stage())


@pytest.mark.parametrize("attribute", ["integer", "boolean", "PSD"])
def test_a_variable_that_is_not_continuous_is_named(attribute):
    units = cp.Variable((2, 2), name="units", **{attribute: True})
    with pytest.raises(isopt.ModelError, match=f"`units` has the attribute `{attribute}`"):
        isopt.mean(later(cp.sum(units), [units >= load - x], units))


def test_a_stage_outside_an_expectation_is_refused():
    with pytest.raises(isopt.ModelError, match="inside isopt.mean"):
        isopt.Problem(cp.Minimize(x + later(y[0], [y >= load - x])))


def test_a_parameter_without_a_value_is_named():
    price = cp.Parameter(name="price")
    cost = isopt.mean(later(price * y[0], [y >= load - x]))
    with pytest.raises(isopt.ModelError, match="`price` has no value"):
        isopt.Problem(cp.Minimize(cost)).solve()


def test_an_unbounded_stage_gives_the_draw_and_the_constraints():
    price = isopt.Random(stats.norm(2), name="price")
    cost = x + isopt.mean(later(price * y[0], [y[0] >= 1 - x, y[1] <= 3]))
    with pytest.raises(isopt.OracleError, match=r"unbounded at.*`y`.*`1 - x <= y\[0\]`") as caught:
        isopt.Problem(cp.Minimize(cost), [x >= 0]).solve(seed=0, samples=20_000)
    assert caught.value.draw < 0 and x in caught.value.point
    assert "y[1]" not in str(caught.value)


def test_an_estimate_at_an_infeasible_decision_gives_the_draw():
    cost = isopt.mean(later(y[0], [y[0] <= x, y[0] >= load, y[1] <= load]))
    x.value = 1.5
    with pytest.raises(isopt.OracleError, match=r"infeasible at.*`y\[0\] <= x` and") as caught:
        isopt.estimate(cost, seed=0, samples=2000)
    assert caught.value.draw > 1.5 and "y[1]" not in str(caught.value)


def test_an_unused_inner_variable_lends_its_name_to_no_other():
    unused, z = cp.Variable(2, name="unused"), cp.Variable(name="z")
    inner = cp.Problem(cp.Minimize(cp.sum(cp.exp(y)) + z), [y >= load - x, z >= 0])
    with pytest.raises(isopt.ModelError, match=r"`exp\(y\)`"):
        isopt.mean(partial_optimize(inner, [unused, y, z]))
