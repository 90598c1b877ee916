"""Check the claims of "Stochastic Optimization with Optimal Importance Sampling".

    python benchmarks/paper.py --runs 300

One run of the paper's experiment is 200,000 steps of one draw, so many runs are taken side by
side, as the entries of one vector. For the joint method that needs `joint_gradient`, since
`DualAveraging` would give the whole vector one likelihood ratio. `--solo` runs of
`DualAveraging` itself stand beside them, and a test holds the two to the same steps.
"""

import argparse
import time
import warnings

import cvxpy as cp
import numpy as np
from scipy import optimize, stats

import isopt

TAIL, BOUND = 1e-4, 1.7
QUANTILE = stats.norm.isf(TAIL)
STEP, SAMPLER_STEP, THETA_START, MU_START = 0.05, 3e-6, 7.0, 0.2
STEPS, BURN_IN = 200_000, 40_000


def gradient(theta, x):
    """Of theta + (x - theta)+ / TAIL."""
    return 1 - (x > theta) / TAIL


def theory(mu):
    """The limit of n times the variance of the average, when the sampler is N(mu, 1)."""
    beyond = stats.norm.sf(QUANTILE + mu)
    second = np.exp(mu**2) * (1 - beyond + beyond * (1 - 1 / TAIL) ** 2)
    return second / (stats.norm.pdf(QUANTILE) / TAIL) ** 2


def solo(steps, burn_in, seed, oracle=gradient, secondary=None):
    """One run of the paper's method, as a user writes it."""
    theta, tilt = cp.Variable(name="theta"), isopt.ExponentialTilt(stats.norm())
    constraints = [cp.abs(theta) <= 10, cp.abs(tilt.mu) <= BOUND]
    problem = isopt.Problem(cp.Minimize(isopt.Expectation(oracle, theta, tilt)), constraints)
    method = isopt.DualAveraging(STEP, SAMPLER_STEP, burn_in=burn_in, secondary=secondary)
    start = {theta: THETA_START, tilt.mu: MU_START}
    return problem.solve(method=method, samples=2 * steps, start=start, seed=seed), theta, tilt.mu


def joint_gradient(theta, mu, noise, sign):
    """The paper's G and H for each run, with nu = sign * mu. H is scaled to mu's own step."""
    nu = sign * mu
    x, y = mu + noise[:, : mu.size], nu + noise[:, mu.size :]
    G = gradient(theta, x) * np.exp(mu * (mu / 2 - x))
    H = gradient(theta, y) ** 2 * (mu - y) * np.exp(mu * (mu / 2 - y) + nu * (nu / 2 - y))
    return G, H * (SAMPLER_STEP / STEP)


def joint_runs(runs, sign):
    """Each run's averaged and last theta, and its last mu."""
    theta, mu = cp.Variable(runs, bounds=[-10, 10]), cp.Variable(runs, bounds=[-BOUND, BOUND])
    noise = stats.norm(np.zeros(2 * runs))
    field = isopt.Expectation(lambda t, m, z: joint_gradient(t, m, z, sign), [theta, mu], noise)
    result = isopt.Problem(cp.Minimize(field)).solve(
        method=isopt.DualAveraging(STEP, 0, burn_in=BURN_IN),
        samples=STEPS,
        start={theta: np.full(runs, THETA_START), mu: np.full(runs, MU_START)},
        seed=sign + 1,
    )
    return result[theta], result.history.raw(theta)[-1], result.history.raw(mu)[-1]


def plain_runs(runs, method, seed):
    """Each run's averaged theta, without importance sampling."""
    theta = cp.Variable(runs, bounds=[-10, 10])
    loss = isopt.Expectation(gradient, theta, stats.norm(np.zeros(runs)))
    start = {theta: np.full(runs, THETA_START)}
    problem = isopt.Problem(cp.Minimize(loss))
    return problem.solve(method=method, samples=STEPS, start=start, seed=seed)[theta]


def with_interval(statistic, sample):
    """A statistic, and its 95% bootstrap interval."""
    resamples = np.random.default_rng(0).choice(sample, (2000, len(sample)))
    ends = np.percentile(statistic(resamples, axis=-1), [2.5, 97.5])
    value, low, high = (f"{x:,.0f}" if x > 100 else f"{x:.3g}" for x in (statistic(sample), *ends))
    return f"{value} ({low}–{high})"


