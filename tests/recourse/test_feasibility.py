"""Second stages that some decisions leave infeasible."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy import stats

import isopt


def must_serve(law):
    """Every load must be met, by a plant that is cheap to run or by one that is cheap to build."""
    x, made = cp.Variable(2, name="built", nonneg=True), cp.Variable(2, name="made", nonneg=True)
    rules = [made <= x, cp.sum(made) >= isopt.Random(law, name="load")]
    later = partial_optimize(cp.Problem(cp.Minimize(made[0] + 9 * made[1]), rules), [made])
    return x, 3 * x[0] + x[1] + isopt.mean(later)


@pytest.mark.parametrize(
    ("law", "top"), [(stats.uniform(50, 100), 150), (stats.beta(2, 8, scale=40), 40)]
)
def test_the_answer_covers_the_whole_support(law, top):
    x, cost = must_serve(law)
    floor = x[1] >= 1
    result = isopt.Problem(cp.Minimize(cost), [floor]).solve(seed=0, samples=40_000)
    assert result.status == "optimal" and result.samples <= 40_000
    assert top <= x.value.sum() <= top * (1 + 1e-7)
    assert x.value[0] == pytest.approx(law.ppf(0.75), rel=0.01)
    assert not result.active(floor) and floor.dual_value == 0
    assert "built" in str(result)


def test_a_draw_too_rare_to_be_sampled_is_covered():
    x, cost = must_serve(stats.rv_discrete(values=([0, 7], [1 - 1e-8, 1e-8])))
    isopt.Problem(cp.Minimize(cost)).solve(seed=0, samples=20_000)
    assert x.value == pytest.approx([0, 7], abs=1e-5)


def test_each_of_many_products_gets_its_own_cut():
    tops = np.arange(1.0, 13)
    x, y = cp.Variable(12), cp.Variable(12)
    demand = isopt.Random(stats.uniform(0, tops))
    later = partial_optimize(cp.Problem(cp.Minimize(cp.sum(y)), [y <= x, y == demand]), [y])
    result = isopt.Problem(cp.Minimize(cp.sum(x) + isopt.mean(later))).solve(seed=0, samples=20_000)
    assert x.value == pytest.approx(tops, rel=1e-7)
    assert result.value == pytest.approx(1.5 * tops.sum(), abs=np.ptp(result.interval()))
    assert np.ptp(result.interval()) < 1


def test_drawn_yields_on_a_table_give_the_extensive_forms_answer():
    table = np.random.default_rng(0).uniform([0.3, 0.3, 5], [1, 1, 9], (40, 3))

    def stage(x, d):
        y = cp.Variable(2, nonneg=True)
        return y, y[0] + 2 * y[1], [y <= x, d[:2] @ y >= d[2]]

    x = cp.Variable(2, nonneg=True)
    _, costs, rules = zip(*(stage(x, row) for row in table), strict=True)
    best = cp.Problem(cp.Minimize(2 * x[0] + x[1] + sum(costs) / 40), sum(rules, [])).solve()
    answer = x.value
    y, cost, own = stage(x, isopt.Random(isopt.Empirical(table)))
    later = partial_optimize(cp.Problem(cp.Minimize(cost), own), [y])
    problem = isopt.Problem(cp.Minimize(2 * x[0] + x[1] + isopt.mean(later)))
    assert problem.solve(seed=0, samples=40_000).value == pytest.approx(best, rel=1e-3)
    assert x.value == pytest.approx(answer, rel=1e-4)


def test_constraints_that_leave_no_feasible_decision_give_the_draw():
    x, cost = must_serve(stats.uniform(50, 100))
    with pytest.raises(isopt.OracleError, match="`made <= built` and `sum.* >= load") as caught:
        isopt.Problem(cp.Minimize(cost), [cp.sum(x) <= 149]).solve(seed=0)
    assert caught.value.draw > 149 and "no decision" in str(caught.value)


@pytest.mark.parametrize("law", [stats.norm(100, 5), stats.lognorm(1), stats.poisson(20)])
def test_no_decision_covers_a_law_without_end(law):
    _, cost = must_serve(law)
    with pytest.raises(isopt.OracleError, match="infeasible at the draw.*has no end"):
        isopt.Problem(cp.Minimize(cost)).solve(seed=0)


def test_an_executor_and_a_resumed_checkpoint_change_nothing(tmp_path):
    x, cost = must_serve(stats.uniform(50, 100))

    def solve(**keywords):
        isopt.Problem(cp.Minimize(cost)).solve(seed=3, samples=10_000, **keywords)
        return x.value

    alone = solve()
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(solve(executor=pool), alone)
    solve(checkpoint=tmp_path / "run", callback=lambda now: now.samples > 3000)
    assert np.array_equal(solve(checkpoint=tmp_path / "run"), alone)
