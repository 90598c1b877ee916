"""Recognise a SciPy law, and refuse what is not one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from isopt._errors import ModelError
from isopt._sampling.laws.distribution import Distribution, quiet
from isopt._sampling.laws.independent.discrete import COMPLETE, Atoms
from isopt._sampling.laws.independent.scipy_laws import Frozen, Modern
from isopt._sampling.laws.independent.univariate import Listed
from isopt._sampling.laws.joint.elliptical import Normal, Student, square_root
from isopt._sampling.laws.joint.kernels import Kernels
from isopt._sampling.laws.joint.shares import Dirichlet, Multinomial
from isopt._sampling.laws.scipy_internals import GENERATORS, classes, generator_of, unshifted
from isopt._types import Array

JOINT = ("multivariate_normal", "multivariate_t", "matrix_normal", "dirichlet", "multinomial")


class Recipe(NamedTuple):
    """A generator such as `stats.gamma`, and what it is frozen with."""

    generator: Any
    parameters: Sequence[Any] = ()
    loc: Any = 0.0
    scale: Any = 1.0


def read(law: Any) -> Distribution:
    """A SciPy law in isopt's terms. Any fault in it is a `ModelError`."""
    try:
        distribution = _read(law)
        distribution.law()  # builds the score map, so that a bad law is refused and workers get it
    except ModelError:
        raise
    except Exception as error:
        name = getattr(getattr(law, "dist", law), "name", type(law).__name__)
        raise ModelError(
            f"SciPy fails on the law {name} with {error!r}. Check its parameters and, in a law of "
            "your own, that its methods take arrays; or give draws of it to isopt.Empirical."
        ) from error
    return distribution


def student(normal: Normal, freedom: float) -> Normal | Student:
    """The Student law with that centre and shape matrix."""
    if np.isposinf(freedom):
        return normal
    return Student(normal, freedom, _frozen(Recipe(stats.chi2, [freedom])))


def _read(law: Any) -> Distribution:
    kinds = classes(law)
    if "multivariate_normal_frozen" in kinds:
        return _normal("multivariate_normal", law.mean, law.cov, "covariance")
    if "multivariate_t_frozen" in kinds:
        return student(_normal("multivariate_t", law.loc, law.shape, "shape matrix"), float(law.df))
    if "matrix_normal_frozen" in kinds:
        return _normal("matrix_normal", law.mean, np.kron(law.rowcov, law.colcov), "covariance")
    if "dirichlet_frozen" in kinds:
        return _dirichlet(_numbers("dirichlet", law.alpha))
    if "multinomial_frozen" in kinds:
        return _multinomial(_numbers("multinomial", law.n), _numbers("multinomial", law.p))
    if isinstance(law, stats.gaussian_kde):
        noise = _normal("gaussian_kde", np.zeros(law.d), law.covariance, "kernel")
        return Kernels(
            _numbers(noise.name, law.dataset).T, _numbers(noise.name, law.weights), noise
        )
    if isinstance(getattr(law, "dist", None), GENERATORS):
        return _frozen(_recipe(law))
    if isinstance(law, stats.rv_histogram) or (isinstance(law, GENERATORS) and _is_complete(law)):
        return _frozen(Recipe(law))
    if "_ProbabilityDistribution" in kinds:
        modern = Modern(law, discrete="DiscreteDistribution" in kinds)
        _check_shape(modern.name, modern.shape)
        if np.isnan(modern.low).any() or np.isnan(modern.high).any():
            raise ModelError(
                f"The parameters of {modern.name} are not valid, so SciPy has made them NaN. "
                "Its documentation gives their ranges."
            )
        recipe = _counterpart(law)
        return modern if recipe is None else _frozen(recipe)
    raise ModelError(_refusal(law))


def _names(generator: Any) -> list[str]:
    """Those of a generator's shape parameters."""
    return (generator.shapes or "").replace(",", " ").split()


