"""Confidence intervals for what is affine in the variables and the expectations."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import cvxpy as cp
import numpy as np
from scipy import sparse, stats

from isopt._autodiff.text import describe
from isopt._compiler.affine import affine_map
from isopt._errors import ModelError
from isopt._inference.outcome import Errors
from isopt._model.expectation import Expectation
from isopt._projection.polyhedron import Polyhedron
from isopt._result.snapshot import Snapshot, unknowns
from isopt._types import Array, Mask

ROUND_OFF = 1e-9  # a relative size below which a sum is taken to have cancelled
ASKEW = 1e-6  # and the same for a sum along a flat direction, which is itself measured
MOST_RANGES = 100  # a feasible range costs two linear programs; beyond this, bounds alone serve


@dataclass(frozen=True, eq=False)
class Form:
    """theta @ point + terms @ expectations + offset, with one row for each entry."""

    theta: sparse.csr_array
    terms: sparse.csr_array
    offset: Array

    @classmethod
    def of(cls, snapshot: Snapshot, expression: cp.Expression) -> Form:
        """An expression's entries, in Fortran order."""
        compiled = snapshot.compiled
        if isinstance(expression, cp.Variable) and not snapshot.is_mu(expression):
            columns = np.arange(snapshot.theta.size)[compiled.theta.columns[expression.id]]
            return cls.of_columns(snapshot, columns.tolist())
        expression = snapshot.in_terms(expression)
        for leaf in unknowns(expression):
            _require_error_bars(snapshot, leaf)
        stand_ins = [cp.Variable(e.shape, describe(e)) for e in compiled.expectations]
        affine = snapshot.substitute(
            expression,
            lambda leaf: stand_ins[snapshot.term(leaf)] if isinstance(leaf, Expectation) else leaf,
        )
        try:
            matrix, offset = affine_map(affine, [*compiled.theta.variables, *stand_ins])
        except ModelError:
            raise ModelError(
                "An interval needs an expression that is affine in the variables and the "
                "expectations. Ask for the intervals of its affine parts; `result[expression]` "
                "gives the value of any expression."
            ) from None
        declared = compiled.program.declared
        theta, terms = matrix[:, :declared], matrix[:, declared:]
        theta.resize(theta.shape[0], snapshot.theta.size)
        theta.eliminate_zeros()
        terms.eliminate_zeros()
        return cls(theta, terms, np.ravel(offset))

    @classmethod
    def of_columns(cls, snapshot: Snapshot, columns: list[int]) -> Form:
        """Single entries of theta."""
        theta = sparse.eye_array(snapshot.theta.size, format="csr")[columns]
        terms = sparse.csr_array((len(columns), snapshot.weights.size))
        return cls(theta, terms, np.zeros(len(columns)))


def quantile(errors: Errors | None, level: float) -> float:
    """The half-width of an interval, in standard errors."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"`level` must be a number between 0 and 1, such as 0.95, not {level!r}.")
    return np.nan if errors is None else float(stats.t.isf((1 - level) / 2, errors.freedom))


def objective_interval(snapshot: Snapshot, level: float) -> tuple[float, float]:
    """For the true optimal value, which may be better than the answer's by the gap."""
    errors, value = snapshot.outcome.errors, snapshot.objective
    factor = quantile(errors, level)
    if value is None:
        terms = snapshot.compiled.program.terms
        raise _no_value_oracle(next(term.name for term in terms if term.value is None))
    if errors is None or not np.isfinite(value):
        return -np.inf, np.inf
    half = factor * float(np.hypot.reduce(errors.objective, initial=0.0))  # squares would underflow
    if not snapshot.decides and errors.others is not None:
        moves = errors.others @ np.r_[snapshot.compiled.program.exact.linear, snapshot.weights]
        return float(value + moves.min(initial=-half)), float(value + moves.max(initial=half))
    shift = -snapshot.compiled.sign * _finite_gap(snapshot)
    return value - half + min(shift, 0), value + half + max(shift, 0)


