"""A run in the plain arrays of docs/checkpoints.md, and back.

Every key here is a promise to later releases. When a field is renamed, its key stays.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from isopt._inference.outcome import Errors, Outcome, Rows
from isopt._inference.trace import Entry, Position, Trace
from isopt._sampling import rows as tables
from isopt._sampling.mixture import Component, Mixture
from isopt._sampling.sampler import Sampler
from isopt._solver.dual_averaging import Iterate
from isopt._solver.textbook.path import Path
from isopt._solver.textbook.run import State

Tree = Mapping[str, Any]

# The keys of each flat record. They are its class's fields too, for as long as those are the same.
KEYS: dict[type, str] = {
    Rows: "active undecided multipliers",
    Errors: "freedom point multipliers terms objective flat excess others",
    Outcome: "point mu terms gap unmet unbounded failed_checks "
    "variance_reduction effective_samples",
    Trace: "theta_settled mu_settled count stride",
    Position: "raw averaged active",
    Component: "axes centre spreads rest",
    Mixture: "masses explorer_share",
    tables.Rows: "probabilities order",
    Iterate: "centre pull point active",
    Path: "theta_origin mu_origin widths total open length count",
    State: "steps leaper diverged",
}


def of_outcome(outcome: Outcome) -> dict[str, Any]:
    """The result, the samplers and the history."""
    parts = {
        "theta_rows": outcome.theta_rows,
        "mu_rows": outcome.mu_rows,
        "errors": outcome.errors,
    }
    return {
        "result": _flat(outcome) | {key: part and _flat(part) for key, part in parts.items()},
        "samplers": tuple(map(_of_sampler, outcome.samplers)),
        "history": of_trace(outcome.trace),
    }


def outcome(tree: Tree) -> Outcome:
    result = tree["result"]
    return _made(
        Outcome,
        result,
        theta_rows=_made(Rows, result["theta_rows"]),
        mu_rows=_made(Rows, result["mu_rows"]),
        errors=_made(Errors, result["errors"]),
        samples=tree["rows"],
        samplers=tuple(map(_sampler, tree["samplers"])),
        trace=_trace(tree["history"]),
    )


def of_textbook(state: Any) -> dict[str, Any] | None:
    """The whole state of a textbook method but its history; None for any other method's."""
    if not isinstance(state, State):
        return None
    iterates = {"theta": state.theta, "mu": state.mu, "nu": state.nu}
    path = state.path and _flat(state.path) | {"closed": np.array(state.path.closed)}
    return (
        _flat(state) | {key: _flat(iterate) for key, iterate in iterates.items()} | {"path": path}
    )


def textbook(tree: Tree) -> State:
    own = tree["textbook"]
    iterates = {key: _made(Iterate, own[key]) for key in ("theta", "mu", "nu")}
    path = own["path"] and _made(Path, own["path"], closed=tuple(own["path"]["closed"]))
    return _made(State, own, **iterates, path=path, trace=_trace(tree["history"]))


def of_trace(trace: Any) -> dict[str, Any]:
    """The kept entries and then the latest, along the first axis of each array."""
    entries = (*trace.kept, trace.latest)
    return _flat(trace, Trace) | {
        "rows": np.array([entry.samples for entry in entries], np.int64),
        "theta": _stacked([entry.theta for entry in entries]),
        "mu": _stacked([entry.mu for entry in entries]),
    }


def _stacked(positions: Sequence[Position]) -> dict[str, Any]:
    return {key: np.array([getattr(p, key) for p in positions]) for key in KEYS[Position].split()}


def _trace(tree: Tree) -> Trace:
    theta, mu = (
        map(Position, *(tree[side][key] for key in KEYS[Position].split()))
        for side in ("theta", "mu")
    )
    *kept, latest = map(Entry, tree["rows"].tolist(), theta, mu)
    return _made(Trace, tree, kept=tuple(kept), latest=latest)


def _of_sampler(sampler: Sampler) -> dict[str, Any]:
    mixture = sampler.mixture
    return {
        "mixture": mixture
        and _flat(mixture)
        | {
            "modes": tuple(map(_flat, mixture.modes)),
            "explorer": mixture.explorer and _flat(mixture.explorer),
        },
        "tables": tuple(map(_flat, sampler.tables)),
        "landmarks": sampler.landmarks,
    }


def _sampler(tree: Tree) -> Sampler:
    if mixture := tree["mixture"]:
        modes = tuple(_made(Component, mode) for mode in mixture["modes"])
        explorer = _made(Component, mixture["explorer"])
        mixture = _made(Mixture, mixture, modes=modes, explorer=explorer)
    rows = tuple(_made(tables.Rows, table) for table in tree["tables"])
    return Sampler(mixture, rows, tuple(tree["landmarks"]))


def _flat(record: Any, kind: type | None = None) -> dict[str, Any]:
    return {key: getattr(record, key) for key in KEYS[kind or type(record)].split()}


def _made(kind: type, tree: Tree | None, **parts: Any) -> Any:
    """A key that an earlier release did not write takes its default."""
    if tree is None:
        return None
    return kind(**{key: tree[key] for key in KEYS[kind].split() if key in tree}, **parts)
