"""Line sampling gains much where an event has one edge, and adds no bias where it has more."""

import numpy as np
import pytest
from scipy import integrate, stats

import isopt
from isopt._sampling.mixture import Component, Mixture
from isopt._sampling.noise import Net
from isopt._solver.estimation.lines import Guide, Lines, roots

NORMAL = stats.norm()
MODES = Component.at(np.array([3.0, 0.5])), Component.at(np.array([-1.0, 3.0]), 0.7)
MIXTURE = Mixture(MODES, np.array([0.6, 0.4]))


def test_the_roots_are_those_of_the_excess():
    mixture = Mixture(MODES[:1], np.ones(1))
    lines = Lines.drawn(mixture, Net((0,), 256), 0, 256)

    def excess(z):
        return np.exp(z[:, 0] / 2) - 4 - z[:, 1] ** 2 / 5

    found = roots(lines, Guide(mixture, np.full(2, 2.5), np.full(2, np.nan), 1e-14), excess)[0]
    assert excess(lines.at(found)) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("root", [-1.0, 2.0, 3.5])
def test_a_line_s_term_has_the_mean_of_its_draw_s_whatever_the_root(root):
    lines = Lines.drawn(MIXTURE, Net((1,), 2**16), 0, 2**16)
    across = lines.at(np.zeros(2**16)).sum(axis=1)
    edges = root + np.sin(across) / 2
    drawn = np.exp(MIXTURE.log_ratio(lines.scores.T)) * (lines.places > edges)
    assert lines.beyond(edges).mean() == pytest.approx(drawn.mean(), rel=0.02)


def test_a_curved_edge_is_known_to_a_few_parts_in_ten_thousand():
    truth = integrate.quad(lambda y: NORMAL.pdf(y) * NORMAL.sf(4 + y * y / 5), -9, 9)[0]
    margin = isopt.Response(lambda z: 4 + z[:, 1] ** 2 / 5 - z[:, 0], isopt.Random([NORMAL] * 2))
    fails = isopt.probability(margin <= 0)
    errors = [isopt.estimate(fails, samples=50_000, seed=k).value / truth - 1 for k in range(4)]
    assert np.abs(errors).max() < 8e-4


def test_an_event_that_ends_along_the_lines_is_not_overcounted():
    band = isopt.Response(lambda z: np.abs(z[:, 0] - 4.25) - 0.25, isopt.Random([NORMAL] * 2))
    result = isopt.estimate(isopt.probability(band <= 0), samples=30_000, seed=0)
    assert result.value == pytest.approx(NORMAL.sf(4) - NORMAL.sf(4.5), rel=0.01)
