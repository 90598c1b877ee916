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

from isopt._evaluation.program import Program, Term
from isopt._evaluation.run import Run
from isopt._projection.polyhedron import Polyhedron
from isopt._sampling.blocks import Block, Chosen, Table
from isopt._types import Array

RELATIVE = 1e-9  # far above round-off, and far below any change that a user makes
FLOOR = 1e-14  # of an array's largest entry, for entries that are zero but for round-off

# In the order in which they are blamed: a change in one often changes later ones too.
PARTS = {
    "shapes": "the variables' shapes",
    "parameters": "the Parameter values",
    "constraints": "the constraints",
    "objective": "the objective",
    "sources": "the sources",
    "sampler": "the constraints on mu",
    "method": "the method",
    "seed": "the seed",
    "start": "the start",
    "smooth": "the exact part of the objective",
    "oracles": "the sources' draws or the oracles' output on a stored batch",
}


def of_call(
    program: Program,
    identity: Any,
    seed: int,
    starts: tuple[Array, Array],
    parameters: tuple[Array, ...],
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
                (float(weight) / _stated_scale(term), term.value is None)
                for term, entries in zip(terms, program.term_entries, strict=True)
                for weight in program.weights[entries]
            ),
        ),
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
    exact = run.program.exact
    return {
        "smooth": None if exact.smooth_gradient is None else exact.smooth_gradient(point),
        "oracles": tuple(map(np.asarray, run.evaluator.fingerprint(point, mu, run.seed))),
    }


def difference(saved: Mapping[str, Any], present: Mapping[str, Any]) -> str | None:
    """The first part that differs, in words. One that an older file lacks is not compared."""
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


def _stated_scale(term: Term) -> float:
    """A CVaR's term is remembered as the mean of its hinge, with the tail's odds in its weight."""
    return term.tail.probability if term.tail and term.tail.kind == "cvar" else 1.0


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
