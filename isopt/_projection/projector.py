"""The point of a polyhedron that minimises a quadratic, over and over."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from isopt._projection import generation
from isopt._projection.active_set import Candidate, Infeasible, Search
from isopt._projection.box import Box
from isopt._projection.face import Face
from isopt._projection.metric import Metric
from isopt._projection.polyhedron import Polyhedron
from isopt._projection.splitting import Splitting
from isopt._types import Array, Mask

__all__ = ["Face", "Infeasible", "Projection", "Projector"]

# Enough factorisations for a degenerate face and for a caller who alternates two metrics.
FACES = 6
# Two faces give the same point if they agree to this share of its terms.
SAME_POINT = 1e-9

Key = TypeVar("Key")
Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Projection:
    """A minimiser, with linear + P (point - centre) + A' multipliers = 0.

    Attributes:
        active: The tight rows. Equalities always count.
    """

    point: Array
    multipliers: Array
    active: Mask


@dataclass(eq=False)
class _WarmStart:
    """What one projection leaves for the next, over any polyhedron of the same shape."""

    splitting: Splitting = field(default_factory=Splitting)
    last: Candidate | None = None


class Projector:
    """Minimises quadratics over one polyhedron, each from where the last one ended.

    It tries the last face and its neighbours, then the faces that constraint generation and OSQP
    suggest, and then a dual active-set method. The point always comes from a face's KKT system.
    """

    def __init__(self, polyhedron: Polyhedron) -> None:
        self.polyhedron = polyhedron
        self._box = Box.of(polyhedron)
        self._warm = _WarmStart()
        self._extensions: dict[tuple[int, ...], _WarmStart] = {}
        self._faces: dict[tuple[Metric, bytes], Face] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Projector, (self.polyhedron,)

    def reset(self) -> None:
        """Forget earlier projections, and those of the extensions."""
        for warm in self._warm, *self._extensions.values():
            warm.last = None
        self._faces = {}

    def extended(
        self, rows: Array | sparse.csr_array, b: Array, equal: Mask | None = None
    ) -> Projector:
        """A projector with rows @ x <= b at the end, or == b where they are `equal`.

        It starts where the last extension of the same shape ended, and shares its OSQP problem.

        Raises:
            FloatingPointError: If an entry of `rows` is not finite, or one of `b` is NaN.
        """
        projector = Projector(self.polyhedron.extended(rows, b, equal))
        projector._warm = _recall(self._extensions, rows.shape, _WarmStart)
        return projector

    def face(self, active: Mask, metric: Metric) -> Face:
        """The factorised KKT system of the active rows."""
        key = metric, active.tobytes()
        return _recall(self._faces, key, lambda: Face(self.polyhedron, active, metric))

    def minimise(self, linear: Array, centre: Array, metric: Metric) -> Projection:
        """Minimise <linear, x> + (x - centre)' P (x - centre) / 2 over the polyhedron.

        Raises:
            Infeasible: If the polyhedron is empty.
            FloatingPointError: If the data are not finite. A box passes them on instead.
        """
        if self._box is not None and not metric.factor.size:
            return Projection(*self._box.minimise(linear, centre, metric.diagonal))
        if np.count_nonzero(np.isfinite(linear + centre + metric.scale)) < centre.size:
            raise FloatingPointError("the point to project, or its metric, is not finite")

        polyhedron = self.polyhedron
        search = Search(polyhedron, lambda active: self.face(active, metric), linear, centre)
        if polyhedron.impossible.size:
            raise Infeasible(polyhedron.impossible[:1])
        last = self._warm.last
        found = last and search.swap(search.on(last.face.working & polyhedron.simple.needed))
        if found is None or not found.optimal:
            found = search.settle(self._guesses(linear, centre, metric))
        self._warm.last = found

        # At a degenerate point, history decides which rows are working, but not which are tight.
        point, tight = found.point, found.tight & polyhedron.simple.needed
        if tight.tobytes() != found.face.working.tobytes():
            whole = search.on(tight)
            if (np.abs(whole.point - point) <= SAME_POINT * (found.sizes + whole.sizes)).all():
                point = whole.point
        return Projection(polyhedron.clip(point), found.multipliers.copy(), found.tight)

    def _guesses(self, linear: Array, centre: Array, metric: Metric) -> Iterator[Array]:
        polyhedron, last = self.polyhedron, self._warm.last
        if not polyhedron.entries.nnz:
            return
        if generation.is_tall(polyhedron):
            chosen = last.face.working if last else polyhedron.equal
            with np.errstate(all="ignore"):
                y = generation.guess(polyhedron, linear, centre, metric, chosen)
            yield np.nan_to_num(y, posinf=0.0)
        if last is None:
            start = polyhedron.clip(centre), np.zeros(polyhedron.b.size)
        else:
            start = last.point, last.multipliers
        yield from self._warm.splitting.guesses(polyhedron, linear, centre, metric, *start)


def _recall(cache: dict[Key, Value], key: Key, make: Callable[[], Value]) -> Value:
    """Look in a cache that keeps the `FACES` entries that were used last."""
    cache[key] = value = cache.pop(key, None) or make()
    if len(cache) > FACES:
        del cache[next(iter(cache))]
    return value
