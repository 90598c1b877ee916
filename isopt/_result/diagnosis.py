"""Failed checks that only the user's own names can put into words."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from cvxpy.constraints import Inequality

from isopt._autodiff.text import describe, join
from isopt._compiler.layout import Origin
from isopt._compiler.model import Compiled
from isopt._errors import ModelError
from isopt._inference.outcome import Outcome
from isopt._result.snapshot import Snapshot

LISTED = 4  # entries of one limit that a warning gives the values of


def diagnosed(snapshot: Snapshot) -> Snapshot:
    """With a failed check for each limit that cannot be met, and each threshold that is held."""
    found = (*_unmet(snapshot), *_held_thresholds(snapshot))
    if not found:
        return snapshot
    outcome = replace(snapshot.outcome, failed_checks=(*found, *snapshot.outcome.failed_checks))
    return replace(snapshot, outcome=outcome)


def refuse_exact_conflict(compiled: Compiled, outcome: Outcome) -> None:
    """Limits that cannot be met are an error in the model, if no draw has a part in them."""
    limits = compiled.program.limits
    if outcome.unmet is None or limits is None or limits.sampled[outcome.unmet].any():
        return
    names = join(o.label for o in compiled.limits if _at_fault(compiled, outcome, o).any())
    raise ModelError(
        f"The problem is infeasible: {names} cannot hold together with the other constraints. "
        "Loosen or remove one of them."
    )


def _at_fault(compiled: Compiled, outcome: Outcome, origin: Origin) -> np.ndarray:
    assert outcome.unmet is not None
    return outcome.unmet[origin.rows - compiled.program.theta.b.size]


def _unmet(snapshot: Snapshot) -> list[str]:
    compiled, outcome, lines = snapshot.compiled, snapshot.outcome, []
    for origin in compiled.limits if outcome.unmet is not None else ():
        entries = origin.entries[_at_fault(compiled, outcome, origin)][:LISTED]
        if not entries.size:
            continue
        side, extreme, subject = origin.limit, "least", "its excess"
        if isinstance(origin.owner, Inequality):
            low, high = origin.owner.args
            if low.is_constant() or high.is_constant():
                side, extreme = (low, "least") if high.is_constant() else (high, "most")
                subject = f"`{describe(side)}`"
        values = np.broadcast_to(np.asarray(snapshot.evaluate(side)), origin.shape).ravel(order="F")
        shown = ", ".join(f"{values[k]:.6g}" + f" at [{k}]" * (values.size > 1) for k in entries)
        lines.append(f"for `{origin.label}`, the {extreme} that {subject} can reach is {shown}")
    if not lines:
        return []
    together = " together" * (len(lines) > 1)
    return [
        f"The limits cannot be met{together}: {'; '.join(lines)}. The variables hold the decision "
        "that comes nearest. Loosen a limit, or the other constraints."
    ]


def _held_thresholds(snapshot: Snapshot) -> list[str]:
    """A CVaR is the least value over its threshold, so a row that holds that back spoils it."""
    program, rows = snapshot.compiled.program, snapshot.outcome.theta_rows
    count = program.theta.b.size
    binding = (rows.active & ~rows.undecided & (rows.multipliers != 0))[:count]
    held = np.zeros(program.theta.size, bool)
    held[program.theta.entries[np.flatnonzero(binding)].indices] = True
    return [
        f"A constraint binds the threshold of {term.name.removeprefix('tail of ')}. That does not "
        "limit the value at risk: it only makes the reported CVaR larger than the true one. "
        "Remove it, and limit isopt.quantile of the loss instead."
        for term in program.terms
        if term.tail is not None and held[term.tail.thresholds].any()
    ]