def quartile_variance(errors, axis=None):
    return stats.iqr(errors, axis=axis, scale="normal") ** 2


def experiment(runs, solos):
    def row(name, mu, answers):
        errors = np.sqrt(STEPS - BURN_IN) * (np.asarray(answers) - QUANTILE)
        figures = (np.var, errors), (quartile_variance, errors), (np.mean, errors**2)
        cells = " | ".join(with_interval(*figure) for figure in figures)
        print(f"| {name} | {len(errors)} | {theory(mu):.3g} | {cells} |", flush=True)

    print("| Method | Runs | Theory | Variance | From the quartiles | Squared error |")
    print("|---|---|---|---|---|---|")
    row("Projected SGD", 0, plain_runs(runs, isopt.ProjectedSGD(STEP, burn_in=BURN_IN), 3))
    plain = isopt.DualAveraging(STEP, 0, burn_in=BURN_IN)
    row("NDA, no importance sampling", 0, plain_runs(runs, plain, 4))
    answers, theta, mu = joint_runs(runs, 0)
    row("Joint NDA", BOUND, answers)
    row("with ν = μ", BOUND, joint_runs(runs, 1)[0])
    row("with ν = −μ", BOUND, joint_runs(runs, -1)[0])

    band = ", ".join(f"{point:.3f}" for point in np.percentile(theta, [10, 50, 90]))
    print("\n| Check | Measured |\n|---|---|")
    print(f"| Joint NDA: runs that end with μ on its bound | {np.mean(mu == BOUND):.0%} |")
    print(f"| Joint NDA: the last θ's 10%, 50% and 90% points | {band} |")
    for seed in range(solos):
        began = time.process_time()
        result, theta, mu = solo(STEPS, BURN_IN, seed)
        pace = (time.process_time() - began) / STEPS * 1e6
        low, high = result.interval(theta)
        print(
            f"| `DualAveraging` alone, seed {seed} | θ = {result[theta]:.3f} in [{low:.3f}, "
            f"{high:.3f}], last μ = {result.history.raw(mu)[-1]:.2f}, {result.status}, "
            f"{pace:.0f} µs a step |",
            flush=True,
        )


def duchi_ruan(method, runs, steps):
    """Least squares over x >= 0, optimal at (1, 0): the answers, and who is on the face when."""

    def grad(x, noise):
        u, error = noise[:, : 2 * runs].reshape(-1, runs, 2), noise[:, 2 * runs :]
        return u * ((u * (x - [1, -1])).sum(axis=2) - error)[:, :, None]

    x = cp.Variable((runs, 2), nonneg=True)
    loss = isopt.Expectation(grad, x, stats.norm(np.zeros(3 * runs)))
    result = isopt.Problem(cp.Minimize(loss)).solve(method=method, samples=steps, seed=0)
    later = result.history.samples > steps / 2
    return result[x], result.history.active(x)[later, :, 1]


