"""The textbook methods: their formulas, their bookkeeping, and what they say when they fail."""

import re
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt
from tests.rate import Rate

pytestmark = pytest.mark.filterwarnings("ignore::isopt.AccuracyWarning")  # most runs are tiny


class Spy:
    """An oracle that keeps its batches."""

    def __init__(self, grad):
        self.grad, self.batches = grad, []

    def __call__(self, *arguments):
        self.batches.append(arguments[-1].copy())
        return self.grad(*arguments)


def ratio(x, mu):
    """Of the standard normal law to its tilt."""
    return np.exp(mu @ mu / 2 - x @ mu)


def on_simplex(v):
    tops = np.sort(v)[::-1]
    return np.maximum(v - np.max((np.cumsum(tops) - 1) / np.arange(1, v.size + 1)), 0)


def along(rows):
    return np.eye(rows.shape[1]) - np.linalg.pinv(rows) @ rows


def mean_problem(source=None, constraints=lambda t: [], grad=lambda t, x: t - x, value=None):
    t = cp.Variable(name="t")
    cost = isopt.Expectation(grad, t, source or stats.norm(5), value)
    return isopt.Problem(cp.Minimize(cost), constraints(t)), t


def doubted(problem, match, **keywords):
    with pytest.warns(isopt.AccuracyWarning, match=match):
        result = problem.solve(seed=0, **keywords)
    assert result.status == "optimal_inaccurate"
    return result


SECONDARIES = {
    "law": ({}, lambda theta, mu, nu: 0 * mu),
    "reflected": ({"secondary": "reflected"}, lambda theta, mu, nu: -mu),
    "function": ({"secondary": lambda w, mu: w - mu}, lambda theta, mu, nu: theta - mu),
    "learned": ({"secondary": "learned", "secondary_step": 1e-3}, lambda theta, mu, nu: nu),
}


@pytest.mark.parametrize("secondary", SECONDARIES)
@pytest.mark.parametrize("batch", [1, 4])
def test_joint_steps_follow_the_formula(secondary, batch):
    keywords, nu_of = SECONDARIES[secondary]
    w, tilt = cp.Variable(3), isopt.ExponentialTilt(stats.multivariate_normal(np.zeros(3)))
    grad, price = Spy(lambda w, x: w - x), np.array([0.0, 0.2, 1.5])
    objective = cp.Minimize(price @ w + 2 * isopt.Expectation(grad, w, tilt))
    problem = isopt.Problem(objective, [w >= 0, cp.sum(w) == 1, cp.abs(tilt.mu) <= 0.4])
    theta0, mu0, steps = np.array([0.2, 0.3, 0.5]), np.array([0.1, -0.2, 0.3]), 30
    method = isopt.DualAveraging(0.2, 0.02, decay=0.7, batch=batch, burn_in=4, **keywords)
    start = {w: theta0, tilt.mu: mu0}
    result = problem.solve(method=method, samples=2 * batch * steps + 1, start=start, seed=1)

    thetas, mus, nu, sums = [theta0], [mu0], mu0, np.zeros((3, 3))
    for n in range(1, steps + 1):
        theta, mu, (x, y) = thetas[-1], mus[-1], grad.batches[2 * n - 2 : 2 * n]
        P = along(np.vstack([np.ones(3), np.eye(3)[theta == 0]]))
        kappa = ratio(y, nu_of(theta, mu, nu))
        H = (((2 * (theta - y) @ P) ** 2).sum(axis=1) * ratio(y, mu) * kappa)[:, None] * (mu - y)
        G = price + 2 * (theta - x) * ratio(x, mu)[:, None]
        sums += n**-0.7 * np.mean([G, H, (H**2).sum(axis=1)[:, None] * (nu - y)], axis=1)
        thetas.append(on_simplex(theta0 - 0.2 * sums[0]))
        mus.append(np.clip(mu0 - 0.02 * sums[1], -0.4, 0.4))
        nu = np.clip(mu0 - 1e-3 * sums[2], -0.4, 0.4)

    assert len({tuple(theta == 0) for theta in thetas}) > 1
    assert result.samples == 2 * batch * steps == sum(map(len, grad.batches))
    np.testing.assert_allclose(result.history.raw(w), thetas, atol=1e-10)
    np.testing.assert_allclose(result.history.raw(tilt.mu), mus, atol=1e-10)
    np.testing.assert_allclose(result[w], np.mean(thetas[4:-1], axis=0), atol=1e-10)
    np.testing.assert_allclose(result[tilt.mu], np.mean(mus[4:-1], axis=0), atol=1e-10)


