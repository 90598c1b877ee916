"""The summary, as text and as HTML, and the plot."""

import io
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import isopt
from isopt._inference.trace import Trace
from isopt._result.result import Result
from isopt._result.tables import number, with_error
from tests.outcomes import Script
from tests.result.test_result import term


@pytest.fixture(autouse=True)
def headless():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def assert_one_screen(result):
    lines = str(result).splitlines()
    assert len(lines) <= 30 and max(map(len, lines)) <= 100


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (3.7190165, 0.0123, "3.719 ± 0.012"),
        (1465.27, 99.7, "1470 ± 100"),
        (-0.0001, 0.5, "0.00 ± 0.50"),
        (1.23456e-9, 2.1e-12, "1.2346e-09 ± 2.1e-12"),
        (0.25, 1e-17, "0.25"),
        (1 / 3, np.nan, "0.333333"),
        (-0.0, 0.0, "0"),
        (np.nan, np.nan, "nan"),
        (-np.inf, 1.0, "-inf"),
    ],
)
def test_digits_match_the_error_bar(value, error, text):
    assert with_error(value, error) == text


def test_printing_loses_little_of_the_error_bar():
    rng = np.random.default_rng(0)
    for _ in range(500):
        value = rng.normal() * 10 ** rng.uniform(-15, 15)
        error = abs(value) * 10 ** rng.uniform(-7, 3)
        assert abs(float(number(value, error)) - value) <= 0.051 * error


def test_it_leads_with_what_binds_in_the_names_of_the_data():
    data = pd.DataFrame(np.eye(3), columns=["Food", "Oil", "Banks"])
    w = cp.Variable(3, name="w")
    script = Script(cp.Minimize(term(w, isopt.Empirical(data))), [w <= 0.5, w >= -1])
    multipliers = np.array([0, 0.123456, 0, 0, 0, 0])
    errors = script.errors(point=[[0.001, 0, 0.001]], multipliers=[multipliers / 100])
    result = script.result([0.123456, 0.5, 0.3], rows={"multipliers": multipliers}, errors=errors)
    lines = [" ".join(line.split()) for line in str(result).splitlines()]
    binding = lines.index("w[Oil] active 0.1235 ± 0.0024 0")
    assert binding < lines.index("w[Food] 0.1235 [0.1215, 0.1254]")
    assert "1 of 3 active" in lines[binding - 1]
    assert repr(result) == str(result)


def test_a_thousand_variables_fit_one_screen():
    rng = np.random.default_rng(0)
    w = cp.Variable(1000, name="w" * 150, nonneg=True)
    point = np.maximum(rng.normal(size=1000), 0)
    matrix = rng.normal(size=(40, 1000))
    script = Script(cp.Minimize(term(w)), [matrix @ w <= matrix @ point])
    result = script.result(point, errors=script.errors(point=[point / 1e4]))
    assert_one_screen(result)
    assert f"{np.sum(point == 0)} of 1,000 active" in str(result)
    assert f"[{point.argmax()}]" in str(result)


def test_a_hundred_constraints_hide_neither_the_undecided_nor_the_samplers():
    variables = [cp.Variable(name=f"x{i}") for i in range(100)]
    tilt = isopt.ExponentialTilt(stats.norm())
    constraints = [*(x >= 0 for x in variables), tilt.mu <= 1.7]
    script = Script(cp.Minimize(term(variables, tilt)), constraints)
    doubt = "The tail is heavy, so raise `samples`. " * 6
    rows = {"undecided": np.arange(100) == 77}
    result = script.result(np.zeros(100), mu=[1.7], rows=rows, failed_checks=(doubt,))
    assert_one_screen(result)
    lines = str(result).splitlines()
    assert any("x77" in line and "undecided" in line for line in lines)
    assert any("1.7" in line and "(sampler)" in line and "active" in line for line in lines)
    assert doubt.strip() in " ".join(str(result).split())


