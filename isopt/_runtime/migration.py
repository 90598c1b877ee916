"""Format 1, which held release 0.1.0's own state, as the portable part of format 2.

The names here are those of that release. None of its classes is needed to read them.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from isopt._evaluation.run import Run
from isopt._inference import checks
from isopt._inference.outcome import Rows
from isopt._projection.metric import Metric
from isopt._runtime import codec, portable
from isopt._runtime.archive import Archive

PINNED = 1e-7  # the relative error at which that release refined a kink no further
WORTHWHILE = 0.1  # of an epoch: it reviewed no fewer new rows


class _Record(dict[str, Any]):
    """An object of that release, as its fields."""

    __getattr__ = dict.__getitem__


def content(archive: Archive) -> dict[str, Any]:
    """The fingerprint, the probe, the rows and that release's state."""

    def visit(node: Any) -> Any:
        match node:
            case list():
                return tuple(map(visit, node))
            case {"array": place}:
                return codec.take(archive.members, *place)
            case {"scalar": place}:
                return codec.take(archive.members, *place)[()]
            case {"float": text}:
                return float(text)
            case {"fields": fields}:
                return _Record({key: visit(item) for key, item in fields.items()})
        return node

    found = {key: visit(archive.header[key]) for key in ("fingerprint", "probe", "rows", "state")}
    return found | {"fingerprint": dict(found["fingerprint"])}


def migrated(run: Run, content: dict[str, Any]) -> dict[str, Any]:
    """The portable part. A textbook method's has no result, since its state gives that."""
    state = content["state"]
    tree = content | {"history": portable.of_trace(state.trace)}
    if "belief" not in state:
        return tree | {"textbook": state}
    return tree | {
        "textbook": None,
        "result": _result(run, state),
        "samplers": state.belief.samplers,
        "limits": _limits(state, content["rows"]),
        "finished": True,  # within those
    }


def _result(run: Run, state: Any) -> dict[str, Any]:
    """What that release reported, as of its last review."""
    belief, verdict, program = state.belief, state.best, run.program
    unbounded = state.search is not None and bool(state.search.unbounded)
    result = {
        "point": belief.point,
        "mu": belief.mu if state.epoch is None else state.epoch.mu.point,
        "theta_rows": vars(Rows.unknown(belief.active, program.theta.equal)),
        "mu_rows": vars(_mu_rows(run, state)),
        "terms": np.full(program.weights.size, np.nan),
        "errors": None,
        "gap": np.inf,
        "unbounded": unbounded,
        "failed_checks": (*belief.faults, checks.UNBOUNDED if unbounded else checks.UNSETTLED),
    }
    if verdict is None or unbounded:
        return result
    result["failed_checks"] = (*belief.faults, *verdict.doubts)
    result |= {key: verdict[key] for key in ("effective_samples", "variance_reduction")}
    if (answer := verdict.estimate) is None:
        return result
    result["theta_rows"] = answer.rows
    return result | {key: answer[key] for key in ("point", "terms", "errors", "gap")}


def _mu_rows(run: Run, state: Any) -> Rows:
    epoch, polyhedron = state.epoch, run.program.mu
    if epoch is None or not epoch.records:
        mu = state.belief.mu if epoch is None else epoch.mu.point
        return Rows.unknown(polyhedron.tight(mu), polyhedron.equal)
    gradient, active = epoch.mu_gradient / len(epoch.records), epoch.mu.active
    pushes = run.mu.minimise(gradient, epoch.mu.point, Metric(**state.belief.mu_metric)).multipliers
    return Rows(active, ~polyhedron.equal & (active != (pushes > 0)), np.where(active, pushes, 0.0))


def _limits(state: Any, rows: int) -> dict[str, Any] | None:
    """Any limits under which that release had no more to do. Its file does not record them."""
    if state.search is not None:
        return {"samples": math.inf, "tol": None} if state.search.unbounded else None
    if state.epoch is not None and not state.reviewed:
        return None
    if state.epoch is None or _pinned(state.verdict):  # the answer is exact
        return {"samples": math.inf, "tol": None}
    trace = state.trace
    review = rows - max(entry.samples for entry in trace.kept if entry.samples < rows)
    more = max(2 * state.epoch.rows, WORTHWHILE * state.verdict.rows)
    return {"samples": rows + review + more, "tol": None}


def _pinned(verdict: Any) -> bool:
    answer = verdict.estimate
    if verdict.doubts or answer is None or not answer.kinked or answer.errors.flat.size:
        return False
    return bool(np.all(np.abs(answer.errors.point) <= PINNED * np.abs(answer.point)))
