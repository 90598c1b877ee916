"""The rows of a polyhedron, gathered into the entries of the user's constraints."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from isopt._autodiff.text import describe
from isopt._compiler.layout import Layout
from isopt._inference.outcome import Rows
from isopt._result.intervals import ROUND_OFF
from isopt._result.snapshot import Snapshot
from isopt._types import Array, Index, Mask

CLEAR = 3.0  # a slack of this many standard errors is beyond the noise


@dataclass(frozen=True, eq=False)
class Report:
    """How a constraint stands at the answer, as arrays in the constraint's shape.

    Attributes:
        state: `"active"`, `"inactive"`, or `"undecided"` where the slack and the dual are both
            within the sampling noise.
        slack: The room that is left, in the constraint's own units.
        slack_error: Its standard error, as an estimate of the true room at the returned decision.
            It is 0 unless the constraint holds a sampled term.
        dual: The dual value, with CVXPY's sign.
        dual_error: Its standard error; NaN where it is not known, as for constraints on a `mu`.
        settled_at: The sample count since which the entry's activity has not changed.

    Examples:
        >>> t = cp.Variable(2, name="t")
        >>> cost = isopt.Expectation(lambda t, x: t - x, t, stats.norm([0, 5]))
        >>> cap = t <= 2
        >>> result = isopt.Problem(cp.Minimize(cost), [cap]).solve(samples=50_000, seed=0)
        >>> report = result.report(cap)
        >>> report.state.tolist(), report.dual.round(1).tolist()
        (['inactive', 'active'], [0.0, 3.0])
    """

    state: NDArray[np.str_]
    slack: Array
    dual: Array
    dual_error: Array
    settled_at: Index
    slack_error: Array


@dataclass(frozen=True, eq=False)
class Standing:
    """One constraint, or one variable's bounds, in one run. Arrays are flat, in Fortran order."""

    snapshot: Snapshot
    on_mu: bool
    owner: cp.Constraint | cp.Variable
    label: str
    shape: tuple[int, ...]
    rows: Index
    entries: Index  # the entry that each of `rows` states
    lifted: bool  # the rows use auxiliary columns

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def equal(self) -> bool:
        """Whether it is an equality, which always binds."""
        return bool(self.layout.polyhedron.equal[self.rows].all())

    @property
    def slack_error(self) -> Array:
        return np.zeros(self.size)

    @property
    def layout(self) -> Layout:
        return self.snapshot.compiled.mu if self.on_mu else self.snapshot.compiled.theta

    @property
    def found(self) -> Rows:
        """The solver's word on every row of the polyhedron."""
        return self.snapshot.outcome.mu_rows if self.on_mu else self.snapshot.outcome.theta_rows

    @cached_property
    def dual(self) -> Array:
        return self._gather(np.add, self.found.multipliers[self.rows], 0.0)

    @cached_property
    def dual_error(self) -> Array:
        errors = self.snapshot.outcome.errors
        if self.on_mu or errors is None:
            return np.full(self.size, np.nan)
        replicates = self._gather(np.add, errors.multipliers[:, self.rows].T, 0.0)
        return np.linalg.norm(replicates, axis=1)

    @cached_property
    def slack(self) -> Array:
        return self._slack_at(self._point)

    @cached_property
    def active(self) -> Mask:
        active = self.active_at(self._point, self.found.active)
        return active | (self.dual > 0) if self.lifted else active

    @cached_property
    def undecided(self) -> Mask:
        """One row that is firmly active decides its entry, whatever the others do."""
        doubtful = self.found.undecided
        undecided = self._any(doubtful) & ~self._any(self.found.active & ~doubtful)
        errors = self.snapshot.outcome.errors
        if self.lifted and undecided.any() and errors is not None and not self.on_mu:
            changes = [self._slack_at(self._point + error) - self.slack for error in errors.point]
            clear = self.slack > CLEAR * np.linalg.norm(changes, axis=0)
            undecided &= self.active | ~clear
        return undecided

    @cached_property
    def state(self) -> NDArray[np.str_]:
        return np.where(self.undecided, "undecided", np.where(self.active, "active", "inactive"))

    @cached_property
    def side(self) -> NDArray[np.str_] | None:
        """For a variable with `bounds`, each entry's nearer one; if they meet, the priced one."""
        if not (isinstance(self.owner, cp.Variable) and self.owner.attributes["bounds"]):
            return None
        polyhedron = self.layout.polyhedron
        signs = polyhedron.A[self.rows].sum(axis=1)
        slacks = (polyhedron.b - polyhedron.A @ self._point)[self.rows]
        below, above = (
            self._gather(np.minimum, np.where(signs == sign, slacks, np.inf), np.inf)
            for sign in (-1, 1)
        )
        push = self._gather(np.add, signs * self.found.multipliers[self.rows], 0.0)
        return np.where(np.where(above == below, push > 0, above < below), "upper", "lower")

    @cached_property
    def settled_at(self) -> Index:
        """An entry is active since the first of its active rows, or slack since the last row."""
        outcome, active = self.snapshot.outcome, self.found.active
        trace = outcome.trace
        latest = trace.latest.mu if self.on_mu else trace.latest.theta
        settled = trace.mu_settled if self.on_mu else trace.theta_settled
        settled = np.where(active == latest.active, settled, outcome.samples)
        since = np.where(active, settled, outcome.samples)
        first = self._gather(np.minimum, since[self.rows], outcome.samples)
        last = self._gather(np.maximum, settled[self.rows], 0)
        return np.where(self._any(active), first, last)

    def active_at(self, point: Array, active_rows: Mask) -> Mask:
        """The entries that are active at a point, given the rows that are."""
        active = self._any(active_rows)
        if not self.lifted:
            return active
        # Auxiliary columns with room to spare can make a row tight while its constraint is not.
        sizes = self.layout.polyhedron.terms(np.abs(point))[self.rows]
        return self._slack_at(point) <= ROUND_OFF * self._gather(np.maximum, sizes, 0.0)

    def shaped(self, flat: NDArray[Any]) -> Any:
        """A copy in the owner's shape, or a NumPy scalar if that has no axes."""
        return flat.reshape(self.shape, order="F").copy()[()]

    def columns(self, entry: int) -> Index:
        """Those that an entry's rows hold."""
        return np.unique(self.layout.polyhedron.A[self.rows[self.entries == entry]].nonzero()[1])

    def save_dual(self) -> None:
        """Write the dual into the user's constraint."""
        if isinstance(self.owner, cp.Constraint):
            self.owner.save_dual_value(self.shaped(self.dual))

    def report(self) -> Report:
        fields = (
            self.state,
            self.slack,
            self.dual,
            self.dual_error,
            self.settled_at,
            self.slack_error,
        )
        return Report(*map(self.shaped, fields))

    @property
    def _point(self) -> Array:
        return self.snapshot.mu if self.on_mu else self.snapshot.theta

    def _slack_at(self, point: Array) -> Array:
        if self.lifted:
            excess = self.snapshot.evaluate(self.owner.expr, point)
            assert excess is not None  # any mean in a row is exact
            sign = 1 if isinstance(self.owner, cp.constraints.NonNeg) else -1
            return sign * np.ravel(excess, order="F") + 0.0
        polyhedron = self.layout.polyhedron
        return self._gather(np.minimum, (polyhedron.b - polyhedron.A @ point)[self.rows], np.inf)

    def _any(self, mask: Mask) -> Mask:
        return self._gather(np.logical_or, mask[self.rows], False)

    def _gather(self, combine: np.ufunc, values: NDArray[Any], empty: float) -> NDArray[Any]:
        """Combine the values of each entry's rows."""
        gathered = np.full((self.size, *values.shape[1:]), empty, dtype=values.dtype)
        with np.errstate(invalid="ignore"):
            combine.at(gathered, self.entries, values)
        return gathered


