"""The default method on problems that strain one of its parts each, against exact answers."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt

SURE = 0.9999


def quantile(source, tail, loss=lambda x: x, constraints=lambda t: []):
    t = cp.Variable(name="t")
    excess = isopt.Expectation(
        lambda t, x: (loss(x) > t) / -tail,
        t,
        source,
        lambda t, x: np.maximum(loss(x) - t, 0) / tail,
    )
    return isopt.Problem(cp.Minimize(t + excess), constraints(t)), t


def mean_of(law, constraints=lambda v: [], exact=lambda v: 0):
    """Least squares, whose answer is the law's mean unless something else pulls."""
    v = cp.Variable(np.shape(law.mean()), name="v")
    cost = isopt.Expectation(lambda v, x: v - x, v, law)
    return isopt.Problem(cp.Minimize(cost + exact(v)), constraints(v)), v


def assert_covers(result, expression, truth, within):
    low, high = result.interval(expression, SURE)
    assert result.status == "optimal"
    assert np.all((low - 1e-9 <= truth) & (truth <= high + 1e-9))
    assert np.all(high - low < 2 * np.asarray(within))


def doubted(problem, match, **options):
    with pytest.warns(isopt.AccuracyWarning, match=match):
        return problem.solve(seed=0, **options)


@pytest.mark.parametrize("seed", range(8))
def test_the_answer_does_not_depend_on_the_units(seed):
    rng = np.random.default_rng(seed)
    scale, tail = 10 ** rng.uniform(-8, 8), 10 ** rng.uniform(-9, -2)
    law = stats.norm(scale * rng.uniform(-1e4, 1e4), scale)
    problem, t = quantile(law, tail)
    result = problem.solve(samples=100_000, seed=seed)
    assert_covers(result, t / scale, law.isf(tail) / scale, 0.01)


def test_coordinates_of_very_different_sizes():
    sizes = np.geomspace(1e-6, 1e7, 8)
    v = cp.Variable(8)
    cost = isopt.Expectation(lambda v, x: (v - x) / sizes, v, stats.expon(scale=sizes))
    result = isopt.Problem(cp.Minimize(cost)).solve(samples=150_000, seed=0)
    assert_covers(result, cp.multiply(v, 1 / sizes), 1, 0.02)


def test_a_hessian_of_full_rank_and_bad_condition():
    rng = np.random.default_rng(0)
    turn, truth = stats.ortho_group.rvs(12, random_state=rng), rng.normal(size=12)
    hessian = turn * np.geomspace(1, 1e-5, 12) @ turn.T
    v = cp.Variable(12)
    cost = isopt.Expectation(lambda v, x: (v - x) @ hessian, v, stats.expon(truth - 1))
    assert_covers(isopt.Problem(cp.Minimize(cost)).solve(samples=200_000, seed=0), v, truth, 0.1)


def test_independent_streams_of_different_rarity():
    t, s = cp.Variable(), cp.Variable()
    rare = isopt.Expectation(lambda t, x: (x > t) / -1e-6, t, stats.norm())
    common = isopt.Expectation(lambda s, x: (x > s) / -1e-2, s, stats.expon(scale=1e4))
    result = isopt.Problem(cp.Minimize(t + s + rare + common)).solve(samples=200_000, seed=0)
    assert_covers(result, t, stats.norm.isf(1e-6), 0.02)
    assert_covers(result, s, 1e4 * np.log(100), 200)


@pytest.mark.parametrize("form", ["penalty", "ball"])
def test_lifted_atoms_give_the_soft_threshold(form):
    means = np.array([2, -1, 0.2, 0, -0.3, 1])
    forms = {
        "penalty": {"exact": lambda v: cp.norm1(v) / 2},
        "ball": {"constraints": lambda v: [cp.norm1(v) <= 2.5, cp.sum_largest(v, 2) <= 10]},
    }
    problem, v = mean_of(stats.expon(means - 1), **forms[form])
    truth = np.sign(means) * np.maximum(np.abs(means) - 0.5, 0)
    assert_covers(problem.solve(samples=60_000, seed=0), v, truth, 0.01)


