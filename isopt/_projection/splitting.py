"""A guess at the optimal face, from OSQP."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import osqp
from scipy import sparse

from isopt._projection.metric import DENSE_LIMIT, LOW_RANK, Metric
from isopt._projection.polyhedron import Polyhedron
from isopt._types import Array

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
    """One OSQP problem for a polyhedron, set up once and then updated in a fixed pattern.

    It works in coordinates where the metric has about a unit diagonal, and the rows unit length.
    Above `DENSE_LIMIT` columns, extra variables z = factor' x keep the problem sparse.
    """

    def __init__(self, polyhedron: Polyhedron) -> None:
        self._polyhedron = polyhedron
        self._solver: Any = None
        self._metric: Metric | None = None
        size = polyhedron.size
        self._extra = extra = 0 if size <= DENSE_LIMIT else LOW_RANK
        general = np.flatnonzero(~polyhedron.simple.simple)
        self._tied = np.unique(polyhedron.entries[general].indices)
        links = [np.ones((extra, size)), sparse.eye_array(extra)]
        self._A = sparse.csc_matrix(sparse.block_array([[polyhedron.entries, None], links]))
        self._A.sort_indices()
        self._columns = np.repeat(np.arange(size + extra), np.diff(self._A.indptr))
        self._own = self._A.indices < polyhedron.b.size
        self._values = self._A.data[self._own]
        pattern = sparse.eye_array(size + extra) if extra else np.triu(np.ones((size, size)))
        self._P = sparse.csc_matrix(pattern)

    def guesses(
        self, linear: Array, centre: Array, metric: Metric, x: Array, y: Array
    ) -> Iterator[Array]:
        """Ever better multipliers, zero where a row seems slack, starting from x and y."""
        polyhedron, padding = self._polyhedron, np.zeros(self._extra)
        if metric is not self._metric:
            self._load(metric)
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

    def _load(self, metric: Metric) -> None:
        self._metric = None  # until the solver holds it, in case of an interrupt
        size = self._polyhedron.size
        self._scale = scale = self._stiffened(metric.scale)
        diagonal, factor = metric.diagonal / scale**2, metric.factor / scale[:, None]
        rows, columns = self._A.indices[self._own], self._columns[self._own]
        values = self._values / scale[columns]
        lengths = np.sqrt(np.bincount(rows, values**2, self._polyhedron.b.size))
        self._lengths = np.where(lengths > 0, lengths, 1.0)
        A = np.empty(self._A.nnz)
        A[self._own] = values / self._lengths[rows]
        if self._extra:
            links = np.zeros((size, self._extra))
            links[:, : factor.shape[1]] = factor[:, : self._extra]
            weights = np.maximum(np.linalg.norm(links, axis=0), 1.0)
            A[~self._own] = np.concatenate([(links / weights).ravel(), -np.ones(self._extra)])
            P = np.concatenate([diagonal, weights**2])
        else:
            P = (factor @ factor.T + np.diag(diagonal))[np.tri(size, dtype=bool)]

        if self._solver is None:
            self._P.data, self._A.data = P, A
            upper = np.zeros(self._A.shape[0])
            equal = np.concatenate([self._polyhedron.equal, np.ones(self._extra, bool)])
            lower, q = np.where(equal, 0.0, -np.inf), np.zeros(size + self._extra)
            solver = osqp.OSQP(algebra="builtin")
            solver.setup(self._P, q, self._A, lower, upper, **SETTINGS)
            self._solver = solver
        else:
            self._solver.update(Px=P, Ax=A)
        self._metric = metric

    def _stiffened(self, scale: Array) -> Array:
        """Raise the scale of the columns that the metric barely weighs, such as auxiliary ones.

        They would dominate every row they are in, and ADMM would crawl.
        """
        if not self._tied.size:
            return scale
        units, raised = self._polyhedron.units[self._tied], scale.copy()
        usual = np.quantile(scale[self._tied] / units, AUXILIARY, method="higher")
        raised[self._tied] = np.maximum(scale[self._tied], usual * units)
        return raised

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
