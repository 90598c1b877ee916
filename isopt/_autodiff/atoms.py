"""The rule for each CVXPY atom.

An entry of `ATOMS` takes the atom. It returns a rule and the expressions that are its arguments,
or an equal expression in simpler atoms. A rule goes to worker processes, so its functions close
over numbers only, never over the atom.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.promote import Promote
from scipy import sparse, special

from isopt._autodiff.cvxpy_internals import weighted_entries
from isopt._autodiff.expressions import current_value, is_fixed, unpromoted
from isopt._autodiff.linear import Broadcast, Gather, Matmul
from isopt._autodiff.matrices import MATRIX_ATOMS
from isopt._autodiff.paths import Cummax, Cumprod, Cumsum, Running
from isopt._autodiff.reductions import Axes, Reduce, Total
from isopt._autodiff.rule import Add, Choose, Entrywise, Multiply, Rule
from isopt._autodiff.text import describe
from isopt._errors import ModelError
from isopt._types import Array

Applied = tuple[Rule, Sequence[cp.Expression]]
Entry = Callable[[Any], "Applied | cp.Expression"]

# On the edge of a domain the slope is infinite, so it is taken this far inside.
EDGE = 1e-12


def _inside(x: Array) -> Array:
    return np.where(x > 0, x, EDGE)


def _aligned(atom: Any, *extra: cp.Expression) -> list[cp.Expression]:
    """The atom's arguments, each with the atom's own shape."""
    args = [*atom.args, *extra]
    return [arg if arg.shape == atom.shape else Promote(arg, atom.shape) for arg in args]


def _entrywise(
    function: Callable[..., Array], *slopes: Callable[..., Any], floors: tuple[float, ...] = ()
) -> Entry:
    return lambda atom: (Entrywise(function, slopes, floors), _aligned(atom))


def _axes(atom: Any) -> Axes:
    return Axes(atom.args[0].shape, getattr(atom, "axis", None), atom.shape)


def _reduce(function: Callable[[Array], Array], slope: Callable[[Array], Array]) -> Entry:
    return lambda atom: (Reduce(_axes(atom), function, slope), atom.args)


def _broadcast(atom: Any) -> Applied:
    return Broadcast(atom.args[0].shape, atom.shape), atom.args


def _gather(atom: Any) -> Applied:
    """Learn where an atom puts each entry, by handing it the entries' numbers."""
    numbers, start = [], 1
    for arg in atom.args:
        numbers.append(np.arange(start, start + arg.size, dtype=float).reshape(arg.shape))
        start += arg.size
    picks = np.reshape(atom.numeric(numbers), atom.shape).astype(np.intp) - 1
    return Gather(picks, [arg.shape for arg in atom.args]), atom.args


def _matmul(atom: Any) -> Applied:
    left, right = atom.args
    if not left.shape or not right.shape:
        return Multiply(), _aligned(atom)
    return Matmul(left.shape, right.shape, atom.shape), atom.args


def _divide(atom: Any) -> Applied | cp.Expression:
    top, bottom = atom.args
    if is_fixed(bottom) or top.variables() and not bottom.variables():
        return cp.multiply(top, 1 / unpromoted(bottom))
    return Entrywise(np.divide, (lambda x, y: 1 / y, lambda x, y: -x / y**2)), _aligned(atom)


def _running(rule: type[Running]) -> Entry:
    def entry(atom: Any) -> Applied | cp.Expression:
        (arg,) = atom.args
        if not arg.shape:
            return cp.reshape(arg, atom.shape, order="C")
        if atom.axis is not None or arg.ndim == 1:
            return rule(arg.shape, (atom.axis or 0) % arg.ndim), [arg]
        # With no axis it runs over all entries. CVXPY gives only some results the flat shape.
        return cp.reshape(type(atom)(cp.vec(arg, order="C"), axis=0), atom.shape, order="C")

    return entry


def _trace(atom: Any) -> cp.Expression:
    diagonal = np.arange(atom.args[0].shape[-1])
    entries = atom.args[0][(slice(None),) * atom.ndim + (diagonal, diagonal)]
    return cp.sum(entries, axis=atom.ndim)


def _kron(atom: Any) -> cp.Expression:
    left, right = atom.args
    blocks, places = np.divmod(np.indices(atom.shape), np.reshape(right.shape, (2, 1, 1)))
    return cp.multiply(left[tuple(blocks)], right[tuple(places)])


def _convolve(atom: Any) -> cp.Expression:
    left, right = (cp.vec(arg, order="F") for arg in atom.args)
    i, j = np.indices((left.size, right.size)).reshape(2, -1)
    adder = sparse.csr_array((np.ones(i.size), (i + j, np.arange(i.size))))
    return cp.reshape(cp.Constant(adder) @ cp.multiply(left[i], right[j]), atom.shape, order="F")