def test_a_smooth_exact_part_near_its_domains_edge():
    costs, v = np.array([1, 2, 3, 8.0]), cp.Variable(4)
    cost = isopt.Expectation(lambda v, x: x, v, stats.expon(costs), curvature="affine")
    problem = isopt.Problem(cp.Minimize(cost - cp.sum(cp.entr(v))), [v >= 0, cp.sum(v) == 1])
    truth = np.exp(-costs) / np.exp(-costs).sum()
    assert_covers(problem.solve(samples=100_000, seed=0), v, truth, 0.01)


def test_a_row_with_neither_slack_nor_multiplier_is_undecided():
    rule = {}
    problem, v = mean_of(stats.expon([-1, 0, -2]), lambda v: [rule.setdefault(0, v >= 0)])
    result = problem.solve(samples=50_000, seed=0)
    assert list(result.report(rule[0]).state) == ["undecided", "inactive", "active"]
    assert result.interval(v)[1][0] > 0
    assert_covers(result, v, [0, 1, 0], 0.01)


def test_redundant_rows_share_one_multiplier():
    v = cp.Variable(2)
    rules = [v[0] <= 1, 2 * v[0] <= 2, v[0] + 0 * v[1] <= 1]
    cost = isopt.Expectation(lambda v, x: v - x, v, stats.expon([2, 0]))
    result = isopt.Problem(cp.Minimize(cost), rules).solve(samples=50_000, seed=0)
    assert all(result.active(rule) for rule in rules)
    assert np.dot([1, 2, 1], [rule.dual_value for rule in rules]) == pytest.approx(2, abs=0.01)
    assert_covers(result, v, [1, 1], 0.01)


def test_a_flat_direction_has_no_false_precision():
    v = cp.Variable(2)
    cost = isopt.Expectation(lambda v, x: np.outer(v.sum() - x, [1, 1]), v, stats.expon())
    result = isopt.Problem(cp.Minimize(cost)).solve(samples=50_000, seed=0)
    assert result.interval(v[0] - v[1]) == (-np.inf, np.inf)
    assert_covers(result, cp.sum(v), 1, 0.01)


def test_a_tie_between_vertices_leaves_the_whole_edge_open():
    v = cp.Variable(3, nonneg=True)
    cost = isopt.Expectation(lambda v, x: x, v, stats.expon([0, 0, 1]), curvature="affine")
    result = isopt.Problem(cp.Minimize(cost), [cp.sum(v) == 1]).solve(samples=50_000, seed=0)
    np.testing.assert_allclose(result.interval(v), [[0, 0, 0], [1, 1, 0]], atol=1e-9)


def test_kinks_in_several_coordinates_of_a_gradient_oracle():
    law, q = stats.poisson([3, 10, 40, 200]), cp.Variable(4, nonneg=True)
    shortage = isopt.Expectation(lambda q, x: -50.0 * (x > q), q, law)
    result = isopt.Problem(cp.Minimize(cp.sum(q) + shortage)).solve(samples=300_000, seed=0)
    assert_covers(result, q, law.isf(0.02), 8)
    assert np.abs(result[q] - law.isf(0.02)).max() < 1.01


def test_a_stretch_that_is_all_but_level_ends_at_its_lower_atom():
    """The slope is 1e-5 from the optimum to the next atom, which no sample could tell from 0."""
    law, q = stats.poisson([10, 40]), cp.Variable(2)
    optimum = np.array([17, 53])
    tails = law.sf(optimum) * (1 + 1e-5)
    cost = cp.sum(q) + isopt.Expectation(lambda q, x: (x > q) / -tails, q, law)
    assert_covers(isopt.Problem(cp.Minimize(cost)).solve(seed=0), q, optimum, 1)
    np.testing.assert_array_equal(q.value, optimum)


def test_an_objective_that_no_plain_draw_feels():
    w, spreads = cp.Variable(3, nonneg=True), np.array([1, 2, 3.0])
    excess = isopt.mean(cp.pos(isopt.Random(stats.norm(0, spreads)) @ w - 6))
    result = isopt.Problem(cp.Minimize(excess), [cp.sum(w) == 1]).solve(samples=200_000, seed=0)
    assert_covers(result, w, spreads**-2 / np.sum(spreads**-2), 0.01)