@pytest.mark.parametrize(
    ("secondary", "centre"), [(None, 0), ("reflected", -2), (lambda t, mu: mu + 1, 3)]
)
def test_each_batch_comes_from_its_own_sampler(secondary, centre):
    tilt, grad = isopt.ExponentialTilt(stats.norm()), Spy(lambda t, x: t - x)
    problem, _ = mean_problem(tilt, lambda t: [tilt.mu == 2], grad)
    method = isopt.DualAveraging(0.1, 0.1, batch=5000, secondary=secondary)
    problem.solve(method=method, samples=20_000, seed=0)
    np.testing.assert_allclose(np.mean(grad.batches, axis=1), [2, centre] * 2, atol=0.07)
    np.testing.assert_allclose(np.corrcoef(grad.batches), np.eye(4), atol=0.07)


@pytest.mark.parametrize("average", [True, False])
def test_projected_sgd_follows_the_formula(average):
    tilt, grad = isopt.ExponentialTilt(stats.norm()), Spy(lambda t, x: t - x)
    problem, t = mean_problem(tilt, lambda t: [t >= 0.5, tilt.mu >= 3], grad)
    method = isopt.ProjectedSGD(1.5, decay=0.6, batch=2, average=average)
    result = problem.solve(method=method, samples=80, seed=0)
    path = [0.5]
    for n, x in enumerate(grad.batches, 1):
        path.append(max(path[-1] - 1.5 * n**-0.6 * (path[-1] - x.mean()), 0.5))
    assert abs(np.mean(grad.batches)) < 0.5  # the law itself, whatever M holds
    np.testing.assert_allclose(result.history.raw(t), path)
    assert result[t] == pytest.approx(np.mean(path[:-1]) if average else path[-1])


def test_a_fixed_sampler_takes_one_batch_a_step():
    tilt, grad = isopt.ExponentialTilt(stats.norm()), Spy(lambda t, x: t - x)
    problem, t = mean_problem(tilt, lambda t: [t >= 0.2], grad)
    method = isopt.DualAveraging(0.5, 0)
    result = problem.solve(method=method, samples=40, start={t: 1, tilt.mu: 0.5}, seed=0)
    path, pull = [1.0], 0.0
    for n, (x,) in enumerate(grad.batches, 1):
        pull += 0.5 * n**-0.55 * (path[-1] - x) * np.exp(0.125 - 0.5 * x)
        path.append(max(1 - pull, 0.2))
    np.testing.assert_allclose(result.history.raw(t), path)
    assert len(path) == 41 and result[tilt.mu] == 0.5


def test_each_stream_tunes_its_own_families():
    a, b = cp.Variable(), cp.Variable()
    tilt, rate = isopt.ExponentialTilt(stats.norm()), Rate(0.5, 1.5)
    first, second = Spy(lambda a, x: a - x.sum(axis=1)), Spy(lambda b, x: b - x)
    terms = isopt.Expectation(first, a, [stats.uniform(), tilt]), isopt.Expectation(second, b, rate)
    problem = isopt.Problem(cp.Minimize(terms[0] + terms[1]))
    start = {a: 1, b: 2, tilt.mu: 0.3, rate.mu: 1.2}
    method = isopt.DualAveraging(0.1, 0.01, batch=5)
    result = problem.solve(method=method, samples=10, start=start, seed=0)

    x, y = first.batches[1], second.batches[1]
    H = (1 - x.sum(axis=1)) ** 2 * np.exp(0.045 - 0.3 * x[:, 1]) * (0.3 - x[:, 1])
    assert result.history.raw(tilt.mu)[1] == pytest.approx(0.3 - 0.01 * H.mean())
    H = (2 - y) ** 2 * np.exp(rate.log_ratio(y, 1.2) + rate.log_ratio(y, 0.5)) * (y - 1 / 1.2)
    assert result.history.raw(rate.mu)[1] == pytest.approx(1.2 - 0.01 * H.mean())


