"""The part of an objective that is neither quadratic nor piecewise linear."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality
from scipy import sparse

from isopt._autodiff.tape import exact_function
from isopt._autodiff.text import describe
from isopt._compiler.affine import end_to_end, split
from isopt._compiler.piecewise import Lifter, is_piecewise_atom, reduction
from isopt._compiler.ranges import Ranges
from isopt._compiler.tree import exponent, is_linear_atom, walk
from isopt._errors import ModelError
from isopt._projection.polyhedron import Polyhedron
from isopt._types import Array

# The atoms that are differentiable inside their domains, but for a norm at zero. They go by name,
# in lower case, since CVXPY's versions spell and subclass them differently.
SMOOTH = frozenset(
    ["exp", "log", "log1p", "entr", "xexp", "logistic", "huber", "power", "kl_div", "rel_entr"]
    + ["log_sum_exp", "quad_over_lin", "quadform", "geo_mean", "geomean", "pnorm"]
)
EDGE = 1e-12  # CVXPY has no gradient on the edge of a domain, so it is asked this far inside


def check_differentiable(
    expression: cp.Expression,
    lifter: Lifter,
    theta: Polyhedron,
    originals: Mapping[int, cp.Expression],
) -> None:
    """Refuse an expression that has a kink on Θ, or that is not defined on all of it."""
    ranges = Ranges(theta, lifter.columns)
    atoms = [n for n in walk(expression) if n.args and not (n.is_constant() or is_linear_atom(n))]
    flattened = {id(a.args[0]) for a in atoms if isinstance(a, cp.huber) or (exponent(a) or 0) > 1}
    for atom in reversed(atoms):  # the innermost fault is the clearest
        name = describe(originals.get(atom.id, atom))
        if is_piecewise_atom(atom):
            raise ModelError(
                f"The objective's `{name}` is not differentiable, nor piecewise linear, since it "
                "has a curved argument. Smooth it (cp.huber, cp.log_sum_exp), or move it inside "
                "an expectation, where a subgradient will do."
            )
        if not any(kind.__name__.lower() in SMOOTH for kind in type(atom).__mro__):
            raise ModelError(
                f"The objective's `{name}` is not affine, quadratic or piecewise linear, and isopt "
                "cannot show that it is differentiable on the feasible set. Move it inside an "
                "Expectation's oracle, where a subgradient will do."
            )
        for rule in atom._domain():
            if not (isinstance(rule, Inequality) and ranges.is_nonneg(-rule.expr)):
                original = originals.get(atom.id, atom)
                needs = " and ".join(f"`{describe(rule)}`" for rule in original._domain())
                lifted = any(v.id in lifter.auxiliaries for v in atom.variables())
                raise ModelError(
                    f"The objective's `{name}` is not differentiable, because of the piecewise-"
                    "linear atom in it. Put a new variable in that atom's place, and bound it by "
                    "the atom and by zero in the constraints."
                    if lifted
                    else f"The objective's `{name}` is defined only where {needs}, and isopt "
                    "cannot show that the constraints imply that. Add linear constraints that do."
                )
        is_norm = isinstance(atom, cp.Pnorm) and atom.p > 1 and id(atom) not in flattened
        if is_norm and ranges.can_vanish(atom.args[0], reduction(atom)):
            raise ModelError(
                f"The objective's `{name}` is not differentiable where its argument is zero, and "
                "the constraints allow that. Use cp.sum_squares, cp.norm1 or cp.huber, or add "
                "constraints that keep it from zero."
            )


def smooth_function(
    expression: cp.Expression, columns: Mapping[int, slice], size: int
) -> tuple[Callable[[Array], float], Callable[[Array], Array]]:
    """The value and gradient of a scalar expression, as functions of a whole point."""
    variables = expression.variables()
    index = np.concatenate([np.arange(size)[columns[variable.id]] for variable in variables])
    chain = _Chain(expression, end_to_end(variables), len(index))
    try:
        value, gradient = exact_function(expression, variables)
    except ModelError:
        value, gradient = chain.total, chain.gradient

    def whole_gradient(point: Array) -> Array:
        whole = np.zeros(size)
        whole[index] = gradient(point[index])
        if not np.isfinite(whole).all():  # as for x² / y at y = 0
            whole[index] = chain.gradient(point[index])
        return whole

    return lambda point: float(value(point[index])), whole_gradient


class _Chain:
    """The chain rule over CVXPY's own derivatives: slow, but there for every atom."""

    def __init__(self, expression: cp.Expression, columns: Mapping[int, slice], size: int) -> None:
        self._parts = parts = split(expression, columns, size)
        self._arguments = [[_Chain(x, columns, size) for x in atom.args] for atom in parts.atoms]
        self._edges = [_edges(atom) for atom in parts.atoms]
        self._shape = expression.shape

    def total(self, point: Array) -> float:
        with np.errstate(all="ignore"):
            return float(self._value(point).item())

    def gradient(self, point: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._pull(point, np.ones(1))

    def _value(self, point: Array) -> Array:
        parts = self._parts
        flat = parts.matrix @ point + parts.offset
        if parts.weights is not None:
            values = [a.numeric(self._inputs(i, point, 0.0)) for i, a in enumerate(parts.atoms)]
            flat += parts.weights @ np.concatenate([np.ravel(v, order="F") for v in values])
        return flat.reshape(self._shape, order="F")

    def _pull(self, point: Array, weights: Array) -> Array:
        """The gradient of `weights @ expression`."""
        parts = self._parts
        total = weights @ parts.matrix
        if parts.weights is None:
            return total
        shares = np.split(weights @ parts.weights, np.cumsum([a.size for a in parts.atoms])[:-1])
        for place, (atom, share) in enumerate(zip(parts.atoms, shares, strict=True)):
            jacobians = atom._grad(self._inputs(place, point, EDGE))
            for x, chain, jacobian in zip(
                atom.args, self._arguments[place], jacobians, strict=False
            ):
                if not x.is_constant() and jacobian is not None:
                    if not sparse.issparse(jacobian):
                        jacobian = np.reshape(jacobian, (x.size, atom.size))
                    total = total + chain._pull(point, jacobian @ share)
        return total

    def _inputs(self, place: int, point: Array, margin: float) -> list[Array]:
        """An atom's arguments, at least `margin` inside its domain."""
        pairs = zip(self._arguments[place], self._edges[place], strict=True)
        return [np.maximum(chain._value(point), edge + margin) for chain, edge in pairs]


def _edges(atom: cp.Expression) -> list[float]:
    """The least value that each argument may take."""
    edges = [-np.inf] * len(atom.args)
    for rule in atom._domain():
        edge, bounded = rule.args
        place = next((i for i, x in enumerate(atom.args) if x is bounded), 0)
        edges[place] = float(np.max(edge.value))
    return edges