def _recipe(law: Any) -> Recipe:
    """A frozen law's arguments, which come as the shapes, then loc, then scale."""
    names = _names(law.dist)
    given = dict(zip([*names, "loc", "scale"], law.args, strict=False)) | law.kwds
    parameters = [given[name] for name in names]
    return Recipe(law.dist, parameters, given.get("loc", 0.0), given.get("scale", 1.0))


def _is_complete(generator: Any) -> bool:
    """Whether it is a user's own generator, with no parameters left to give."""
    is_stock = generator is getattr(stats, generator.name or "", None)
    return not is_stock and not generator.shapes


def _normal(name: str, centre: Any, matrix: Any, what: str) -> Normal:
    mean = _numbers(name, centre)
    if not np.isfinite(mean).all():
        raise ModelError(
            f"Entry {np.argmin(np.isfinite(mean))} of the centre of {name} is NaN or infinite. "
            "Estimate it from complete, finite data."
        )
    _check_shape(name, mean.shape)
    return Normal(name, mean, square_root(_numbers(name, matrix), f"The {what} of {name}"))


def _dirichlet(alpha: Array) -> Dirichlet:
    if not (np.isfinite(alpha) & (alpha > 0)).all():
        raise ModelError(
            "The parameters of dirichlet are not valid: each must be positive and finite."
        )
    return Dirichlet(alpha, _frozen(Recipe(stats.gamma, [alpha])))


def _multinomial(trials: Array, chances: Array) -> Multinomial:
    trials, chances = np.broadcast_arrays(trials[..., None], chances)
    _check_shape("multinomial", chances.shape)
    totals = chances.sum(axis=-1, keepdims=True)
    if not ((trials >= 0) & (chances >= 0) & (np.abs(totals - 1) <= COMPLETE)).all():
        raise ModelError(
            "The parameters of multinomial are not valid. Give it n >= 0, and probabilities that "
            "are not negative and add up to 1."
        )
    return Multinomial(trials[..., 0].copy(), chances / totals)


def _frozen(recipe: Recipe) -> Distribution:
    generator, name = recipe.generator, recipe.generator.name
    if hasattr(generator, "xk"):
        return _listed(name, _numbers(name, generator.xk), _numbers(name, generator.pk), recipe.loc)
    if isinstance(generator, type(stats.poisson_binom)):
        masses = _successes(_numbers(name, recipe.parameters[0]))
        return _listed(name, np.arange(masses.shape[-1], dtype=float), masses, recipe.loc)
    given = [_numbers(name, value) for value in (*recipe.parameters, recipe.loc, recipe.scale)]
    try:
        *parameters, loc, scale = values = [np.array(v) for v in np.broadcast_arrays(*given)]
    except ValueError as error:
        shapes = ", ".join(str(value.shape) for value in given if value.ndim)
        raise ModelError(
            f"The parameters of {name} have shapes {shapes}. Give them one length."
        ) from error
    _check_shape(name, loc.shape)
    law = Frozen(generator, parameters, loc, scale)
    with quiet():
        valid = np.isfinite(law.loc) & np.isfinite(law.scale) & (law.scale > 0)
        valid &= (law.low <= law.high) & ~np.isnan(values).reshape(len(values), -1).any(axis=0)
        valid &= _has_median(law) if valid.all() and np.isinf(parameters).any() else True
    if not valid.all():
        at = int(valid.argmin())
        names = [*_names(generator), "loc", "scale"]
        pairs = [f"{key}={value.flat[at]:g}" for key, value in zip(names, values, strict=False)]
        raise ModelError(
            f"The parameters of {name}({', '.join(pairs[:-1] if law.discrete else pairs)}) are not "
            f"valid{f' (entry {at})' if law.shape else ''}. None may be NaN, loc must be finite, "
            "a scale must be positive, and SciPy's documentation gives the range of the others."
        )
    return Normal(name, loc, scale) if law.kind == "norm" else law