def test_the_face_of_a_lifted_constraint_is_in_the_users_variables():
    w, tilt = cp.Variable(3), isopt.ExponentialTilt(stats.multivariate_normal(np.zeros(3)))
    grad = Spy(lambda w, x: w - x - [9, -9, 0])
    problem = isopt.Problem(cp.Minimize(isopt.Expectation(grad, w, tilt)), [cp.norm1(w) <= 1])
    history = problem.solve(method=isopt.DualAveraging(0.2, 0.01), samples=4, seed=0).history
    (_, theta, _), (_, mu, after), y = history.raw(w), history.raw(tilt.mu), grad.batches[3]
    assert np.abs(theta).sum() == pytest.approx(1)
    P = along(np.vstack([np.sign(theta.round(9)), np.eye(3)[np.abs(theta) < 1e-9]]))
    H = ((grad.grad(theta, y) @ P) ** 2).sum() * ratio(y, mu) * (mu - y[0])
    np.testing.assert_allclose(after, mu - 0.01 * 2**-0.55 * H)


SOURCES = {
    "law": (lambda: stats.gamma(2), 2),
    "table": (lambda: isopt.Empirical([0.0, 1.0, 5.0], [0.2, 0.7, 0.1]), 1.2),
    "tilted table": (lambda: isopt.ExponentialTilt(isopt.Empirical([0.0, 1.0, 5.0])), 2),
    "gamma tilt": (lambda: isopt.ExponentialTilt(stats.gamma(9, scale=0.1)), 0.9),
    "poisson tilt": (lambda: isopt.ExponentialTilt(stats.poisson(1)), 1),
    "shift": (lambda: isopt.MeanShift(stats.logistic(1)), 1),
    "mixture": (lambda: isopt.Mixture(stats.norm(1), [stats.norm(1), stats.norm(1, 2)]), 1),
    "own": (lambda: Rate(0.5, 1.5), 1),
}


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize(
    "method",
    [isopt.DualAveraging(1, 0.01, batch=50, burn_in=20), isopt.ProjectedSGD(1, 0.55, 100, 20)],
    ids=["dual", "sgd"],
)
def test_every_source_gives_its_mean(name, method):
    source, mean = SOURCES[name]
    problem, t = mean_problem(source())
    result = problem.solve(method=method, samples=50_000, seed=0)
    low, high = result.interval(t, 0.999)
    assert result.status == "optimal" and low < mean < high < low + 0.3


def test_intervals_cover_and_are_not_wide():
    w = cp.Variable(300, name="w")  # its entries are independent runs
    cost = isopt.Expectation(lambda w, x: w - x, w, stats.norm(np.ones(300)))
    method = isopt.ProjectedSGD(1.0, burn_in=500)
    result = isopt.Problem(cp.Minimize(cost)).solve(method=method, samples=6500, seed=0)
    low, high = result.interval(w)
    assert 0.9 < np.mean((low < 1) & (high > 1)) < 0.99
    assert np.mean(high - low) / 2 == pytest.approx(2.3 / np.sqrt(6000), rel=0.12)


@pytest.mark.parametrize(
    "method",
    [
        isopt.DualAveraging(1, 0, batch=10, burn_in=100),
        isopt.ProjectedSGD(1, batch=10, burn_in=100),
        isopt.ProjectedSGD(1, batch=10, burn_in=100, average=False),
    ],
)
def test_the_result_holds_the_value_the_duals_and_the_face(method):
    w = cp.Variable(2, name="w")
    cap, value = w <= 2, lambda w, x: ((w - x) ** 2).sum(axis=1) / 2
    cost = isopt.Expectation(lambda w, x: w - x, w, stats.norm([0, 2.3]), value)
    result = isopt.Problem(cp.Minimize(cost), [cap]).solve(method=method, samples=30_000, seed=0)
    report, (low, high) = result.report(cap), result.interval(w, 0.999)
    assert result.status == "optimal" and report.state.tolist() == ["inactive", "active"]
    assert np.all((low <= [0, 2]) & (high >= [0, 2]))
    assert report.dual[1] == pytest.approx(0.3, abs=0.05)
    low, high = result.interval(level=0.999)
    assert low < 1.045 < high < low + 0.2
    assert np.isnan([result.gap, result.variance_reduction]).all()


def test_the_value_is_that_of_the_average_not_of_the_iterates():
    problem, _ = mean_problem(value=lambda t, x: t**2 / 2 - t * x, source=stats.norm())
    result = problem.solve(method=isopt.ProjectedSGD(3, burn_in=50), samples=4000, seed=0)
    assert abs(result.value) < 0.004  # the iterates' own mean value is 0.017