def interval(snapshot: Snapshot, form: Form, level: float) -> tuple[Array, Array]:
    """For each entry of a form at the true optimum."""
    errors, polyhedron = snapshot.outcome.errors, snapshot.compiled.theta.polyhedron
    factor = quantile(errors, level)
    centre = form.theta @ snapshot.theta + form.terms @ snapshot.outcome.terms + form.offset
    exact = np.diff(form.terms.indptr) == 0

    if errors is None or snapshot.outcome.unbounded:
        low, high, free = centre.copy(), centre.copy(), np.ones(centre.size, bool)
    else:
        replicates = form.theta @ errors.point.T + form.terms @ errors.terms.T
        half = factor * np.hypot.reduce(replicates, axis=1, initial=0.0)
        share, rest = _share_of_objective(snapshot, form)
        shift = -share * _finite_gap(snapshot)
        low, high = centre - half + np.minimum(shift, 0), centre + half + np.maximum(shift, 0)
        free = _moves_along(errors.flat, snapshot, form, share, rest)
        if errors.others is not None:
            moves = sparse.hstack([form.theta, form.terms]) @ errors.others.T
            low = np.fmin(low, centre + moves.min(axis=1, initial=0))
            high = np.fmax(high, centre + moves.max(axis=1, initial=0))

    low[free], high[free] = -np.inf, np.inf
    if np.count_nonzero(free & exact) <= MOST_RANGES:
        for entry in np.flatnonzero(free & exact):
            ends = polyhedron.extent(form.theta[[entry]].toarray()[0])
            low[entry], high[entry] = ends + form.offset[entry]
    least, most = _range_in_bounds(form, polyhedron)
    low, high = (np.where(exact, np.clip(end, least, most), end) for end in (low, high))
    return low, high


def _require_error_bars(snapshot: Snapshot, leaf: cp.Expression) -> None:
    if isinstance(leaf, Expectation):
        if snapshot.estimate(leaf) is None:
            raise _no_value_oracle(leaf.name())
    elif snapshot.is_mu(leaf):
        raise ValueError(
            f"{leaf.name()} is a sampler's mu, which has no error bars: it sets how fast the run "
            "converges, not what it converges to. `result[mu]` gives its value."
        )


def _no_value_oracle(name: str) -> ValueError:
    return ValueError(
        f"{name} has no value oracle, so the run has no estimate of it or of the objective. "
        "Give `Expectation` a `value` function, or ask for the interval of a variable."
    )


def _finite_gap(snapshot: Snapshot) -> float:
    gap = float(snapshot.outcome.gap)
    return gap if np.isfinite(gap) and snapshot.decides else 0.0


def _share_of_objective(snapshot: Snapshot, form: Form) -> tuple[Array, Mask]:
    """The multiple of the objective's expectations that each entry holds.

    An entry that holds them in other proportions has no share; the mask then marks its terms.
    """
    terms, weights = form.terms.toarray(), snapshot.weights
    share = terms @ weights / (weights @ weights or 1.0)
    whole = np.isclose(terms, np.outer(share, weights), rtol=ROUND_OFF, atol=0).all(axis=1)
    return np.where(whole, share, 0.0), (terms != 0) & ~whole[:, None]


def _moves_along(flat: Array, snapshot: Snapshot, form: Form, share: Array, rest: Mask) -> Mask:
    """The entries that may change along a direction in which the objective does not."""
    if not flat.size:
        return np.zeros(share.size, bool)
    program = snapshot.compiled.program
    flat = flat / np.linalg.norm(flat, axis=1, keepdims=True)
    # The objective's expectations move against its exact part, since their sum stands still.
    gradient = program.exact.gradient(snapshot.theta)
    slopes = form.theta @ flat.T - np.outer(share, flat @ gradient)
    sizes = abs(form.theta).sum(axis=1) + np.abs(share) * np.abs(gradient).sum()
    moved = (np.abs(flat) > ROUND_OFF).any(axis=0)
    reads = [any(moved[a.columns].any() for a in term.arguments) for term in program.terms]
    reads = program.by_entry(reads).tolist()
    least = np.maximum(ROUND_OFF * sizes[:, None], ASKEW * abs(form.theta) @ np.abs(flat).T)
    return (np.abs(slopes) > least).any(axis=1) | rest[:, reads].any(axis=1)


def _range_in_bounds(form: Form, polyhedron: Polyhedron) -> tuple[Array, Array]:
    """The range of each entry's part in theta, over the box of the simple bounds."""
    lower, upper = polyhedron.bounds
    # Sums store no zeros, which an infinite bound would turn to NaN. Older SciPy's `maximum` does.
    rising, falling = (form.theta + abs(form.theta)) / 2, (form.theta - abs(form.theta)) / 2
    return (
        rising @ lower + falling @ upper + form.offset,
        rising @ upper + falling @ lower + form.offset,
    )