def _listed(name: str | None, values: Array, masses: Array, loc: Any) -> Listed:
    """Coordinates on `loc + values`, whose masses run along the last axis."""
    name = name or "the law"
    loc = _numbers(name, loc)
    if not (np.isfinite(values).all() and np.isfinite(loc).all() and np.isfinite(masses).all()):
        raise ModelError(f"The parameters of {name} are not valid: none may be NaN or infinite.")
    loc, masses = np.broadcast_arrays(loc[..., None], masses)
    _check_shape(name, loc.shape[:-1])
    parts = [Atoms(values + loc[at], masses[at]) for at in np.ndindex(loc.shape[:-1])]
    return Listed(name, loc.shape[:-1], parts)


def _successes(chances: Array) -> Array:
    """The masses of the number of successes, where the last axis runs over independent trials."""
    if not chances.ndim or not ((chances >= 0) & (chances <= 1)).all():
        raise ModelError(
            "The parameters of poisson_binom are not valid. Give it a probability from 0 to 1 for "
            "each trial."
        )
    masses = np.zeros((*chances.shape[:-1], chances.shape[-1] + 1))
    masses[..., 0] = 1
    for chance in np.moveaxis(chances, -1, 0)[..., None]:
        masses = masses * (1 - chance) + np.roll(masses, 1, axis=-1) * chance
    return masses


def _has_median(law: Frozen) -> Any:
    """An infinite parameter suits some laws, such as truncnorm, and SciPy lets it pass for all."""
    return np.isfinite(law.generator.ppf(0.5, *law.parameters))


def _numbers(name: str, value: Any) -> Array:
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"The parameters of {name} must be numbers, but one is {value!r}. A law cannot depend "
            "on a Variable or a Parameter: draw standard noise, and transform it in the oracle."
        ) from error


def _check_shape(name: str, shape: tuple[int, ...]) -> None:
    if 0 in shape:
        raise ModelError(f"The parameters of {name} are empty. Give at least one value.")


def _counterpart(law: Any) -> Recipe | None:
    """The frozen law that equals an instance of the newer classes, whose formulas then apply."""
    name = type(law).__name__
    if not type(law).__module__.startswith("scipy."):
        return None
    if name in ("Normal", "StandardNormal"):
        return Recipe(stats.norm, (), law.mu, law.sigma)
    if name == "Uniform":
        return Recipe(stats.uniform, (), law.a, law.b - law.a)
    if name == "Logistic":
        return Recipe(stats.logistic)
    if name == "Binomial":
        return Recipe(stats.binom, (law.n, law.p))
    if (standard := unshifted(law)) is not None:
        inner = _counterpart(standard)
        if inner is None or not (inner.generator is stats.norm or np.all(law.scale > 0)):
            return None
        loc, scale = law.loc + law.scale * inner.loc, np.abs(law.scale) * inner.scale
        return inner._replace(loc=loc, scale=scale)
    if (generator := generator_of(law)) is not None:
        return Recipe(generator, [getattr(law, key) for key in _names(generator)])
    return None


def _refusal(law: Any) -> str:
    kinds, name = classes(law), type(law).__name__
    if isinstance(law, GENERATORS):
        return (
            f"{law.name} is not frozen. Call it with its parameters, as in "
            f"{law.name}({law.shapes or ''})."
        )
    if name.removesuffix("_gen") in JOINT:
        return f"{name.removesuffix('_gen')} is not frozen. Call it with its parameters."
    if isinstance(law, type):
        return f"{law.__name__} is a class, not a law. Make an instance: {law.__name__}(...)."
    if hasattr(law, "__array__") or isinstance(law, int | float | list | tuple):
        return (
            f"Data of type {name} is not a law. To draw rows of data, wrap it: "
            "isopt.Empirical(data)."
        )
    if kinds & {"multi_rv_frozen", "multi_rv_generic"}:
        return (
            f"isopt cannot draw from {name.removesuffix('_frozen').removesuffix('_gen')}: of "
            f"SciPy's joint laws it knows {', '.join(JOINT)} and gaussian_kde. Build the draw from "
            "those, join scalar laws with an isopt.Copula, or write an isopt.Family."
        )
    return (
        f"An object of type {name} is not a source. Give a scipy.stats law such as "
        "stats.norm(0, 1), an isopt.Empirical, an isopt.Copula or an isopt.Family."
    )
