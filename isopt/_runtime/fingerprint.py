"""What a checkpoint remembers of its run, so that no other run takes it for its own.

A fingerprint maps each part's name to plain values. Numbers are kept and compared with a
tolerance, since another machine rounds differently. Only data that is never computed is hashed.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from isopt._errors import DomainError, InfeasibleStage
from isopt._evaluation.program import Limits, Program
from isopt._evaluation.run import Run
from isopt._evaluation.tails import hinged
from isopt._projection.polyhedron import Polyhedron
from isopt._sampling import sampler as sampling
from isopt._sampling.blocks import Block, Chosen, Law, Table, target
from isopt._sampling.noise import Net
from isopt._types import Array

ROWS = 8  # in the stored batch: enough to tell two laws or two oracles apart
FAR_ROWS, FAR_SCORE = 256, 5.0  # a law alone costs no rows, and is read this finely, this far out
RELATIVE = 1e-9  # far above round-off, and far below any change that a user makes
FLOOR = 1e-14  # of an array's largest entry, for entries that are zero but for round-off

# In the order in which they are blamed: a change in one often changes later ones too.
PARTS = {
    "shapes": "the variables' shapes",
    "parameters": "the Parameter values",
    "constraints": "the constraints",
    "objective": "the objective",
    "tails": "the level of a CVaR, a quantile or a probability",
    "limits": "the limits",
    "confidence": "`confidence`",
    "sources": "the sources",
    "sampler": "the constraints on mu",
    "method": "the method",
    "seed": "the seed",
    "start": "the start",
    "smooth": "the exact part of the objective",
    "smooth_limits": "the exact part of the limits",
    "laws": "the tails of the sources' draws",
    "oracles": "the sources' draws or the oracles' output on a stored batch",
    "excesses": "a loss's values on a stored batch",
}
# A part that a file lacks is not compared, but for these: its release could have no other value.
ABSENT = {"limits": None}


def of_call(
    program: Program,
    identity: Any,
    seed: int,
    starts: tuple[Array, Array],
    parameters: tuple[Array, ...],
    confidence: float | None,
) -> dict[str, Any]:
    """The parts that are known without calling an oracle."""
    exact, terms = program.exact, program.terms
    arguments = tuple(tuple((a.shape, a.columns.start) for a in term.arguments) for term in terms)
    return {
        "shapes": (program.declared, arguments),
        "parameters": tuple(np.array(value, float) for value in parameters),
        "constraints": _polyhedron(program.theta),
        "objective": (
            float(exact.constant),
            exact.linear,
            None if exact.quadratic is None else _sketch(exact.quadratic),
            tuple(
                (float(weight), term.value is None)
                for term, entries in zip(terms, program.term_entries, strict=True)
                for weight in program.weights[entries]
            ),
        ),
        "tails": tuple(t.tail and (t.tail.kind, t.tail.probability, t.tail.closed) for t in terms),
        "limits": program.limits and _limits(program.limits),
        "confidence": confidence if program.limits else None,
        "sources": tuple(
            (tuple(map(_block, stream.blocks)), tuple(term.blocks for term in stream.terms))
            for stream in program.streams
        ),
        "sampler": _polyhedron(program.mu),
        "method": json.dumps(identity, sort_keys=True, default=lambda n: np.asarray(n).tolist()),
        "seed": seed,
        "start": starts,
    }


def of_functions(run: Run, point: Array, mu: Array) -> dict[str, Any]:
    """The parts that are functions, by what they return at a feasible point. It spends rows."""
    exact, limits = run.program.exact, run.program.limits
    parts: dict[str, Any] = {
        "smooth": None if exact.smooth_gradient is None else exact.smooth_gradient(point),
        "smooth_limits": limits and (limits.exact_value(point), _slopes(limits, point)),
    }
    laws = (target(block) for blocks in run.program.blocks for block in blocks)
    parts["laws"] = tuple(_tails(law) for law in laws if isinstance(law, Law))
    oracles: list[Array] = []
    excesses: list[Array] = []
    run.evaluator.spend(ROWS)
    for index, stream in enumerate(run.program.streams):
        net = Net((run.seed, 0, index), ROWS)
        draws = run.evaluator.draw(index, sampling.initial(stream.blocks), mu, net).values
        oracles += draws
        try:
            raw = run.evaluator.raw(index, "both", point, draws, net.key, ())
        except (
            DomainError,
            InfeasibleStage,
        ):  # the method leaves the point, or says why not
            continue
        outputs = list(map(hinged, stream.terms, raw))
        for term, output in zip(stream.terms, outputs, strict=True):
            # A linear program may have many duals, and a pattern's order is the tape's own affair.
            oracles += [] if term.polyhedral or term.pattern else output.gradients
        oracles += [output.values for output in outputs if output.values is not None]
        tails = (out.values for term, out in zip(stream.terms, raw, strict=True) if term.tail)
        excesses += [values for values in tails if values is not None]
    return parts | {"oracles": tuple(map(np.asarray, oracles)), "excesses": tuple(excesses)}


def difference(saved: Mapping[str, Any], present: Mapping[str, Any]) -> str | None:
    """The first part that differs, in words."""
    saved = {**ABSENT, **saved} if saved else saved
    shared = (part for part in PARTS if part in saved and part in present)
    return next((PARTS[part] for part in shared if not _same(saved[part], present[part])), None)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, np.ndarray | float) and isinstance(b, np.ndarray | float):
        if np.shape(a) != np.shape(b):
            return False
        a, b = np.asarray(a, float), np.asarray(b, float)
        floor = FLOOR * np.max(np.abs(a), where=np.isfinite(a), initial=0.0)
        return np.allclose(a, b, rtol=RELATIVE, atol=floor, equal_nan=True)
    whole = str | int | np.integer | None
    return isinstance(a, whole) and isinstance(b, whole) and bool(a == b)


def _tails(law: Law) -> Array:
    """Draws far out, since a plain batch cannot tell laws that differ only in rare events."""
    waves = np.sin(np.outer(np.arange(1.0, FAR_ROWS + 1), 1 + _irregular(law.scores)))
    with np.errstate(all="ignore"):
        return law.from_scores(FAR_SCORE * waves).reshape(FAR_ROWS, -1).sum(axis=0)


def _limits(limits: Limits) -> tuple[Any, ...]:
    return _sketch(limits.weights), limits.constant, _sketch(limits.linear)


def _slopes(limits: Limits, point: Array) -> Array:
    return limits.exact_jacobian(point) @ _irregular(point.size)


def _polyhedron(polyhedron: Polyhedron) -> tuple[Any, ...]:
    return _sketch(polyhedron.A), polyhedron.b, polyhedron.equal


def _block(block: Block) -> tuple[Any, ...]:
    if isinstance(block, Chosen):
        family = block.samplers
        table = _block(family.law) if isinstance(family.law, Table) else None
        # Two families of one law make the same draws at first, but differ in their information.
        information = family.information(family.neutral())
        size = None if information is None else float(np.abs(information).sum())
        return "family", block.shape, block.columns.start, block.columns.stop, table, size
    if isinstance(block, Table):
        digest = hashlib.sha256(np.ascontiguousarray(block.data, "<f8").data).hexdigest()
        weights = block.probabilities
        return "table", block.data.shape, digest, float(weights @ _irregular(weights.size))
    return "law", block.shape


def _sketch(matrix: sparse.csr_array) -> tuple[Array, Array]:
    """A number for each row and each column, which changes whenever one of its entries does."""
    rows, columns = matrix.shape
    return matrix @ _irregular(columns), matrix.T @ _irregular(rows)


def _irregular(size: int) -> Array:
    """Weights in (1, 2) with no simple relation, so that no natural change cancels out."""
    return 1.5 + np.sin(np.arange(1.0, size + 1)) / 2