def _power(atom: Any) -> Applied | cp.Expression:
    (base,) = atom.args
    if atom.p.parameters():  # CVXPY's rules allow this only for a base without variables
        return Entrywise(np.power, (lambda x, p: p * x ** (p - 1),)), _aligned(atom, atom.p)
    p = float(atom.p.value)
    if p in (0, 1):
        return base if p else cp.Constant(np.ones(atom.shape))
    # CVXPY confines the base of most powers to x >= 0. A whole power needs no such bound wherever
    # its curvature does not rest on it.
    even = p % 2 == 0 and (base.is_affine() or math.log2(abs(p)).is_integer())
    free = p > 1 and p.is_integer() and (even or not base.variables())
    slope = (lambda x: p * x ** (p - 1)) if p > 1 else (lambda x: p * _inside(x) ** (p - 1))
    return Entrywise(lambda x: x**p, (slope,), () if free else (0.0,)), [base]


def _xexp(atom: Any) -> Applied:
    floors = (0.0,) if atom.variables() else ()  # only its convexity needs x >= 0
    return Entrywise(lambda x: x * np.exp(x), (lambda x: (1 + x) * np.exp(x),), floors), atom.args


def _huber(atom: Any) -> Applied:
    rule = Entrywise(lambda x, m: 2 * special.huber(m, x), (lambda x, m: 2 * np.clip(x, -m, m),))
    return rule, _aligned(atom, atom.M)


def _marks(x: Array, places: Any) -> Any:
    return np.arange(x.shape[-1]) == places[..., None]


def _sum_largest(atom: Any) -> Applied:
    return _ranked(atom, np.clip(float(atom.k) - np.arange(_axes(atom).lined[-1]), 0, 1))


def _dotsort(atom: Any) -> Applied:
    x, weights = atom.args
    if weights.parameters():
        raise ModelError(
            f"The weights of `{describe(atom)}` hold a Parameter. Give them as numbers."
        )
    return _ranked(atom, np.append(current_value(weights), np.zeros(x.size - weights.size)))


def _ranked(atom: Any, weights: Array) -> Applied:
    """A weighted sum that gives the largest weights to the largest entries."""
    weights = np.sort(weights)

    def slope(x: Array) -> Array:
        result = np.empty(x.shape)
        np.put_along_axis(result, np.argsort(x), weights, -1)
        return result

    return Reduce(_axes(atom), lambda x: np.sort(x) @ weights, slope), atom.args[:1]


def _pnorm(atom: Any) -> Applied:
    p = float(atom.p)

    def norm(x: Array) -> Array:
        if p == 2:
            return np.sqrt(np.vecdot(x, x))
        # High powers overflow, unless they are taken relative to the entry that dominates.
        size = np.abs(x)
        unit = size.max(-1) if p > 0 else size.min(-1)
        return unit * np.sum(_ratio(size, unit) ** p, -1) ** (1 / p)

    def slope(x: Array) -> Array:
        if p < 1:
            return _ratio(_inside(x), norm(_inside(x))) ** (p - 1)
        ratio = _ratio(x, norm(x))
        return ratio if p == 2 else np.sign(ratio) * np.abs(ratio) ** (p - 1)

    return Reduce(_axes(atom), norm, slope, (0.0,) if p < 1 else ()), atom.args


def _ratio(lines: Array, sizes: Array) -> Array:
    return lines / _inside(sizes)[..., None]


def _geo_mean(atom: Any) -> Applied:
    axes = _axes(atom)
    weights = np.zeros(axes.lined[-1])
    weights[weighted_entries(atom)] = [float(weight) for weight in atom.w]

    def mean(x: Array) -> Array:
        return np.prod(x**weights, -1)

    def slope(x: Array) -> Array:
        return weights / _inside(x) * mean(_inside(x))[..., None]

    return Reduce(axes, mean, slope, (0.0,)), atom.args


def _prod_slope(x: Array) -> Array:
    return np.where(np.eye(x.shape[-1], dtype=bool), 1, x[..., None, :]).prod(-1)


def _quad_form(atom: Any) -> cp.Expression:
    x = cp.vec(atom.args[0], order="F")
    return cp.reshape(x @ (atom.args[1] @ x), atom.shape, order="F")


def _quad_over_lin(atom: Any) -> cp.Expression:
    x, y = atom.args
    squares = cp.sum(cp.square(x), axis=getattr(atom, "axis", None))
    return cp.multiply(cp.reshape(squares, atom.shape, order="F"), cp.inv_pos(cp.sum(y)))


def _of_abs(reduction: Callable[..., cp.Expression]) -> Entry:
    return lambda atom: reduction(cp.abs(atom.args[0]), axis=atom.axis, keepdims=atom.keepdims)


