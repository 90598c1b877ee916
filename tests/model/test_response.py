"""The user's own simulator, and the errors of `probability` and `quantile`."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt
from isopt import Response, probability, quantile

LOAD = stats.norm([3.0, 4.0], [0.3, 0.4])  # their sum has a mean of 7 and a spread of 0.5
x = isopt.Random(LOAD, "x")


class Stress:
    """It counts the rows that it is asked for."""

    __name__ = "stress"

    def __init__(self):
        self.rows = []

    def __call__(self, area, load):
        self.rows.append(len(load))
        return load.sum(axis=1) / area


def slope(area, load):
    return -load.sum(axis=1) / area**2


def fails(value, grad=None):
    area = cp.Variable(name="area", bounds=[1, 50])
    area.value = 10.0
    return area, probability(Response(value, x, area, grad) >= 1)


@pytest.mark.parametrize("grad", [None, slope])
def test_an_estimate_takes_one_row_a_draw_and_counts_them_all(grad, tmp_path):
    stress = Stress()
    result = isopt.estimate(
        fails(stress, grad)[1], samples=10_000, seed=0, checkpoint=tmp_path / "a"
    )
    assert result.value == pytest.approx(stats.norm.sf(6), rel=0.02)
    assert 8000 < result.samples == sum(stress.rows) <= 10_000


@pytest.mark.parametrize("grad", [None, slope])
def test_a_solve_sizes_it_within_the_budget(grad):
    area, stress = cp.Variable(bounds=[1, 50]), Stress()
    cost = area + 49 * isopt.mean(cp.pos(Response(stress, x, area, grad)))
    result = isopt.Problem(cp.Minimize(cost)).solve(samples=20_000, seed=0)
    assert result.status == "optimal"
    assert area.value == pytest.approx(7**1.5, rel=1e-3)
    assert result.samples == sum(stress.rows) <= 20_000


@pytest.mark.parametrize("grad", [None, slope])
def test_a_solve_meets_a_limit_on_its_probability(grad):
    area, chance = fails(stress := Stress(), grad)
    result = isopt.Problem(cp.Minimize(area), [chance <= 1e-6]).solve(samples=100_000, seed=0)
    assert area.value == pytest.approx(7 + stats.norm.isf(1e-6) / 2, rel=1e-3)
    assert result.samples == sum(stress.rows) <= 100_000


def test_terms_that_hold_one_response_share_its_calls():
    area, stress = cp.Variable(value=2.0), Stress()
    response = Response(stress, x, area)
    result = isopt.estimate(quantile(response, 0.99) - isopt.mean(response), samples=5000, seed=0)
    assert result.value == pytest.approx(stats.norm.ppf(0.99) / 4, rel=0.01)
    assert result.samples == sum(stress.rows)


def test_one_draw_a_call_gives_the_same_answer():
    whole = Response(lambda load: load.sum(axis=1), x)
    single = Response(lambda load: load.sum(), x, batched=False)
    values = [
        isopt.estimate(probability(r >= 9), samples=3000, seed=0).value for r in (whole, single)
    ]
    assert values[0] == values[1]


@pytest.mark.filterwarnings("ignore::isopt.AccuracyWarning")
@pytest.mark.parametrize("solves", [False, True])
def test_neither_an_executor_nor_a_stop_changes_the_answer(solves, tmp_path):
    def run(**keywords):
        area, chance = fails(stress := Stress())
        keywords |= {"samples": 20_000, "seed": 3}
        if solves:
            return isopt.Problem(cp.Minimize(area), [chance <= 1e-4]).solve(**keywords), stress
        return isopt.estimate(chance, **keywords), stress

    whole, path = run()[0], tmp_path / "run.npz"
    with ThreadPoolExecutor(2) as pool:
        assert run(executor=pool)[0].value == whole.value
    assert run(checkpoint=path, callback=lambda r: r.samples > 10_000)[0].status == "user_limit"
    resumed, stress = run(checkpoint=path)
    assert (resumed.value, resumed.interval()) == (whole.value, whole.interval())
    assert sum(stress.rows) < 10_000


def test_a_checkpoint_is_not_resumed_at_another_decision(tmp_path):
    area, chance = fails(Stress())
    isopt.estimate(chance, samples=3000, seed=0, checkpoint=tmp_path / "run.npz")
    area.value = 9.0
    with pytest.raises(isopt.ModelError, match="another run"):
        isopt.estimate(chance, samples=3000, seed=0, checkpoint=tmp_path / "run.npz")


FAULTS = {
    "ZeroDivisionError": lambda area, load: 1 / 0,
    "not finite": lambda area, load: np.where(load[:, 0] > 3.5, np.nan, 0.0),
    "has shape": lambda area, load: load,
    "real numbers": lambda area, load: None,
}


@pytest.mark.parametrize("message", FAULTS)
def test_its_faults_are_oracle_errors(message):
    area, chance = fails(FAULTS[message])
    problem = isopt.Problem(cp.Minimize(area), [chance <= 0.01])
    for run in lambda: isopt.estimate(chance, seed=0), lambda: problem.solve(seed=0):
        with pytest.raises(isopt.OracleError, match=message) as caught:
            run()
        assert 1 <= caught.value.point[area] <= 50
        assert caught.value.draw.shape[-1] == 2
        assert caught.value.result.status == "user_limit"


def test_a_fault_in_its_gradient_is_one_too():
    area, chance = fails(Stress(), lambda area, load: load)
    with pytest.raises(isopt.OracleError, match="gradient of stress.* has shape"):
        isopt.Problem(cp.Minimize(area), [chance <= 0.01]).solve(seed=0)


t = cp.Variable(name="t")
REFUSED = {
    "must be an isopt.Random, not rv_": lambda: Response(np.sum, LOAD),
    "The order is Response": lambda: Response(slope, x, slope),
    "not a cp.Variable": lambda: Response(slope, x, 2 * t),
    r"is called as value\(x\)": lambda: Response(slope, x),
    "`grad` must be a function": lambda: Response(slope, x, t, 1.0),
    "takes an `rng`": lambda: Response(lambda load, rng: load, x),
    "`curvature` must be": lambda: Response(slope, x, t, curvature="flat"),
    "cannot evaluate": lambda: cp.Problem(
        cp.Minimize(Response(slope, x, t))
    ).objective.canonicalize(),
    "empty list": lambda: probability([]),
    "is an equality": lambda: probability(x[0] == 1),
    "or a list of them, not bool": lambda: probability(True),
    "or a list of them, not Random": lambda: probability(x),
    "Nothing in .* is random": lambda: probability(t >= 1),
    "holds an expectation": lambda: probability(x[0] >= isopt.mean(cp.abs(x[1]))),
    "has shape": lambda: quantile(x, 0.9),
    "strictly between 0 and 1, not at 99": lambda: quantile(x[0], 99),
    "rounds to 1": lambda: quantile(x[0], 1 - 1e-20),
    "must be a number or a scalar": lambda: quantile(x[0], t),
    "takes a CVXPY expression": lambda: quantile(LOAD, 0.9),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(isopt.ModelError, match=message):
        REFUSED[message]()
