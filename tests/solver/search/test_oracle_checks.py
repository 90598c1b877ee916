"""Hand-written oracles that are wrong are found out."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt
from tests.solver.small import doubted


def test_a_loss_that_is_concave_is_not_optimal():
    t = cp.Variable()
    cost = isopt.Expectation(lambda t, x: x - t, t, stats.norm(1))
    result = doubted(isopt.Problem(cp.Minimize(cost), [cp.abs(t) <= 10]), "convex", samples=20_000)
    assert result.status == "optimal_inaccurate"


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