@dataclass(frozen=True, eq=False)
class LimitStanding(Standing):
    """A limit, `excess <= 0`, whose rows follow those of the polyhedron."""

    excess: cp.Expression

    @property
    def equal(self) -> bool:
        return False

    @property
    def slack_error(self) -> Array:
        errors, compiled = self.snapshot.outcome.errors, self.snapshot.compiled
        own, limits = self.rows - compiled.program.theta.b.size, compiled.program.limits
        if limits is None:
            return np.zeros(self.size)
        if errors is None or errors.excess is None:
            return self._gather(np.add, np.where(limits.sampled[own], np.nan, 0.0), 0.0)
        return self._gather(np.add, np.linalg.norm(errors.excess[:, own], axis=0), 0.0)

    @cached_property
    def slack(self) -> Array:
        return 0.0 - np.ravel(self._value(self.excess), order="F")

    def active_at(self, point: Array, active_rows: Mask) -> Mask:
        return self._any(active_rows)

    def columns(self, entry: int) -> Index:
        return np.zeros(0, np.intp)

    def save_dual(self) -> None:
        if not isinstance(self.owner, cp.SOC):
            return super().save_dual()
        dual, vectors = self.shaped(self.dual), self._value(self.owner.args[1])
        axis = self.owner.axis if vectors.ndim == 2 else None
        norms = np.linalg.norm(vectors, axis=axis, keepdims=True)
        normal = -np.reshape(dual, norms.shape) * vectors / np.where(norms > 0, norms, 1.0)
        for variable, value in zip(self.owner.dual_variables, (dual, normal), strict=True):
            variable.save_value(value)

    def _value(self, expression: cp.Expression) -> Array:
        value = self.snapshot.evaluate(expression)
        assert value is not None  # a limit's terms have value oracles
        return value


class Standings:
    """Those of all the constraints and variables of a run."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, compiled = snapshot, snapshot.compiled
        self._known: dict[int, Standing] = {}
        origins = (*compiled.limits, *compiled.theta.origins), compiled.mu.origins
        for on_mu, o in ((bool(k), o) for k, own in enumerate(origins) for o in own):
            fields = snapshot, on_mu, o.owner, o.label, o.shape, o.rows, o.entries
            self._known[o.owner.id] = (
                Standing(*fields, o.lifted)
                if o.limit is None
                else LimitStanding(*fields, False, o.limit)
            )

    @property
    def all(self) -> list[Standing]:
        return list(self._known.values())

    def of(self, owner: cp.Constraint | cp.Variable) -> Standing:
        if not isinstance(owner, cp.Constraint | cp.Variable):
            raise TypeError(
                "Expected one of the problem's constraints, or a variable for its attribute "
                f"bounds, not an object of type {type(owner).__name__}."
            )
        if owner.id in self._known:
            return self._known[owner.id]
        if isinstance(owner, cp.Variable):
            on_mu, none = self._snapshot.is_mu(owner), np.zeros(0, np.intp)
            return Standing(
                self._snapshot, on_mu, owner, owner.name(), owner.shape, none, none, False
            )
        raise ValueError(
            f"The constraint `{describe(owner)}` is not part of the problem that was solved. "
            "Writing a constraint again makes a new one: keep the object, as in `cap = w <= 0.15`, "
            "and give that same object to both the problem and the result."
        )
