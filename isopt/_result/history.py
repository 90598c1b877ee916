"""A run's path, by variable and by constraint."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from isopt._inference.trace import Position
from isopt._result.report import Standings
from isopt._result.snapshot import Snapshot, unflatten
from isopt._types import Array, Index, Mask


class History:
    """Thinned traces of a run, of bounded size, with one row for each entry of `samples`.

    Examples:
        >>> t = cp.Variable(2, name="t")
        >>> cost = isopt.Expectation(lambda t, x: t - x, t, stats.norm([0, 5]))
        >>> cap = t <= 2
        >>> history = isopt.Problem(cp.Minimize(cost), [cap]).solve(samples=50_000, seed=0).history
        >>> history.averaged(t).shape == (len(history.samples), 2)
        True
        >>> history.active(cap)[-1].tolist()
        [False, True]
    """

    def __init__(self, snapshot: Snapshot, standings: Standings) -> None:
        self._snapshot = snapshot
        self._standings = standings
        self._entries = snapshot.outcome.trace.entries

    @property
    def samples(self) -> Index:
        """The sample count at each recorded step, in rising order."""
        return np.array([entry.samples for entry in self._entries], dtype=np.intp)

    def raw(self, variable: cp.Variable) -> Array:
        """The iterates of a variable or a `mu`, with shape `(len(samples), *variable.shape)`."""
        return self._path(variable, "raw")

    def averaged(self, variable: cp.Variable) -> Array:
        """The running averages of those iterates, in the same shape."""
        return self._path(variable, "averaged")

    def active(self, constraint: cp.Constraint | cp.Variable) -> Mask:
        """The entries of a constraint, or of a variable's bounds, that bind each raw iterate."""
        standing = self._standings.of(constraint)
        positions = self._positions(standing.on_mu)
        return np.array([standing.shaped(standing.active_at(p.raw, p.active)) for p in positions])

    def __repr__(self) -> str:
        return f"<History of {self._entries[-1].samples:,} samples, length {len(self._entries)}>"

    def _positions(self, on_mu: bool) -> list[Position]:
        return [entry.mu if on_mu else entry.theta for entry in self._entries]

    def _path(self, variable: cp.Variable, field: str) -> NDArray[Any]:
        if not isinstance(variable, cp.Variable):
            raise TypeError(
                "The history is kept for whole variables and for each family's `mu`, not for an "
                f"object of type {type(variable).__name__}. Ask for the variable, then index."
            )
        on_mu, compiled = self._snapshot.is_mu(variable), self._snapshot.compiled
        layout = compiled.mu if on_mu else compiled.theta
        points = (getattr(position, field) for position in self._positions(on_mu))
        return np.array([unflatten(layout, point, variable) for point in points])
