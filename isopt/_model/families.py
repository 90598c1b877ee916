"""The built-in sampling families."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp

from isopt._errors import ModelError
from isopt._model.copula import Copula
from isopt._model.empirical import Empirical
from isopt._model.family import BuiltIn, Family
from isopt._sampling.laws.distribution import Distribution
from isopt._sampling.laws.families.mixtures import Blend, covers
from isopt._sampling.laws.families.shifts import shift
from isopt._sampling.laws.families.tilts import tilt
from isopt._sampling.laws.reading import read

# The least weight on the parts that alone reach some piece of a law's support. With much less, a
# batch would seldom visit that piece, and its error bars would not show what it had missed.
COVER_WEIGHT = 1e-3


class ExponentialTilt(BuiltIn):
    """Samplers with density proportional to exp(mu @ x) p(x).

    A normal tilt moves the mean by `cov @ mu`, so daily returns call for a mu in the tens.
    `mu == 0` is the law itself.

    Args:
        law: A normal, multivariate normal, exponential, gamma, chi-squared, Poisson, Bernoulli or
            binomial law of `scipy.stats`, whose parameters may be vectors; or an `Empirical`.

    Attributes:
        mu: A `cp.Variable` in the shape of one draw.
        constraints: What keeps mu valid: below the rate of a gamma law, and short of the point
            where a Poisson count overflows.

    Raises:
        ModelError: If the law is none of these.

    Examples:
        >>> tilt = isopt.ExponentialTilt(stats.norm())
        >>> allowed = cp.abs(tilt.mu) <= 1.7  # for the problem's list of constraints
        >>> tilt.log_ratio([0.0, 3.0], mu=1.0)
        array([ 0.5, -2.5])
    """

    def __init__(self, law: Any) -> None:
        samplers = tilt(law._table if isinstance(law, Empirical) else _law(law, "ExponentialTilt"))
        super().__init__(law, samplers, samplers.shape, "tilt")
        if samplers.ceiling is not None:
            self.constraints = [self.mu <= samplers.ceiling.reshape(samplers.shape)]


class MeanShift(BuiltIn):
    """Samplers with density p(x - mu): the law, moved by mu.

    Args:
        law: A `scipy.stats` law whose density is log-concave and positive everywhere, such as a
            normal, multivariate normal, Laplace, logistic or Gumbel law.

    Attributes:
        mu: A `cp.Variable` in the shape of one draw, and in its units.

    Raises:
        ModelError: If the law's support is bounded, or its density is not log-concave.

    Examples:
        >>> shift = isopt.MeanShift(stats.laplace())
        >>> shift.log_ratio([0.0, 9.0], mu=8.0)
        array([ 8., -8.])
    """

    def __init__(self, law: Any) -> None:
        samplers = shift(_law(law, "MeanShift"))
        super().__init__(law, samplers, samplers.shape, "shift")


class Mixture(BuiltIn):
    """Samplers that draw from `parts[i]` with probability `mu[i]`.

    A run starts from equal weights. Where a part reaches beyond the law's support, its draws there
    have weight zero, but the oracle still sees them.

    Args:
        law: A `scipy.stats` law with a density or a mass function.
        parts: Laws of the same kind and shape, which together can draw all that `law` can.

    Attributes:
        mu: A `cp.Variable` with one weight for each part.
        constraints: mu lies on the simplex. If only some parts reach a piece of the law's support,
            those keep a total weight of 0.001 or more.

    Raises:
        ModelError: If the parts do not match the law, or miss some of its support.

    Examples:
        >>> tails = isopt.Mixture(stats.norm(), [stats.norm(-4), stats.norm(4)])
        >>> tails.log_ratio([0.0], mu=[0.5, 0.5]).round(6)
        array([8.])
    """

    def __init__(self, law: Any, parts: Iterable[Any]) -> None:
        target = _law(law, "Mixture")
        given = list(parts) if isinstance(parts, Iterable) else []
        if not given:
            raise ModelError("A Mixture's parts must be a list of one or more scipy.stats laws.")
        laws = [_law(part, "Mixture") for part in given]
        _check_match(target, target, "The law")
        for index, part in enumerate(laws):
            _check_match(part, target, f"parts[{index}]")
        groups = covers(target, laws)
        super().__init__(law, Blend(target, laws), (len(laws),), "mixture")
        floor = min(COVER_WEIGHT, 1 / len(laws))
        self.constraints = [
            self.mu >= 0,
            cp.sum(self.mu) == 1,
            *(cp.sum(self.mu[group]) >= floor for group in groups),
        ]


def _law(law: Any, family: str) -> Distribution:
    if isinstance(law, Empirical):
        raise ModelError(
            f"{family} needs a scipy.stats law, with a density to move or to mix. Use the "
            "Empirical itself as the source, or its ExponentialTilt."
        )
    if isinstance(law, Copula):
        raise ModelError(
            f"{family} cannot take a Copula. Use the Copula itself as the source, and isopt "
            "chooses a sampler for it."
        )
    if isinstance(law, Family):
        raise ModelError(
            f"{family} takes a law, not a {type(law).__name__}. Give it the law itself."
        )
    if isinstance(law, list | tuple):
        raise ModelError(
            f"{family} takes one law, not a list. Give that law vector parameters, or list one "
            "family for each law."
        )
    return read(law)


def _check_match(law: Distribution, target: Distribution, place: str) -> None:
    subject = f"{place} of this Mixture, {law.name},"
    if law.singular:
        raise ModelError(f"{subject} is singular, and so has no density. Mix its factors instead.")
    if law.shape != target.shape:
        raise ModelError(
            f"{subject} draws shape {law.shape}, but the law draws {target.shape}. Give every "
            "part the law's shape."
        )
    if law.discrete != target.discrete:
        ours, theirs = ("discrete", "continuous") if law.discrete else ("continuous", "discrete")
        raise ModelError(f"{subject} is {ours}, but the law is {theirs}. Use {theirs} parts.")