def test_settled_at_names_the_very_step():
    t = cp.Variable()
    cap, cost = t <= 1, isopt.Expectation(lambda t, x: 0 * x - 1, t, stats.norm())
    problem = isopt.Problem(cp.Minimize(cost), [cap])
    result = problem.solve(method=isopt.DualAveraging(0.021, 0, batch=3), samples=6000, seed=0)
    steps = 1 + np.searchsorted(np.cumsum(0.021 * np.arange(1, 2000) ** -0.55), 1)
    assert steps not in result.history.samples // 3
    assert result.report(cap).settled_at == 3 * steps


def noisy_problem(family):
    def grad(t, x, rng):
        return t - x - rng.normal(size=len(x))

    return mean_problem(family, lambda t: [cp.abs(family.mu) <= 1], grad, lambda t, x: (t - x) ** 2)


@pytest.mark.parametrize(
    "family", [lambda: Rate(0.5, 1.5), lambda: isopt.ExponentialTilt(stats.norm())]
)
def test_neither_executors_nor_checkpoints_change_the_answer(family, tmp_path):
    problem, t = noisy_problem(family())
    method = isopt.DualAveraging(1, 0.01, batch=8, secondary="learned", secondary_step=1e-4)

    def solve(samples=16 * 300, **keywords):
        result = problem.solve(method=method, samples=samples, seed=3, **keywords)
        return result[t], result.value, result.interval(t)

    plain = solve()
    with ThreadPoolExecutor(2) as pool:
        assert solve(executor=pool) == plain
    assert solve(16 * 203, checkpoint=tmp_path / "run") != plain
    assert solve(checkpoint=tmp_path / "run") == plain
    method = isopt.DualAveraging(2, 0.01)
    with pytest.raises(isopt.ModelError, match="the method"):
        solve(checkpoint=tmp_path / "run")


def test_limits_and_callbacks_stop_a_run():
    problem, t = mean_problem()
    method = isopt.ProjectedSGD(1)
    result = problem.solve(method=method, seed=0, callback=lambda result: result.samples >= 100)
    assert result.status == "user_limit" and result.samples == 100
    assert np.isfinite(problem.solve(method=method, time_limit=0.05)[t])
    with pytest.raises(isopt.ModelError, match="tol"):
        problem.solve(method=method, tol=1e-3)


@pytest.mark.parametrize("method", [isopt.ProjectedSGD, lambda step: isopt.DualAveraging(step, 0)])
@pytest.mark.parametrize(
    "grad", [lambda t, x: t - x, lambda t, x: t**3 - x, lambda t, x: np.sinh(t) - x]
)
def test_a_diverging_run_names_its_step(method, grad):
    problem, t = mean_problem(grad=grad, value=lambda t, x: t * x)
    result = doubted(problem, r"diverged at step \d+.*Lower `step`", method=method(300))
    assert np.isfinite([result[t], result.value]).all() and result.samples < 100
    assert re.search(f"step {result.samples},", " ".join(str(result).split()))
    assert result.interval(t) == (-np.inf, np.inf)


def test_a_run_diverges_on_a_general_polyhedron_too():
    w = cp.Variable(3)
    cost = isopt.Expectation(lambda w, x: w - x, w, stats.norm([1, 2, 3]))
    problem = isopt.Problem(cp.Minimize(cost), [cp.sum(w) == 1, w[0] + 2 * w[1] <= 3])
    assert np.isfinite(doubted(problem, "diverged", method=isopt.ProjectedSGD(1e3))[w]).all()


@pytest.mark.parametrize("start", [0.5, 40])
def test_exploding_weights_blame_the_samplers_step(start):
    tilt = isopt.ExponentialTilt(stats.norm())
    problem, t = mean_problem(tilt)
    method = isopt.DualAveraging(0.5, 100)
    result = doubted(problem, "diverged.*`sampler_step`", method=method, start={tilt.mu: start})
    assert np.isfinite([result[t], result[tilt.mu]]).all()


def test_a_faulty_oracle_is_not_a_diverging_run():
    problem, t = mean_problem(stats.norm(1000), grad=lambda t, x: np.where(x > 1002, np.nan, t - x))
    with pytest.raises(isopt.OracleError) as caught:
        problem.solve(method=isopt.ProjectedSGD(0.5), seed=0)
    assert caught.value.draw > 1002 and np.isfinite(caught.value.result[t])


