"""From a loss's excesses over a threshold to a CVaR, a quantile or a probability.

A CVaR is a mean of hinges (Rockafellar and Uryasev, 2000). A probability is counted, and its
gradient is a kernel average over the edge of the tail (Hong, 2009). That gradient is too noisy to
take differences of, so a hinge stands in wherever the solver wants a curvature: for an exponential
tail the two have the same one.

A CVaR's gradient and a probability's value jump at the edge of the tail. The integral of the same
kernel takes the jump out, at the price of a bias that a second, wider band shows.
"""

from __future__ import annotations

import numpy as np

from isopt._evaluation.outputs import Output, jacobian
from isopt._evaluation.program import Program, Term, Window
from isopt._types import Array, Mask

FAINT = 0.1  # of the expected density: a lower measure of it is an empty band, not a fact
WIDTHS = (1.0, 2.0)  # in bands: the smoothing that is used, and the one that shows its bias


def hinged(term: Term, output: Output, window: Window | None = None) -> Output:
    """Each draw's term of a CVaR, or of the convex stand-in for a probability or a quantile."""
    if term.tail is None or output.values is None:
        return output
    if not term.chance:
        slopes = (output.values > 0) / term.tail.probability
        return output.scaled(term, slopes * output.values, slopes)
    if window is None:
        return output
    values = _unit(term, window) * beyond(term, output.values - window.anchor)
    return output.scaled(term, values, values / window.spread)


def counted(term: Term, output: Output, window: Window | None) -> Output:
    """Each draw's term of the measure itself. A quantile's means then go through `normalised`."""
    if not term.chance or window is None or output.values is None:
        return hinged(term, output)
    excess, unit = output.values - window.anchor, _unit(term, window)
    slopes = _kernel(excess / window.band) * (unit / window.band)
    return output.scaled(term, unit * beyond(term, excess), slopes)


def smoothings(
    term: Term, output: Output, window: Window | None, bands: Array, ratios: Array, columns: int
) -> Array:
    """What smoothing over each of `WIDTHS` adds to the weighted sums of `counted`.

    Its shape is (widths, entries, 1 + columns): each value, and then its gradient.
    """
    added = np.zeros((len(WIDTHS), term.size, 1 + columns))
    if term.tail is None or output.values is None or not bands.any():
        return added
    near = np.flatnonzero((np.abs(output.values) < WIDTHS[-1] * bands).any(axis=1))
    excess = output.values[near]
    z = np.divide(excess, bands, out=np.full_like(excess, np.inf), where=bands > 0)
    steps = _step(z / np.reshape(WIDTHS, (-1, 1, 1))) - beyond(term, excess)
    steps *= ratios[near, None] * (bands > 0)
    if term.chance:
        added[..., 0] = 0.0 if window is None else steps.sum(axis=1) * _unit(term, window)
        return added
    parts = [part.take(near, axis=0) for part in output.gradients]
    for total, slopes in zip(added, steps / term.tail.probability, strict=True):
        if term.pattern is None:
            sums = [slopes[:, 0] @ part for part in parts]
        else:
            sums = [np.einsum("ij,ij->j", slopes[:, term.pattern.entries], parts[0])]
        total[:, 1:] = jacobian(term, sums, columns)
    return added


def jump(term: Term, window: Window | None) -> Array:
    """The slope of `hinged` in each entry's excess, within the tail."""
    assert term.tail is not None
    if term.chance and window is not None:
        return _unit(term, window) / window.spread
    return np.full(term.size, 1 / term.tail.probability)


def beyond(term: Term, excess: Array) -> Mask:
    """The draws that lie in the tail."""
    return excess >= 0 if term.tail and term.tail.closed else excess > 0


def normalised(program: Program, values: Array, gradients: Array) -> tuple[Array, Array]:
    """The entries' values and gradients, from means of `counted` with a leading axis of nets.

    A quantile is a ratio of means, and is linearised about their averages over the nets. Its slope
    in the threshold is a CVaR's, which puts the threshold on the quantile.
    """
    if not program.chance:
        return values, gradients
    values, gradients = values.copy(), gradients.copy()
    terms = zip(program.terms, program.term_entries, program.windows, strict=True)
    for term, entries, window in terms:
        if term.tail is None or window is None or term.tail.kind != "quantile":
            continue
        entry, column = entries.start, term.tail.thresholds.start
        shares = values[:, entry] / window.spread  # of the tail's probability, on each net
        densities = -gradients[:, entry, column]
        density = densities.mean() if densities.mean() > FAINT else 1.0
        slope = gradients[:, entry].mean(axis=0) / density
        slope[column] = -1.0
        gradients[:, entry] -= np.outer(densities, slope)
        gradients[:, entry] = gradients[:, entry] / density + np.outer(shares, slope)
        values[:, entry] = window.spread * shares.mean() / density * (shares - 1)
    return values, gradients


def _unit(term: Term, window: Window) -> Array:
    """What a draw in the tail adds to the term."""
    assert term.tail is not None
    if term.tail.kind == "quantile":
        return window.spread / term.tail.probability
    return np.ones(term.size)


def _kernel(z: Array) -> Array:
    """The biweight kernel of fourth order, whose bias falls as that power of the band."""
    squares = np.minimum(z * z, 1.0)
    return 105 / 64 * (1 - squares) ** 2 * (1 - 3 * squares)


def _step(z: Array) -> Array:
    """The integral of `_kernel`."""
    z = z.clip(-1.0, 1.0)
    squares = z * z
    return 0.5 + z * (105 + squares * (squares * (147 - 45 * squares) - 175)) / 64
