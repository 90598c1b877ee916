"""A guess at the optimal face, from OSQP."""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import osqp
from scipy import sparse

from isopt._projection.metric import DENSE_LIMIT, LOW_RANK, Metric
from isopt._projection.polyhedron import Polyhedron
from isopt._types import Array, Index, Mask

RHO = 0.1  # OSQP's own first step size
# A target this many widths away picks the same face as any farther one, and OSQP can reach it.
FAR = 1e4
# A rough face is usually enough, since exact steps follow. If not, OSQP carries on.
ITERATIONS = 400, 1000, 3000
# Auxiliary columns, which the metric barely weighs, are rarely more than this share of all.
AUXILIARY = 0.8
SETTINGS = {
    "verbose": False,
    "polishing": False,  # The face's own KKT system does this, and prints nothing.
    "scaling": 0,  # The data come scaled, and rescaling would carry round-off between solves.
    "adaptive_rho_interval": 50,  # By iterations, never by the clock.
    "eps_abs": 1e-9,
    "eps_rel": 1e-5,
    "check_dualgap": False,
    "warm_starting": True,
    "rho": RHO,
}
# OSQP saves and restores the process's SIGINT handler, which two threads must not interleave.
_ONE_AT_A_TIME = threading.Lock()


class Splitting:
    """One OSQP problem, set up once and then updated in a fixed pattern.

    It serves any polyhedra of one shape and with the same equalities, and is set up again only
    for an entry that none of them has had.

    It works in coordinates where the metric has about a unit diagonal, and the rows unit length.
    Above `DENSE_LIMIT` columns, extra variables z = factor' x keep the problem sparse.
    """

    def __init__(self) -> None:
        self._solver: Any = None
        self._loaded: tuple[Polyhedron, Metric] | None = None
        self._pattern: Index = np.zeros(0, np.intp)  # places in the matrix, column after column

    def guesses(
        self,
        polyhedron: Polyhedron,
        linear: Array,
        centre: Array,
        metric: Metric,
        x: Array,
        y: Array,
    ) -> Iterator[Array]:
        """Ever better multipliers, zero where a row seems slack, starting from x and y."""
        if self._loaded != (polyhedron, metric):
            self._load(polyhedron, metric)
        padding = np.zeros(self._extra)
        gradient = (linear + metric @ (x - centre)) / self._scale
        slack = (polyhedron.b - polyhedron.matrix.dot(x)) / self._lengths
        excess = np.where(polyhedron.equal, np.abs(slack), -slack).max()
        force = max(np.abs(gradient).max(), excess)
        if not 0 < force < np.inf:
            return

        # The unit of length is how far x may move: to the target, or across the polyhedron.
        width = np.abs(slack[np.isfinite(slack) & ~polyhedron.tight(x)])
        unit = min(force, max(width.max(initial=0.0), excess) or force)
        pull = min(force / unit, FAR)
        slack = np.minimum(slack, 1e20 * unit) / unit
        self._solver.update(
            q=np.concatenate([gradient / force * pull, padding]),
            l=np.concatenate([np.where(polyhedron.equal, slack, -np.inf), padding]),
            u=np.concatenate([slack, padding]),
        )
        self._solver.update_settings(rho=RHO * pull)
        y = np.clip(y * self._lengths, -FAR * force, FAR * force) / force * pull
        self._solver.warm_start(x=np.zeros(x.size + self._extra), y=np.concatenate([y, padding]))
        for iterations in ITERATIONS:
            found = self._solve(iterations)
            y = (found.prim_inf_cert if "infeasible" in found.info.status else found.y)[
                : slack.size
            ]
            yield np.where(y > 1e-9 * np.abs(y).max(), y, 0.0) / self._lengths
            if found.info.iter < iterations:
                return

    def _load(self, polyhedron: Polyhedron, metric: Metric) -> None:
        self._loaded = None  # until the solver holds them, in case of an interrupt
        count, size = polyhedron.A.shape
        self._extra = extra = 0 if size <= DENSE_LIMIT else LOW_RANK
        self._scale = scale = _stiffened(polyhedron, metric.scale)
        diagonal, factor = metric.diagonal / scale**2, metric.factor / scale[:, None]
        rows, columns, values = polyhedron.triplets
        values = values / scale[columns]
        lengths = np.sqrt(np.bincount(rows, values**2, count))
        self._lengths = np.where(lengths > 0, lengths, 1.0)
        height, width = count + extra, size + extra
        places, values = columns * height + rows, values / self._lengths[rows]
        if extra:
            links = np.zeros((size, extra))
            links[:, : factor.shape[1]] = factor[:, :extra]
            weights = np.maximum(np.linalg.norm(links, axis=0), 1.0)
            below = np.arange(count, height)
            linked = (np.arange(size)[:, None] * height + below).ravel()
            places = np.concatenate([places, linked, np.arange(size, width) * height + below])
            values = np.concatenate([values, (links / weights).ravel(), -np.ones(extra)])
            P = np.concatenate([diagonal, weights**2])
        else:
            P = (factor @ factor.T + np.diag(diagonal))[np.tri(size, dtype=bool)]

        slots = self._pattern.searchsorted(places)
        if (slots == self._pattern.size).any() or (self._pattern[slots] != places).any():
            self._solver = None
            self._pattern = np.concatenate([self._pattern, places])
            self._pattern.sort()
            self._pattern = self._pattern[np.diff(self._pattern, prepend=-1) > 0]
            slots = self._pattern.searchsorted(places)
        A = np.zeros(self._pattern.size)
        A[slots] = values
        if self._solver is None:
            self._set_up(P, A, np.concatenate([polyhedron.equal, np.ones(extra, bool)]), width)
        else:
            self._solver.update(Px=P, Ax=A)
        self._loaded = polyhedron, metric

    def _set_up(self, P: Array, A: Array, equal: Mask, width: int) -> None:
        height, steps = equal.size, np.arange(width + 1)
        if self._extra:
            triangle = P, steps[:-1], steps
        else:
            triangle = P, np.tri(width, dtype=bool).nonzero()[1], steps.cumsum()
        matrix = A, self._pattern % height, self._pattern.searchsorted(steps * height)
        solver = osqp.OSQP(algebra="builtin")
        solver.setup(
            sparse.csc_matrix(triangle, (width, width)),
            np.zeros(width),
            sparse.csc_matrix(matrix, (height, width)),
            np.where(equal, 0.0, -np.inf),
            np.zeros(height),
            **SETTINGS,
        )
        self._solver = solver

    def _solve(self, iterations: int) -> Any:
        """Solve with Ctrl-C held back until the end, as OSQP would swallow it."""
        self._solver.update_settings(max_iter=iterations)
        mask = getattr(signal, "pthread_sigmask", lambda how, signals: ())  # not on Windows
        before = mask(signal.SIG_BLOCK, ())
        with _ONE_AT_A_TIME:
            try:
                mask(signal.SIG_BLOCK, (signal.SIGINT,))
                found = self._solver.solve(raise_error=False)
            finally:
                mask(signal.SIG_SETMASK, before)
        if found.info.status_val == osqp.SolverStatus.OSQP_SIGINT:  # caught on another thread
            signal.raise_signal(signal.SIGINT)
        return found


def _stiffened(polyhedron: Polyhedron, scale: Array) -> Array:
    """Raise the scale of the columns that the metric barely weighs, such as auxiliary ones.

    They would dominate every row they are in, and ADMM would crawl.
    """
    rows, columns, _ = polyhedron.triplets
    tied = np.bincount(columns[~polyhedron.simple.simple[rows]]).nonzero()[0]
    if not tied.size:
        return scale
    units, raised = polyhedron.units[tied], scale.copy()
    usual = np.sort(scale[tied] / units)[math.ceil(AUXILIARY * (tied.size - 1))]
    raised[tied] = np.maximum(scale[tied], usual * units)
    return raised
