"""What a result says of itself on one screen: how it ended, what binds, and the variables."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from isopt._result import intervals, limits, names
from isopt._result.limits import LEVEL
from isopt._result.report import LimitStanding, Standing, Standings
from isopt._result.snapshot import Snapshot, unflatten
from isopt._result.tables import Line, Page, Table, number, rough, share, span, with_error, wrap

LINES = 23  # for the rows of two tables; with the facts and the headings, that makes 30
FEWEST_LINES = 10  # that long warnings leave to the tables
MU_ENTRIES = 3  # a longer mu is told by its range: it is a means, not the answer
LISTED = 6  # names on the line that stands for the remaining entries of a constraint


def summarise(snapshot: Snapshot, standings: Standings, status: str) -> Page:
    compiled, failed_checks = snapshot.compiled, snapshot.outcome.failed_checks
    facts = _facts(snapshot, status)
    if snapshot.outcome.unbounded or not snapshot.decides:  # there is no answer to tabulate
        return Page(facts, [], failed_checks)
    limited = limits.gather(standings)
    rows = [s for s in standings.all if not isinstance(s, LimitStanding)]
    binding = [s for s in rows if _shown(s).size]
    binding.sort(key=lambda s: (s.on_mu, not s.undecided.any()))
    slack = len(rows) - len(binding)
    variables = [*compiled.theta.variables, *compiled.mu.variables]

    taken = len(wrap(failed_checks)) + bool(failed_checks) + 2 * bool(limited)
    wanted = [
        sum(limit.lines for limit in limited),
        sum(map(_constraint_lines, binding)) + bool(slack),
        sum(_variable_lines(snapshot, v) for v in variables),
    ]
    for_limits, for_constraints, for_variables = share(wanted, max(LINES - taken, FEWEST_LINES))
    tables = [limits.table(limited, for_limits)] if limited else []
    if binding:
        tables.append(_constraints(binding, slack, for_constraints))
    elif slack:
        others = any(limit.binding.size for limit in limited)
        facts.append(("Binding", "limits alone" if others else "no constraint"))
    tables.append(_variables(snapshot, variables, for_variables))
    return Page(facts, tables, failed_checks)


def _facts(snapshot: Snapshot, status: str) -> list[tuple[str, str]]:
    outcome, value = snapshot.outcome, snapshot.objective
    if outcome.unbounded:
        trend = "falls" if snapshot.compiled.sign > 0 else "rises"
        objective = f"{trend} without limit, on the draws that were tried"
        return [("Status", status), ("Objective", objective), ("Samples", f"{outcome.samples:,}")]
    if value is None:
        objective = "not estimated (no value oracle)"
    elif outcome.unmet is not None:
        objective = "none; the variables come as near to the limits as any can"
    elif np.isnan(value):
        objective = "not estimated"
    else:
        objective, ends = _estimate(value, *intervals.objective_interval(snapshot, LEVEL))
        objective += f", {LEVEL:.0%} interval {ends}"
    if snapshot.decides and outcome.unmet is None:
        objective += (
            f"; gap ≤ {rough(outcome.gap)}" if np.isfinite(outcome.gap) else "; gap not known"
        )
    samples = [f"{outcome.samples:,}"]
    if np.isfinite(outcome.effective_samples):
        samples.append(f"{rough(outcome.effective_samples)} effective")
    if np.isfinite(outcome.variance_reduction):
        samples.append(f"variance reduction {rough(outcome.variance_reduction)}×")
    elif outcome.variance_reduction == np.inf:
        samples.append("exact, with no sampling error")
    program = snapshot.compiled.program
    if program.chance and status.startswith("optimal") and snapshot.decides:
        status += " (a local optimum: probabilities and quantiles need not be convex)"
    return [
        ("Status", status),
        ("Objective" if snapshot.decides else "Estimate", objective),
        ("Samples", "; ".join(samples)),
    ]


def _constraints(binding: list[Standing], slack: int, budget: int) -> Table:
    """The constraints that bind. If not all fit, those on mu and the undecided ones stay."""
    room = budget - bool(slack or len(binding) > budget)
    kept = sorted(binding, key=lambda s: not (s.on_mu or s.undecided.any()))[:room]
    shown, hidden = [s for s in binding if s in kept], [s for s in binding if s not in kept]
    lines = []
    for standing, count in zip(
        shown, share([_constraint_lines(s) for s in shown], room), strict=True
    ):
        lines += _constraint(standing, count)
    remarks = []
    if hidden:
        undecided = sum(s.undecided.any() for s in hidden)
        remarks.append(f"… {len(hidden):,} more binding")
        remarks[0] += f", {undecided:,} of them undecided" * bool(undecided)
    if slack:
        others = f"{slack:,} other constraints are" if slack > 1 else "1 other constraint is"
        remarks.append(f"{others} inactive")
    if remarks:
        lines.append(Line(("; ".join(remarks),)))
    return Table(("Constraint", "State", f"Dual ({LEVEL:.0%})", "Since sample"), lines)


def _constraint(standing: Standing, budget: int) -> list[Line]:
    """A heading, then as many of the binding entries as fit."""
    factor = intervals.quantile(standing.snapshot.outcome.errors, LEVEL)

    def cells(entry: int) -> tuple[str, str, str]:
        dual = standing.dual[entry]
        shown = "" if np.isnan(dual) else with_error(dual, factor * standing.dual_error[entry])
        side = "" if standing.side is None else f" ({standing.side[entry]})"
        return f"{standing.state[entry]}{side}", shown, f"{standing.settled_at[entry]:,}"

    label = standing.label + " (sampler)" * standing.on_mu
    if standing.size == 1:
        return [Line((label, *cells(0)))]
    active, undecided = (np.count_nonzero(standing.state == s) for s in ("active", "undecided"))
    state = f"{active:,} of {standing.size:,} active"
    entries = _shown(standing)
    if standing.side is not None and active and entries.size >= budget:  # not all get a line
        sides = np.unique_counts(standing.side[standing.state == "active"])
        state += f" ({', '.join(f'{count:,} {side}' for side, count in zip(*sides, strict=True))})"
    state += f", {undecided:,} undecided" * bool(undecided)
    if budget == 1:
        duals = standing.dual[entries]
        prices = "" if np.isnan(duals).any() else span(rough(duals.min()), rough(duals.max()))
        return [Line((label, state, prices, f"{standing.settled_at[entries].max():,}"))]
    fitting = entries.size if entries.size < budget else budget - 2
    lines = [Line((label, state, "", ""))]
    for entry in np.sort(entries[:fitting]):
        lines.append(Line((names.constraint_entry(standing, entry), *cells(entry)), indented=True))
    if (rest := entries[fitting:]).size:
        listed = ", ".join(names.constraint_entry(standing, e) for e in np.sort(rest[:LISTED]))
        more = f" and {rest.size - LISTED:,} more" * (rest.size > LISTED)
        lines.append(Line(("also " * bool(fitting) + listed + more,), indented=True))
    return lines


def _shown(standing: Standing) -> np.ndarray:
    """The entries that bind or may: the undecided first, then by the size of their duals."""
    order = np.lexsort((-np.abs(standing.dual), ~standing.undecided))
    return order[(standing.active | standing.undecided)[order]]


def _constraint_lines(standing: Standing) -> int:
    return 1 if standing.size == 1 else 1 + _shown(standing).size


def _variable_lines(snapshot: Snapshot, variable: cp.Variable) -> int:
    return 1 if snapshot.is_mu(variable) and variable.size > MU_ENTRIES else variable.size


def _variables(snapshot: Snapshot, variables: list[cp.Variable], budget: int) -> Table:
    shown = variables if len(variables) <= budget else variables[: budget - 1]
    hidden = len(variables) - len(shown)
    counts = share([_variable_lines(snapshot, v) for v in shown], budget - bool(hidden))
    lines = []
    for variable, count in zip(shown, counts, strict=True):
        lines += _variable(snapshot, variable, count)
    if hidden:
        lines.append(Line((f"… {hidden:,} more variables",)))
    return Table(("Variable", "Value", f"{LEVEL:.0%} interval"), lines)


def _variable(snapshot: Snapshot, variable: cp.Variable, budget: int) -> list[Line]:
    """All of its entries, or the largest and the range of the rest."""
    on_mu, compiled = snapshot.is_mu(variable), snapshot.compiled
    layout, flat = (compiled.mu, snapshot.mu) if on_mu else (compiled.theta, snapshot.theta)
    values = unflatten(layout, flat, variable).ravel(order="F")
    order = np.argsort(-np.abs(values), kind="stable")
    fitting = values.size if values.size <= budget else min(budget - 1, np.count_nonzero(values))
    entries, rest = np.sort(order[:fitting]), values[order[fitting:]]
    if on_mu:
        estimates = [(f"{values[entry] + 0.0:.3g}", "(sampler)") for entry in entries]
    else:
        columns = (layout.columns[variable.id].start + entries).tolist()
        ends = intervals.interval(snapshot, intervals.Form.of_columns(snapshot, columns), LEVEL)
        estimates = list(map(_estimate, values[entries], *ends))
    lines = [
        Line((names.variable_entry(snapshot, variable, entry), *estimate))
        for entry, estimate in zip(entries, estimates, strict=True)
    ]
    if rest.size:
        spread = span(f"{rest.min() + 0.0:.3g}", f"{rest.max() + 0.0:.3g}")
        name = names.variable_name(snapshot, variable) + " (sampler)" * on_mu
        subject = f"… {rest.size:,} more of {name}" if fitting else f"{name}, {rest.size:,} entries"
        lines.append(Line((f"{subject}: {spread}",)))
    return lines


def _estimate(value: float, low: float, high: float) -> tuple[str, str]:
    """A value and its interval, to the digits that the interval supports."""
    if np.isnan(low) or np.isnan(high):
        return number(value), "not known"
    half = (high - low) / 2
    return number(value, half), f"[{number(low, half)}, {number(high, half)}]"