class Simplex:
    """Minimise θ'Hθ/2 - c'θ - E[θ'X exp(a'X - a'a/2)] on the simplex, for a standard normal X.

    At the optimum θ[3] >= 0 binds, and so does the sampler's cap μ[0] <= 0.3.
    """

    optimum = np.array([0.5, 0.3, 0.2, 0.0])
    hessian = np.diag([1.0, 2.0, 3.0, 1.0]) + 0.2
    lean = np.array([0.5, 0.0, 0.0, 0.0])  # a
    cap = np.array([0.3, 1.0, 1.0, 1.0])
    batch = 64

    def __init__(self):
        self.theta = theta = cp.Variable(4, name="theta", nonneg=True)
        tilt = isopt.ExponentialTilt(stats.multivariate_normal(np.zeros(4)))
        self.mu, self.capped = tilt.mu, tilt.mu <= self.cap
        c = self.hessian @ self.optimum - self.lean - [0, 0, 0, 1]
        exact = cp.quad_form(theta, self.hessian) / 2 - c @ theta
        objective = cp.Minimize(exact + isopt.Expectation(self.grad, theta, tilt))
        self.problem = isopt.Problem(objective, [cp.sum(theta) == 1, self.capped, tilt.mu >= -1])

    def grad(self, theta, x):
        return -x * np.exp(x @ self.lean - self.lean @ self.lean / 2)[:, None]

    def moment(self, mu):
        """E[G G' ℓ], in closed form."""
        a, s = self.lean, 2 * self.lean - mu
        return np.exp((mu @ mu + s @ s) / 2 - a @ a) * (np.eye(4) + np.outer(s, s))

    def limit(self):
        """The best mu, and the theorem's covariance for one draw."""
        rows = np.array([[1.0, 1, 1, 1], [0, 0, 0, 1]])
        P = np.eye(4) - np.linalg.pinv(rows) @ rows
        bounds = optimize.Bounds(-1, self.cap)
        mu = optimize.minimize(
            lambda m: np.trace(P @ self.moment(m)), 0 * self.cap, bounds=bounds
        ).x
        inverse = np.linalg.pinv(P @ self.hessian @ P, rcond=1e-9)
        return mu, inverse @ (self.moment(mu) - np.outer(self.lean, self.lean)) @ inverse

    def study(self, runs, steps):
        """The results, and their errors times the root of the draws behind them."""
        burn_in = steps // 5
        method = isopt.DualAveraging(2.5, 0.05, batch=self.batch, burn_in=burn_in)
        samples = 2 * self.batch * steps
        results = [self.problem.solve(method=method, samples=samples, seed=s) for s in range(runs)]
        errors = np.array([result[self.theta] for result in results]) - self.optimum
        return results, errors * np.sqrt(self.batch * (steps - burn_in))

    def identified(self, result):
        """For theta and mu, the step since which the face is the optimal one; else infinity."""
        faces = (self.theta, self.optimum == 0), (self.capped, self.cap < 1)
        return [
            result.report(rows).settled_at.max() / (2 * self.batch)
            if np.array_equal(result.active(rows), face)
            else np.inf
            for rows, face in faces
        ]


def theorems(runs):
    for name, method in ("NDA", isopt.DualAveraging(0.5, 0)), ("SGD", isopt.ProjectedSGD(0.5)):
        share = duchi_ruan(method, runs, 5000)[1].mean()
        print(f"| Duchi–Ruan, {name}: iterates on the face, steps 2,500–5,000 | {share:.1%} |")

    simplex, steps = Simplex(), 600
    results, errors = simplex.study(runs // 3, steps)
    since = np.array([simplex.identified(result) for result in results])
    for name, column in zip("θμ", since.T, strict=True):
        print(
            f"| Simplex, {len(results)} runs: on {name}'s optimal face from step {steps // 2} on | "
            f"{np.mean(column <= steps / 2):.0%}; since step {np.median(column):.0f} (median) |"
        )
    covariance = simplex.limit()[1]
    for i, j in (0, 0), (1, 1), (2, 2), (0, 1):
        product = np.sign(covariance[i, j]) * errors[:, i] * errors[:, j]
        sign = "−" if covariance[i, j] < 0 else ""
        print(
            f"| Simplex: {sign}n·cov(θ[{i}], θ[{j}]), in theory {abs(covariance[i, j]):.3g} | "
            f"{with_interval(np.mean, product)} |"
        )
    settled = [result for result in results if result.status == "optimal"]
    low, high = np.array([result.interval(simplex.theta) for result in settled]).transpose(1, 0, 2)
    covered = ((low <= simplex.optimum) & (simplex.optimum <= high))[:, :3]
    print(f"| Simplex: coverage at 95%, in {len(settled)} optimal runs | {covered.mean():.0%} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=300, help="side by side, for each method")
    parser.add_argument("--solo", type=int, default=2, help="runs of DualAveraging itself")
    arguments = parser.parse_args()
    if arguments.runs < 6:
        parser.error("--runs must be at least 6")
    warnings.simplefilter("ignore", isopt.AccuracyWarning)  # the baselines do not settle
    experiment(arguments.runs, arguments.solo)
    theorems(arguments.runs)


if __name__ == "__main__":
    main()