@pytest.mark.parametrize(
    ("method", "match"),
    [
        (isopt.ProjectedSGD(1e-3), "drift"),
        (isopt.ProjectedSGD(1e-30), "drift"),
        (isopt.ProjectedSGD(1e3), "bounce"),
        (isopt.ProjectedSGD(1, burn_in=2000), "burn_in"),
        (isopt.ProjectedSGD(1, batch=3000), "took 0"),
        (isopt.ProjectedSGD(0.1, decay=0), "decay"),
    ],
)
def test_a_run_that_has_not_settled_says_so(method, match):
    problem, t = mean_problem(constraints=lambda t: [cp.abs(t) <= 10])
    assert np.isfinite(doubted(problem, match, method=method, samples=2000, start={t: 1})[t])


def test_a_distant_start_is_a_doubt_until_it_is_left_out():
    problem, t = mean_problem()
    doubted(problem, "swamp", method=isopt.ProjectedSGD(0.5), samples=3000, start={t: 1e4})
    method = isopt.ProjectedSGD(0.5, burn_in=500)
    result = problem.solve(method=method, samples=3000, start={t: 1e4}, seed=0)
    assert result.status == "optimal" and result[t] == pytest.approx(5, abs=0.08)


@pytest.mark.parametrize("mu", [0, 12, 40])
def test_an_event_that_the_sampler_misses_is_a_doubt(mu):
    t, tilt = cp.Variable(), isopt.ExponentialTilt(stats.norm())
    excess = isopt.Expectation(lambda t, x: (x > t) / -1e-9, t, tilt)
    problem = isopt.Problem(cp.Minimize(t + excess), [t >= 5])
    method = isopt.DualAveraging(0.1, 0)
    doubted(problem, "draws in effect", method=method, samples=500, start={tilt.mu: mu})


@pytest.mark.parametrize("method", [isopt.DualAveraging(1, 0), isopt.ProjectedSGD(1)])
def test_a_run_settles_at_a_vertex(method):
    problem, t = mean_problem(stats.norm(-5), lambda t: [t >= 0])
    result = problem.solve(method=method, samples=1000, start={t: 1.1}, seed=0)
    low, high = result.interval(t)
    assert result.status == "optimal" and low == 0 < high < 0.01


@pytest.mark.parametrize("centre", [[2, 0.3, -2], [0.2, 0.3, -0.2]])
def test_round_off_at_a_kink_is_not_drift(centre):
    w = cp.Variable(3)
    cost = isopt.Expectation(lambda w, x: w - x, w, stats.norm(centre))
    method = isopt.DualAveraging(4, 0, batch=50, burn_in=100)
    result = isopt.Problem(cp.Maximize(-cost - cp.norm1(w))).solve(
        method=method, samples=35_000, seed=0
    )
    assert result.status == "optimal"
    np.testing.assert_allclose(result[w], centre - np.clip(centre, -1, 1), atol=0.03)


def test_no_noise_divides_by_no_zero():
    problem, t = mean_problem(grad=lambda t, x: t - 1 + 0 * x)
    result = problem.solve(method=isopt.ProjectedSGD(1), samples=1000, seed=0)
    assert result[t] == pytest.approx(0.999)


@pytest.mark.parametrize(
    "keywords",
    [
        {"step": 0},
        {"step": np.nan},
        {"step": "1"},
        {"sampler_step": -1},
        {"decay": 1.5},
        {"batch": 0},
        {"batch": 2.5},
        {"batch": True},
        {"burn_in": -1},
        {"secondary": "mirror"},
        {"secondary": np.zeros(2)},
        {"secondary": "learned"},
        {"secondary_step": 1},
        {"secondary": "reflected", "sampler_step": 0},
        {"average": "no"},
    ],
)
def test_bad_settings_are_refused_by_name(keywords):
    name = next(iter(keywords))
    with pytest.raises(isopt.ModelError, match=name):
        if name == "average":
            isopt.ProjectedSGD(1, **keywords)
        isopt.DualAveraging(**{"step": 1, "sampler_step": 1} | keywords)


@pytest.mark.parametrize(
    "secondary", ["reflected", lambda t, mu: np.nan * mu, lambda t, mu: mu[0], lambda t, mu: None]
)
def test_a_secondary_sampler_must_be_valid(secondary):
    problem, _ = mean_problem(isopt.Mixture(stats.norm(), [stats.norm(), stats.norm(1)]))
    with pytest.raises(isopt.ModelError, match="secondary"):
        problem.solve(method=isopt.DualAveraging(1, 1, secondary=secondary), seed=0)
