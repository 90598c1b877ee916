"""The quadratic model at an epoch's average, and the constrained step that minimises it.

Each net's gradient, moved to the average along the Hessian, is one replicate. What the Hessian
fails to explain, as at a kink, so counts as noise.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from isopt._evaluation.run import Run
from isopt._projection.nearest import nearest
from isopt._sampling import weighting
from isopt._solver.smooth.epoch import NETS, Epoch, gradients
from isopt._solver.smooth.hessian import HessianModel
from isopt._solver.smooth.probes import NIL, limits
from isopt._types import Array, Mask

RISK = 1e-4  # of deciding a row wrongly, or of taking noise for a kink or for a slope
FLAT = 1e-7  # curvature below this share of the metric's is none
RADII = 4.0  # a step of more probe radii than this leaves the region that was measured


class Newton:
    """In the coordinates of `frame` the Hessian is the identity, or the metric where it is flat.

    Attributes:
        noise: Replicates of the mean gradient's error, in the problem's own columns.
        move: The step. `too_far` says that it had to be cut short.
        pushed: The rows, other than firm ones, that stop it; `decided` ones clearly do.
        curved: An orthonormal basis of the curved directions that those leave free.
        level: The same for the flat ones.
        shakes: Replicates of the step's error, if only the decided rows hold.
        decisive: The standard errors beyond which something is not chance.
    """

    def __init__(self, run: Run, epoch: Epoch, curvature: HessianModel) -> None:
        self.curvature, self.centre = curvature, epoch.average
        self.offsets = np.repeat([r.point - self.centre for r in epoch.records], NETS, axis=0)
        self.found = np.vstack([gradients(run, record) for record in epoch.records])
        self.gradient = self.found.mean(axis=0)
        foretold = self.offsets @ curvature.dual @ curvature.image.T
        self.noise = weighting.replicates(self.found - foretold)
        self.freedom = 1 / (1 / (len(self.noise) - 1) + 2 / max(curvature.precision, 1.0))
        self.decisive = -special.stdtrit(self.freedom, RISK)

        self.values, vectors = np.linalg.eigh(curvature.hessian)
        self.flat = self.values <= FLAT
        roots = np.sqrt(np.where(self.flat, 1.0, self.values))
        self.turn = vectors / roots
        self.frame, self.image = curvature.basis @ self.turn, curvature.image @ self.turn
        self.rows, self.slack = limits(run, self.centre, curvature.firm, self.frame)
        self.move, pushes = nearest(-self.gradient @ self.frame, self.rows, self.slack)

        shakes = -self.noise @ self.frame
        self.pushed = pushes > 0
        errors = weighting.norms(np.linalg.pinv(self.rows[self.pushed].T, rcond=NIL) @ shakes.T)
        self.decided = self.pushed.copy()
        self.decided[self.pushed] = pushes[self.pushed] > self.decisive * errors
        self.curved, self.level = _split(self.rows[self.decided], self.flat)
        self.shakes = self.free(shakes)
        self.axes = self.free(curvature.axes.T @ vectors * roots)  # the probes', as rows

        self.length = float(np.linalg.norm(self.radii(self.move)))
        self.too_far = self.length > RADII
        if self.too_far:
            self.move = self.move * (RADII / self.length)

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