@pytest.mark.parametrize("way", ["linear", "too little penalty", "arbitrage", "oblique"])
def test_an_unbounded_problem_says_so(way):
    v, normal = cp.Variable(2), stats.norm([0, 0])
    objective = {
        "linear": lambda: isopt.Expectation(lambda v, x: x + 1, v, normal),
        "too little penalty": lambda: (
            cp.sum(v) + isopt.Expectation(lambda v, x: (x > v) / -2, v, normal)
        ),
        "arbitrage": lambda: isopt.cvar(-isopt.Random(stats.norm([0.5, 0], 0.1)) @ v, 0.95),
        "oblique": lambda: (
            isopt.Expectation(lambda v, x: np.outer(v[0] - v[1] - x, [1, -1]), v, stats.norm())
            - v[0] / 10
        ),
    }[way]()
    problem = isopt.Problem(cp.Minimize(objective))
    assert doubted(problem, "unbounded", samples=200_000).status == "unbounded"


def test_a_loss_that_is_concave_is_not_optimal():
    t = cp.Variable()
    cost = isopt.Expectation(lambda t, x: x - t, t, stats.norm(1))
    result = doubted(isopt.Problem(cp.Minimize(cost), [cp.abs(t) <= 10]), "convex", samples=20_000)
    assert result.status == "optimal_inaccurate"


@pytest.mark.parametrize("seed", range(3))
def test_an_infinite_expectation_is_not_optimal(seed):
    cost = isopt.mean(cp.square(isopt.Random(stats.cauchy()) - cp.Variable()))
    with pytest.raises((isopt.OracleError, isopt.AccuracyWarning), match="infinite|not reach"):
        isopt.Problem(cp.Minimize(cost)).solve(samples=50_000, seed=seed)


@pytest.mark.parametrize("seed", range(6))
def test_a_tail_that_the_sampler_hardly_meets_is_not_optimal(seed):
    tilt = isopt.ExponentialTilt(stats.norm())
    problem, _ = quantile(tilt, 1e-4, constraints=lambda t: [tilt.mu == 0])
    with pytest.warns(isopt.AccuracyWarning):
        assert problem.solve(samples=100_000, seed=seed).status == "optimal_inaccurate"


@pytest.mark.parametrize("samples", [1, 7, 40, 333, 1000, 2500, 7001, 30_000])
def test_no_oracle_is_asked_for_more_than_the_budget_or_outside_the_set(samples):
    rows, w = {"grad": 0, "value": 0}, cp.Variable(3)

    def counted(name, oracle):
        def call(w, x):
            rows[name] += len(x)
            assert w.min() >= 0 and abs(w.sum() - 1) < 1e-12
            return oracle(w, x)

        return call

    cost = isopt.Expectation(
        counted("grad", lambda w, x: np.exp(x @ w)[:, None] * x),
        w,
        stats.norm(0, [1, 2, 3]),
        counted("value", lambda w, x: np.exp(x @ w)),
    )
    problem = isopt.Problem(cp.Minimize(cost), [w >= 0, cp.sum(w) == 1])
    with warnings.catch_warnings(action="ignore", category=isopt.AccuracyWarning):
        result = problem.solve(samples=samples, seed=0)
    assert rows["value"] <= rows["grad"] == result.samples <= samples


