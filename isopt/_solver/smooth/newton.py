"""The quadratic model at an epoch's average, and the constrained step that minimises it.

Each net's gradient, moved to the average along the Hessian, is one replicate. What the Hessian
fails to explain, as at a kink, so counts as noise.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from isopt._evaluation.run import Run
from isopt._projection.nearest import nearest
from isopt._projection.projector import Infeasible
from isopt._sampling import weighting
from isopt._solver.smooth.hessian import HessianModel
from isopt._solver.smooth.probes import NIL, rows_about
from isopt._solver.smooth.replications import RISK, Replications
from isopt._types import Array, Mask

FLAT = 1e-7  # curvature below this share of the metric's is none
MISJUDGED = 0.02  # the share of a Newton step by which the curvature may be off, noise aside
RADII = 4.0  # a step of more probe radii than this leaves the region that was measured


class Newton:
    """In the coordinates of `frame` the Hessian is the identity, or the metric where it is flat.

    Attributes:
        noise: Replicates of the mean gradient's error, in the problem's own columns.
        move: The step. `too_far` says that it had to be cut short.
        bent: The radii of it that rest on the curvature, which is `misjudged` by this share.
        pushed: The rows, other than firm ones, that stop it; `decided` ones clearly do.
        curved: An orthonormal basis of the curved directions that those leave free.
        level: The same for the flat ones.
        replicates: Replicates of the step's error, if only the decided rows hold.
        shifts: And of what the errors in the rows' own `sides` add to it.
        decisive: The standard errors beyond which something is not chance.
    """

    def __init__(
        self,
        run: Run,
        found: Replications,
        curvature: HessianModel,
        sides: Array | None = None,
    ) -> None:
        self.curvature, self.centre, self.offsets = curvature, found.centre, found.offsets
        self.found = found.gradients(run)
        self.gradient = self.found.mean(axis=0)
        foretold = self.offsets @ curvature.dual @ curvature.image.T
        self.noise = weighting.replicates(self.found - foretold + found.dither(curvature.jumps))
        self.freedom = 1 / (1 / (len(self.noise) - 1) + 2 / max(curvature.precision, 1.0))
        self.decisive = -special.stdtrit(self.freedom, RISK)

        self.values, vectors = np.linalg.eigh(curvature.hessian)
        self.flat = self.values <= FLAT
        roots = np.sqrt(np.where(self.flat, 1.0, self.values))
        self.turn = vectors / roots
        self.frame, self.image = curvature.basis @ self.turn, curvature.image @ self.turn
        self.rows, self.slack = rows_about(run, self.centre, curvature.firm, self.frame)
        target, replicates = -self.gradient @ self.frame, -self.noise @ self.frame
        self.move, self.pushes = self._nearest(target)
        self.pushed = self.decided = self.pushes > 0
        forces = replicates if sides is None else replicates - self.normal(sides) * ~self.flat
        errors = weighting.norms(np.linalg.pinv(self.rows[self.pushed].T, rcond=NIL) @ forces.T)
        self.decided = self.pushed.copy()
        self.decided[self.pushed] = self.pushes[self.pushed] > self.decisive * errors
        if curvature.misfit is not None:  # in a subspace, a few rows bear the force of very many
            self.decided[: run.stated.program.theta.b.size] = False
        self.curved, self.level = _split(self.rows[self.decided], self.flat)
        self.replicates = self.free(replicates)
        self.shifts = 0 * replicates if sides is None else self.normal(sides)
        self.axes = self.free(curvature.axes.T @ vectors * roots)  # the probes', as rows

        self.length = float(np.linalg.norm(self.radii(self.move)))
        whole = float(np.linalg.norm(curvature.radii(self.turn @ self.move)))  # flat directions too
        self.bent = self.length
        if sides is not None:  # the curvature's error turns a step across the limits along them
            self.bent = max(
                self.length,
                float(np.linalg.norm(curvature.radii(self.turn @ (self.move * ~self.flat)))),
            )
        self.misjudged = np.hypot(
            MISJUDGED, np.sqrt(len(self.axes) / max(curvature.precision, 1.0))
        )
        self.too_far = bool(max(self.length, whole) > RADII)
        if self.too_far:
            self.move = self.move * (RADII / max(self.length, whole))

    @property
    def rise(self) -> float:
        """Of the model above its tangent, over the step."""
        return float(np.sum(self.move[~self.flat] ** 2) / 2)

    def normal(self, excesses: Array) -> Array:
        """The cheapest moves that keep the decided rows tight, if their left sides so rise."""
        ease, rows = np.where(self.flat, FLAT**-0.5, 1.0), self.rows[self.decided]
        lengths = weighting.norms(rows * ease)
        inverse = np.linalg.pinv(rows * ease / lengths[:, None], rcond=NIL)
        return -(excesses[:, self.decided] / lengths) @ inverse.T * ease

    def _nearest(self, target: Array) -> tuple[Array, Array]:
        try:
            return nearest(target, self.rows, self.slack)
        except Infeasible:  # the limits stay unmet, which the checks then see
            return nearest(target, self.rows, np.maximum(self.slack, 0.0))

    def free(self, moves: Array) -> Array:
        """Their part in the free, curved directions."""
        return moves @ self.curved @ self.curved.T

    def radii(self, moves: Array) -> Array:
        """That part along the probes' axes, in units of their lengths."""
        return self.curvature.radii(self.free(moves) @ self.turn.T)


def _split(rows: Array, flat: Mask) -> tuple[Array, Array]:
    """Orthonormal bases of the directions that keep the rows tight: curved ones, and flat ones."""
    free = np.eye(flat.size)
    if len(rows):
        _, values, vectors = np.linalg.svd(rows / weighting.norms(rows)[:, None])
        free = vectors[np.count_nonzero(values > NIL) :].T
    if not flat.any():
        return free, free[:, :0]
    values, vectors = np.linalg.eigh(free[~flat].T @ free[~flat])
    return free @ vectors[:, values > NIL], free @ vectors[:, values <= NIL]