@pytest.mark.parametrize("seed", range(10))
def test_any_mix_of_sizes_fits_one_screen(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([1, 2, 3, 30], rng.integers(1, 30))
    variables = [cp.Variable(int(size), nonneg=True) for size in sizes]
    point = np.maximum(rng.normal(size=sizes.sum()), 0)
    assert_one_screen(Script(cp.Minimize(term(variables))).result(point))


@pytest.mark.parametrize(
    "fields",
    [
        {"errors": None, "gap": np.inf, "terms": np.array([np.nan]), "stopped": True},
        {"gap": np.nan, "variance_reduction": np.inf},
        {"unbounded": True, "failed_checks": ("It falls without limit.",)},
    ],
)
def test_a_run_that_knows_little_still_prints_and_plots(fields):
    result = Script(cp.Minimize(term(cp.Variable(nonneg=True)))).result([0], **fields)
    assert result.status in str(result) and result.status in result._repr_html_()
    result.plot().savefig(io.BytesIO(), dpi=30)


def test_names_stay_text():
    data = pd.DataFrame(np.eye(2), columns=["<i>&", "$^$"])
    w = cp.Variable(2, name="_<b>", nonneg=True)
    script = Script(cp.Minimize(term(w, isopt.Empirical(data))), [w <= 1])
    result = script.result([0, 1], failed_checks=("<script>",))
    page = ElementTree.fromstring(result._repr_html_().replace("<br>", "<br/>"))
    assert not {"b", "i", "script"} & {element.tag for element in page.iter()}
    assert {"_<b>[<i>&]", "_<b>[$^$]"} <= {cell.text for cell in page.iter("td")}
    figure = result.plot()
    figure.savefig(io.BytesIO(), dpi=30)
    assert len(figure.axes[0].get_legend().get_texts()) == 2


def test_the_plot_names_only_a_few_of_many_entries():
    rng = np.random.default_rng(0)
    w, tilt = cp.Variable(200, name="w", nonneg=True), isopt.ExponentialTilt(stats.norm())
    path = np.maximum(rng.normal(size=(20, 200)), 0)
    figure = Script(cp.Minimize(term(w, tilt))).result(path[-1], path=path).plot()
    figure.savefig(io.BytesIO(), dpi=30)
    theta, mu, active = figure.axes
    assert len(theta.get_legend().get_texts()) <= 9 and len(active.get_yticks()) == 1
    assert "sampler" in mu.get_ylabel()


def limited(slacks, active=(), **fields):
    """A limit on each mean shortage, with these slacks, an error of 0.01 and a dual of 2 ± 0.1."""
    size = len(slacks)
    x = isopt.Random(isopt.Copula({f"${j}$": stats.norm() for j in range(size)}, 0.0), name="x")
    w = cp.Variable(size, name="w")
    limits = [isopt.mean(cp.pos(x - w)) <= 1]
    if fields.pop("apart", False):
        limits = [isopt.mean(cp.pos(x[j] - w[j])) <= 1 for j in range(size)]
    script, binds = Script(cp.Minimize(cp.sum(w)), limits), np.isin(range(size), active)
    rows = {"active": binds, "undecided": np.zeros(size, bool), "multipliers": 2.0 * binds}
    errors = script.errors(multipliers=[0.1 * binds], terms=np.zeros((1, size)))
    errors = replace(errors, excess=np.full((1, size), 0.01))
    known = script.result(np.zeros(size), rows=rows, errors=errors, terms=1 - np.array(slacks))
    outcome = replace(known._outcome, **fields)
    latest = replace(outcome.trace.latest, theta=replace(outcome.trace.latest.theta, active=binds))
    return Result(replace(known._snapshot, outcome=replace(outcome, trace=Trace.of(latest))), False)


def lines_of(result):
    return [" ".join(line.split()) for line in str(result).splitlines()]


def test_a_limit_shows_its_state_slack_and_dual():
    lines = lines_of(limited([0.0, 0.5], active=[0], apart=True))
    assert "mean(maximum(x[0] - w[0], 0)) <= 1 active 0.000 ± 0.020 2.00 ± 0.20" in lines
    assert "mean(maximum(x[1] - w[1], 0)) <= 1 inactive 0.500 ± 0.020" in lines


def test_the_entries_of_a_limit_take_the_names_of_the_data():
    lines = lines_of(limited([0.5, 0.0, 0.3], active=[1]))
    at = lines.index("mean(maximum(x - w, 0)) <= 1 1 of 3 active")
    assert lines[at + 1] == "[$1$] active 0.000 ± 0.020 2.00 ± 0.20"
    assert "0 of 2 active least 0.300 ± 0.020" in " ".join(lines_of(limited([0.5, 0.3])))


def test_a_limit_that_cannot_be_met_is_marked():
    result = limited([-0.4, 0.5], active=[0], apart=True, unmet=np.array([True, False]))
    assert "<= 1 unmet -0.400 ± 0.020" in " ".join(lines_of(result))


@pytest.mark.parametrize("apart", [False, True])
def test_many_limits_fit_one_screen_and_hide_none_that_binds_for_one_that_does_not(apart):
    result = limited(np.where(np.arange(40) == 33, 0, 0.5), active=[33], apart=apart)
    assert_one_screen(result)
    assert any("33" in line and " active 0.000" in line for line in lines_of(result))
    figure = result.plot()
    figure.savefig(io.BytesIO(), dpi=30)
    assert sum("dual 2.00 ± 0.20" in axes.get_xlabel() for axes in figure.axes) == 1


def test_the_plot_shows_each_slack_with_its_interval():
    axes = limited([0.5, 0.0], active=[1]).plot().axes[-1]
    bars = [bar for lines in axes.collections for bar in lines.get_segments()]
    expected = [[[1, -0.0196], [1, 0.0196]], [[0, 0.4804], [0, 0.5196]]]
    np.testing.assert_allclose(bars, expected, atol=1e-4)
    assert [label.get_text() for label in axes.get_xticklabels()] == [r"[\$0\$]", r"[\$1\$]"]


def test_only_a_problem_that_need_not_be_convex_calls_its_optimum_local():
    x, t = isopt.Random(stats.norm()), cp.Variable()
    for risk, local in (isopt.quantile, True), (isopt.cvar, False):
        result = Script(cp.Minimize(risk(cp.abs(x - t), 0.9))).result([0, 1])
        assert ("local optimum" in str(result)) == local


def test_an_estimate_prints_and_plots():
    event = isopt.Random(stats.norm()) >= 3
    result = isopt.estimate(isopt.probability(event), samples=20_000, seed=0)
    assert "Estimate 0.001" in " ".join(lines_of(result))
    (axes,) = result.plot().axes
    assert tuple(axes.lines[0].get_xdata()) == result.interval()


def test_the_frame_has_the_labels_of_the_summary():
    data = pd.DataFrame(np.eye(2), columns=["Food", "Oil"])
    w, matrix, t = cp.Variable(2, name="w"), cp.Variable((2, 2), name="M"), cp.Variable(name="t")
    script = Script(cp.Minimize(term([w, matrix, t], isopt.Empirical(data))))
    result = script.result(np.arange(7), errors=script.errors(point=np.ones((1, 7))))
    frame = result.to_frame()
    assert list(frame.columns) == ["value", "low", "high"]
    assert list(frame.index) == [
        "w[Food]",
        "w[Oil]",
        *(f"M[{i}, {j}]" for j in "01" for i in "01"),
        "t",
    ]
    assert all(label in str(result) for label in frame.index)
    assert frame.loc["M[0, 1]", "value"] == result[matrix][0, 1] == 4
    np.testing.assert_allclose(frame, np.arange(7)[:, None] + [0, -1.96, 1.96], atol=1e-3)
    legend = result.plot().axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["w[Food]", "w[Oil]"]


def test_a_notebook_shows_the_plot_once():
    figure = Script(cp.Minimize(term(cp.Variable()))).result([0]).plot()
    assert pyplot.get_fignums() == [figure.number]  # shown when the cell ends
    figure._repr_mimebundle_()
    assert pyplot.get_fignums() == []  # unless it is shown as the cell's value


def test_importing_isopt_leaves_matplotlib_alone():
    code = "import sys, isopt; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