class TestAgreement:
    @staticmethod
    def problem(on_w=1.0, on_t=1.0):
        w, t = cp.Variable(3, name="weights", nonneg=True), cp.Variable(name="threshold")

        def grad(w, t, x):
            slope = (x @ w > t) / 0.01
            return on_w * slope[:, None] * x, -on_t * slope

        excess = isopt.Expectation(
            grad, [w, t], stats.norm(0, [1, 2, 3]), lambda w, t, x: np.maximum(x @ w - t, 0) / 0.01
        )
        return isopt.Problem(cp.Minimize(t + excess), [cp.sum(w) == 1])

    @pytest.mark.parametrize(
        ("factors", "culprit", "innocent"),
        [((-1, 1), "weights it is -1", "threshold it"), ((1, 0.5), "threshold it is 0.5", "ts it")],
    )
    def test_a_wrong_sign_or_factor_names_its_variable(self, factors, culprit, innocent):
        with pytest.warns(isopt.AccuracyWarning) as caught:
            result = self.problem(*factors).solve(samples=30_000, seed=0)
        assert culprit in str(caught[0].message)
        assert innocent not in str(caught[0].message)
        assert result.status != "optimal"

    def test_the_warning_comes_before_the_long_run(self):
        seen = []
        with pytest.raises(isopt.AccuracyWarning):
            self.problem(2, 2).solve(seed=0, callback=lambda result: seen.append(result.samples))
        assert max(seen, default=0) < 10_000

    @pytest.mark.parametrize("seed", range(4))
    def test_a_kink_raises_no_alarm(self, seed):
        assert self.problem().solve(samples=60_000, seed=seed).status == "optimal"


def test_a_step_that_the_next_batch_contradicts_is_taken_back(monkeypatch):
    from isopt._solver.smooth import epoch

    begin, retreats = epoch.Epoch.begin, []

    def softened(run, belief, *arguments):
        """Leave the first epoch a metric that is far too soft."""
        if not retreats:
            object.__setattr__(belief, "metric", belief.metric.scaled(1 / 300))
            object.__setattr__(belief, "point", belief.point + 0.5)
        retreats.append(belief.metric.full_diagonal()[0])
        return begin(run, belief, *arguments)

    monkeypatch.setattr(epoch.Epoch, "begin", softened)
    problem, v = mean_of(stats.expon())
    assert_covers(problem.solve(samples=100_000, seed=0), v, 1, 0.01)
    assert retreats[1] == pytest.approx(epoch.STIFFENING * retreats[0])


def test_a_tolerance_is_met_early():
    problem, t = quantile(stats.norm(), 1e-4)
    loose, tight = (problem.solve(tol=tol, seed=0) for tol in (1e-3, 1e-7))
    assert loose.status == tight.status == "optimal"
    assert loose.gap < 1e-3 and tight.gap < 1e-7
    assert loose.samples < 50_000 < tight.samples < 1_000_000
    assert abs(tight[t] - stats.norm.isf(1e-4)) < 1e-3


def test_a_frontier_from_the_last_answer_takes_fewer_samples():
    spreads, w, floor = np.linspace(1, 2, 8), cp.Variable(8, nonneg=True), cp.Parameter()
    risk = isopt.cvar(isopt.Random(stats.norm(0, spreads)) @ w, 0.999)
    problem = isopt.Problem(cp.Minimize(risk), [cp.sum(w) == 1, spreads @ w >= floor])

    def sweep(warm):
        spent, start = [], None
        for seed, floor.value in enumerate(np.linspace(1.4, 1.5, 5)):
            result = problem.solve(tol=1e-3, start=start, seed=seed)
            assert result.status == "optimal"
            spent.append(result.samples)
            start = {w: result[w], risk.threshold: result[risk.threshold]} if warm else None
        return sum(spent[1:])

    assert sweep(True) < 0.8 * sweep(False)


@pytest.mark.parametrize("seed", range(3))
def test_draws_that_hold_nothing_back_do_not_hide_an_unbounded_problem(seed):
    t = cp.Variable()
    cost = t + isopt.mean(cp.pos(isopt.Random(stats.norm()) - t)) / 2
    with pytest.warns(isopt.AccuracyWarning, match="unbounded"):
        result = isopt.Problem(cp.Minimize(cost)).solve(samples=20_000, seed=seed)
    assert result.status == "unbounded"


def test_many_rare_shortages_settle_on_a_small_budget():
    law, q = stats.norm(10 * np.arange(1, 21), np.arange(1, 21)), cp.Variable(20)
    shortage = isopt.Expectation(lambda q, x: -100.0 * (x > q), q, law)
    result = isopt.Problem(cp.Minimize(cp.sum(q) + shortage)).solve(samples=120_000, seed=0)
    assert_covers(result, q, law.isf(0.01), law.std() / 2)
