"""Failure probabilities, P(g(X) <= 0), that are known by quadrature.

The formulas and their numbers are those of RPRepo, the black-box reliability challenge, as
OpenTURNS's otbenchmark (Baudin, Jebroun, Fekhari and Chabridon) gives them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

NORMAL = stats.norm()
GRID = np.linspace(-12, 12, 480_000)  # it steps over zero


class Structure(NamedTuple):
    margin: Callable  # of an array (rows, inputs)
    inputs: int
    probability: float
    exponential: bool = False  # or else the inputs are standard normal


def averaged(chances):
    """Over a standard normal input, of the chance of failure at each point of `GRID`."""
    return integrate.trapezoid(NORMAL.pdf(GRID) * chances, GRID)


def two_planes():
    both = NORMAL.sf((3 * 3**0.5 - GRID) / 2**0.5)
    return Structure(
        lambda x: np.minimum(3 * 3**0.5 - x.sum(axis=1), 3 - x[:, 2]),
        3,
        NORMAL.sf(3) + averaged(both * (GRID < 3)),
    )


def three_regions():
    def ridge(a):
        return 2 + np.exp(-a * a / 10) + (a / 5) ** 4

    above = NORMAL.sf(np.where(GRID > 0, np.minimum(ridge(GRID), 4.5 / GRID), ridge(GRID)))
    below = np.where(GRID < 0, NORMAL.cdf(4.5 / GRID), 0)
    return Structure(
        lambda x: np.minimum(ridge(x[:, 0]) - x[:, 1], 4.5 - x.prod(axis=1)),
        2,
        averaged(above + below),
    )


def waves():
    def margin(x):
        a, b = (x + [1.5, 2.5]).T
        return np.sin(2.5 * a) + 2 - (a * a + 4) * (b - 1) / 20

    a = GRID + 1.5
    return Structure(margin, 2, averaged(NORMAL.sf(20 * (np.sin(2.5 * a) + 2) / (a * a + 4) - 1.5)))


def bowl():
    chance = stats.chi2(99).expect(lambda s: NORMAL.sf(s / 10 - 4.5), lb=10, ub=200, epsabs=0)
    return Structure(lambda x: np.sum(x[:, 1:] ** 2, axis=1) / 10 - 4.5 - x[:, 0], 100, chance)


def dome():
    def edge(a):
        return np.minimum(8 - a * a, 6 - a / 5)

    return Structure(lambda x: edge(x[:, 0]) - x[:, 1], 2, averaged(NORMAL.sf(edge(GRID))))


STRUCTURES = {
    "RP33, two planes": two_planes(),
    "RP35, three regions": three_regions(),
    "RP53, a wavy edge": waves(),
    "RP54, a small sum": Structure(
        lambda x: x.sum(axis=1) - 8.951, 20, stats.gamma.cdf(8.951, 20), exponential=True
    ),
    "RP63, a bowl": bowl(),
    "RP89, a dome": dome(),
    "RP107, a plane": Structure(lambda x: 5 * 10**0.5 - x.sum(axis=1), 10, NORMAL.sf(5)),
    "RP111, four corners": Structure(
        lambda x: 12.5 - np.abs(x.prod(axis=1)), 2, averaged(2 * NORMAL.sf(12.5 / np.abs(GRID)))
    ),
}