_REARRANGEMENTS = (
    *("index", "special_index", "reshape", "transpose", "diag_vec", "diag_mat", "upper_tri"),
    *("Hstack", "Vstack", "Concatenate"),
)
_WRAPS = [f"{k}_wrap" for k in ("nonneg", "nonpos", "psd", "nsd", "symmetric", "skew_symmetric")]

# By class name, since CVXPY's versions differ in the classes that they have.
ATOMS: dict[str, Entry] = {
    # Affine
    **dict.fromkeys(_REARRANGEMENTS, _gather),
    **dict.fromkeys(("conj", "real", *_WRAPS), lambda atom: atom.args[0]),
    "Promote": _broadcast,
    "broadcast_to": _broadcast,
    "AddExpression": lambda atom: (Add((1.0,) * len(atom.args)), _aligned(atom)),
    "NegExpression": lambda atom: (Add((-1.0,)), atom.args),
    "multiply": lambda atom: (Multiply(), _aligned(atom)),
    "MulExpression": _matmul,
    "DivExpression": _divide,
    "Sum": lambda atom: (Total(_axes(atom)), atom.args),
    "trace": _trace,
    "Trace": _trace,
    "kron": _kron,
    "conv": _convolve,
    "convolve": _convolve,
    # Entry by entry
    "abs": _entrywise(np.abs, np.sign),
    "maximum": lambda atom: (Choose(np.maximum, np.greater), _aligned(atom)),
    "minimum": lambda atom: (Choose(np.minimum, np.less), _aligned(atom)),
    "power": _power,
    "Power": _power,
    "PowerApprox": _power,
    "exp": _entrywise(np.exp, np.exp),
    "xexp": _xexp,
    "log": _entrywise(np.log, lambda x: 1 / _inside(x), floors=(0.0,)),
    "log1p": _entrywise(np.log1p, lambda x: 1 / _inside(1 + x), floors=(-1.0,)),
    "entr": _entrywise(special.entr, lambda x: -1 - np.log(_inside(x)), floors=(0.0,)),
    "rel_entr": _entrywise(
        special.rel_entr,
        lambda x, y: 1 + np.log(_inside(x) / _inside(y)),
        lambda x, y: -_inside(x) / _inside(y),
        floors=(0.0, 0.0),
    ),
    "kl_div": _entrywise(
        special.kl_div,
        lambda x, y: np.log(_inside(x) / _inside(y)),
        lambda x, y: 1 - _inside(x) / _inside(y),
        floors=(0.0, 0.0),
    ),
    "logistic": _entrywise(lambda x: np.logaddexp(0, x), special.expit),
    "huber": _huber,
    # Neither convex nor concave, so for draws alone, or for the variables of an event
    "sin": _entrywise(np.sin, np.cos),
    "cos": _entrywise(np.cos, lambda x: -np.sin(x)),
    "tan": _entrywise(np.tan, lambda x: np.cos(x) ** -2),
    "sinh": _entrywise(np.sinh, np.cosh),
    "tanh": _entrywise(np.tanh, lambda x: np.cosh(x) ** -2),
    "asinh": _entrywise(np.arcsinh, lambda x: 1 / np.hypot(1, x)),
    "atanh": _entrywise(np.arctanh, lambda x: 1 / _inside(1 - x**2)),
    "normcdf": _entrywise(special.ndtr, lambda x: np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)),
    # Steps, which have no slope to follow
    "ceil": _entrywise(np.ceil),
    "floor": _entrywise(np.floor),
    "sign": _entrywise(lambda x: np.where(x > 0, 1.0, -1.0)),
    # Along a path
    "cumsum": _running(Cumsum),
    "cummax": _running(Cummax),
    "cumprod": _running(Cumprod),
    # Reductions
    "max": _reduce(lambda x: x.max(-1), lambda x: _marks(x, x.argmax(-1))),
    "min": _reduce(lambda x: x.min(-1), lambda x: _marks(x, x.argmin(-1))),
    "sum_largest": _sum_largest,
    "dotsort": _dotsort,
    "log_sum_exp": _reduce(lambda x: special.logsumexp(x, -1), lambda x: special.softmax(x, -1)),
    "Prod": _reduce(lambda x: x.prod(-1), _prod_slope),
    "geo_mean": _geo_mean,
    "GeoMean": _geo_mean,
    "GeoMeanApprox": _geo_mean,
    "norm1": _of_abs(cp.sum),
    "norm_inf": _of_abs(cp.max),
    "Pnorm": _pnorm,
    "PnormApprox": _pnorm,
    "QuadForm": _quad_form,
    "quad_over_lin": _quad_over_lin,
    **MATRIX_ATOMS,
}
