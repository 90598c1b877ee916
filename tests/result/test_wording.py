"""Summaries and messages read as the user wrote the model, and the same in every run."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt
from isopt._autodiff.text import describe
from isopt._result.tables import with_error
from tests.outcomes import Script
from tests.result.test_result import term

w, t = cp.Variable(3, name="w"), cp.Variable(name="t")
EXTREME = "cvar(-random @ w, 0.9999999)"  # a level keeps all of its nines


def lines(result):
    return [" ".join(line.split()) for line in str(result).splitlines()]


@pytest.mark.parametrize(
    ("item", "text"),
    [
        (cp.sum(1 - w) <= 291.1734071287199, "sum(1 - w) <= 291.173"),
        (w + (t + 1), "w + (t + 1)"),
        (w - cp.max(w), "w - max(w)"),
        (cp.sum(cp.Variable((2, 3), name="R"), axis=0), "sum(R, axis=0)"),
        (isopt.cvar(-isopt.Random(stats.norm([0, 0, 0])) @ w, 0.9999999), EXTREME),
    ],
)
def test_an_expression_reads_as_it_was_typed(item, text):
    assert describe(item) == text


def test_an_error_in_a_loss_quotes_it_as_typed():
    x = isopt.Random(stats.norm([0, 0, 0]), name="x")
    with pytest.raises(isopt.ModelError, match="von_neumann_entr") as error:
        isopt.mean(cp.von_neumann_entr(cp.diag(x - t)))
    assert "x - t" in str(error.value) and "Promote" not in str(error.value)


def test_a_limit_that_is_not_convex_names_the_term_at_fault():
    risk = isopt.cvar(isopt.Random(stats.norm(), "x") * t, 0.99)
    with pytest.raises(isopt.ModelError, match=r"not convex.*of `-cvar\(x [*@] t, 0.99\)`"):
        isopt.Problem(cp.Maximize(t), [risk >= 3])


def test_the_summary_says_which_bound_binds():
    v = cp.Variable((2, 2), name="v", bounds=[-1, 2])
    shown = "\n".join(lines(Script(cp.Minimize(term(v))).result([-1, 2, 0, 0])))
    assert "v[0, 0] active (lower)" in shown and "v[1, 0] active (upper)" in shown

    many = cp.Variable(100, name="many", bounds=[0, 1])
    result = Script(cp.Minimize(term(many))).result(np.arange(100) < 30)
    assert "100 of 100 active (70 lower, 30 upper)" in str(result)


def test_no_table_of_constraints_where_none_binds():
    shown = lines(Script(cp.Minimize(term(t)), [t <= 1]).result([0]))
    assert "Binding no constraint" in shown and not any("State" in line for line in shown)


@pytest.mark.parametrize(("sense", "trend"), [(cp.Minimize, "falls"), (cp.Maximize, "rises")])
def test_an_unbounded_run_shows_no_answer(sense, trend):
    gain = isopt.mean(isopt.Random(stats.norm(1)) * t)
    with pytest.warns(isopt.AccuracyWarning, match="unbounded"):
        shown = str(isopt.Problem(sense(gain)).solve(samples=50_000, seed=0))
    assert f"{trend} without limit" in shown and "inf" not in shown and "Variable" not in shown


def test_an_exact_answer_says_so():
    result = Script(cp.Minimize(term(t))).result([0], variance_reduction=np.inf)
    assert "exact, with no sampling error" in str(result)


def test_families_are_numbered_within_their_problem():
    one, other = (isopt.ExponentialTilt(stats.norm()) for _ in range(2))
    assert "tilt.mu 2 (sampler)" in lines(Script(cp.Minimize(term(t, other))).result([0], mu=[2]))
    both = lines(Script(cp.Minimize(term(t, [other, one]))).result([0], mu=[2, 3]))
    assert {"tilt.mu#1 2 (sampler)", "tilt.mu#2 3 (sampler)"} <= set(both)


def test_round_off_is_not_shown_as_an_error_bar():
    assert with_error(2.0, 2.6e-10) == "2"
