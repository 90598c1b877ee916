"""The part of an objective or of a limit that is neither quadratic nor piecewise linear."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality
from scipy import sparse

from isopt._autodiff import cvxpy_internals as internals
from isopt._autodiff.tape import exact_function
from isopt._autodiff.text import describe
from isopt._compiler.affine import end_to_end, split
from isopt._compiler.piecewise import Lifter, curved_atom, is_piecewise_atom
from isopt._compiler.ranges import Ranges
from isopt._compiler.tree import constant, exponent, is_linear_atom, walk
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


class Smoother:
    """Takes the kinks out of curved atoms, and checks what is left.

    Args:
        subject: Begins a message about one of the atoms.
    """

    def __init__(self, lifter: Lifter, subject: str) -> None:
        self._lifter, self._subject = lifter, subject
        self._originals: dict[int, cp.Expression] = {}  # for messages, by a rewritten atom's id

    def without_kinks(self, node: cp.Expression) -> cp.Expression:
        """The node with numbers for parameters, and auxiliaries for piecewise-linear atoms.

        CVXPY's rules make the whole monotone in each such atom, so its bound ends up tight.
        """
        if isinstance(node, cp.Variable):
            return node
        if node.is_constant():
            return cp.Constant(constant(node))
        if is_piecewise_atom(node) and curved_atom(node) is None:
            return self._lifter.lift(node)
        inner = node.args[0]
        if exponent(node) == 2 and isinstance(inner, cp.Pnorm) and inner.p == 2 and inner.size == 1:
            squares = cp.sum_squares(self.without_kinks(inner.args[0]))
            return cp.reshape(squares, node.shape, order="F") if node.shape else squares
        copy = node.copy([self.without_kinks(argument) for argument in node.args])
        self._originals[copy.id] = node
        return copy

    def check(self, expression: cp.Expression, theta: Polyhedron) -> None:
        """Refuse an expression that has a kink on Θ, or that is not defined on all of it."""
        ranges = Ranges(theta, self._lifter.columns)
        atoms = [
            n for n in walk(expression) if n.args and not (n.is_constant() or is_linear_atom(n))
        ]
        for atom in reversed(atoms):  # the innermost fault is the clearest
            original = self._originals.get(atom.id, atom)
            subject = f"{self._subject} `{describe(original)}`, which"
            if is_piecewise_atom(atom):
                raise ModelError(
                    f"{subject} is not differentiable, nor piecewise linear, since it has a curved "
                    "argument. Smooth it (cp.huber, cp.log_sum_exp), or bound each of its "
                    "arguments by a new variable in the constraints."
                )
            if not any(kind.__name__.lower() in SMOOTH for kind in type(atom).__mro__):
                raise ModelError(
                    f"{subject} is not affine, quadratic or piecewise linear, and isopt cannot "
                    "show that it is differentiable on the feasible set. Move it inside an "
                    "Expectation's oracle, where a subgradient will do."
                )
            rules = internals.domain(atom)
            if all(isinstance(rule, Inequality) and ranges.is_nonneg(-rule.expr) for rule in rules):
                continue
            if any(v.id in self._lifter.auxiliaries for v in atom.variables()):
                raise ModelError(
                    f"{subject} is not differentiable, because of the piecewise-linear atom in it. "
                    "Put a new variable in that atom's place, and bound it by the atom and by zero "
                    "in the constraints."
                )
            needs = " and ".join(f"`{describe(rule)}`" for rule in internals.domain(original))
            raise ModelError(
                f"{subject} is defined only where {needs}, and isopt cannot show that the "
                "constraints imply that. Add linear constraints that do."
            )


def smooth_function(
    expression: cp.Expression, columns: Mapping[int, slice], size: int
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """The flat value and the Jacobian of an expression, as functions of a whole point."""
    variables = expression.variables()
    index = np.concatenate([np.arange(size)[columns[variable.id]] for variable in variables])
    chain = functools.cache(lambda: _Chain(expression, end_to_end(variables), len(index)))
    try:
        value, jacobian = exact_function(expression, variables)
    except ModelError:
        value, jacobian = chain().value, chain().jacobian

    def whole_jacobian(point: Array) -> Array:
        whole = np.zeros((expression.size, size))
        whole[:, index] = jacobian(point[index])
        if not np.isfinite(whole).all():  # as for x² / y at y = 0
            whole[:, index] = chain().jacobian(point[index])
        return whole

    return lambda point: value(point[index]), whole_jacobian


class _Chain:
    """The chain rule over CVXPY's own derivatives: slow, but there for every atom."""

    def __init__(self, expression: cp.Expression, columns: Mapping[int, slice], size: int) -> None:
        self._parts = parts = split(expression, columns, size)
        self._arguments = [[_Chain(x, columns, size) for x in atom.args] for atom in parts.atoms]
        self._edges = [_edges(atom) for atom in parts.atoms]
        self._shape = expression.shape

    def value(self, point: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._value(point).ravel(order="F")

    def jacobian(self, point: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.array([self._pull(point, row) for row in np.eye(self._parts.offset.size)])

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
            jacobians = internals.jacobians(atom, self._inputs(place, point, EDGE))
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
    for rule in internals.domain(atom):
        edge, bounded = rule.args
        place = next((i for i, x in enumerate(atom.args) if x is bounded), 0)
        edges[place] = float(np.max(edge.value))
    return edges
