"""A projector with further rows agrees with one that is built from scratch."""

import numpy as np
import osqp
import pytest
from scipy import sparse

from isopt._projection.metric import DENSE_LIMIT, Metric
from isopt._projection.projector import Infeasible, Projector
from isopt._projection.splitting import Splitting
from tests.projection.shapes import assert_optimal, identity, polyhedron, random_metric, simplex


def elastic(rng, size, count):
    """Rows g @ x - s <= b and -s <= 0, where some g are zero and some b infinite."""
    slopes = rng.normal(size=(count, size)) * (rng.random((count, size)) < 0.7)
    slopes[rng.random(count) < 0.2] = 0.0
    b = np.where(rng.random(count) < 0.2, np.inf, rng.normal(size=count) / 3)
    rows = np.block([[slopes, -np.eye(count)], [0 * slopes, -np.eye(count)]])
    return rows, np.r_[b, np.zeros(count)]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("floor", [0.1, 1e-10])
def test_an_extension_does_not_depend_on_earlier_ones(form, floor):
    rng = np.random.default_rng(0)
    shape = simplex(8, 0.4)
    wide = {count: np.c_[shape.A.toarray(), np.zeros((17, count))] for count in (1, 4)}
    bases = {count: Projector(polyhedron(A, shape.b, 1)) for count, A in wide.items()}
    for count in rng.choice([1, 4], 40):
        rows, b = elastic(rng, 8, count)
        whole = polyhedron(np.r_[wide[count], rows], np.r_[shape.b, b], 1)
        linear = np.r_[rng.normal(size=8), np.full(count, 3.0)]
        problem = linear, rng.normal(size=8 + count), random_metric(rng, 8 + count, floor)
        found = bases[count].extended(form(rows), b).minimise(*problem)
        assert_optimal(whole, *problem, found)
        np.testing.assert_allclose(
            found.point, Projector(whole).minimise(*problem).point, atol=1e-9
        )


def test_an_added_row_may_be_an_equality():
    extended = Projector(simplex(3, 1.0)).extended(np.eye(1, 3), np.array([0.6]), np.ones(1, bool))
    found = extended.minimise(np.zeros(3), np.zeros(3), identity(3))
    np.testing.assert_allclose(found.point, [0.6, 0.2, 0.2])
    assert found.multipliers[-1] == pytest.approx(-0.4)


def test_a_small_change_stays_on_the_last_face(monkeypatch):
    base, target = Projector(simplex(4, 1.0)), np.array([2.0, 0, 0, -1])
    base.extended(np.array([[1.0, 0.1, 0.1, 0]]), np.array([0.55])).minimise(
        np.zeros(4), target, identity(4)
    )
    monkeypatch.delattr(Splitting, "guesses")
    moved = base.extended(np.array([[1.0, 0, 0, 0]]), np.array([0.6]))
    found = moved.minimise(np.zeros(4), target, identity(4))
    np.testing.assert_allclose(found.point, [0.6, 0.2, 0.2, 0])


@pytest.mark.parametrize("size", [12, DENSE_LIMIT + 1])
def test_extensions_share_one_osqp_problem(size, monkeypatch):
    setup, calls = osqp.OSQP.setup, []
    monkeypatch.setattr(osqp.OSQP, "setup", lambda *a, **k: calls.append(setup(*a, **k)))
    monkeypatch.setattr("isopt._projection.active_set.SWAPS", 0)  # Every new face needs OSQP.
    rng, base = np.random.default_rng(1), Projector(simplex(size, 3 / size))
    for filled in 1, 0.5, 1:
        rows = rng.normal(size=(2, size)) * (rng.random((2, size)) < filled)
        projector = base.extended(rows, rows.mean(axis=1))
        metric = Metric(np.ones(size), rng.normal(size=(size, 2)))
        problem = rng.normal(size=size) / size, np.zeros(size), metric
        assert_optimal(projector.polyhedron, *problem, projector.minimise(*problem))
    assert len(calls) == 1


def test_rows_that_cannot_hold_or_are_not_finite_are_refused():
    base, problem = Projector(simplex(3, 1.0)), (np.zeros(3), np.zeros(3), identity(3))
    base.extended(np.ones((1, 3)), np.array([2.0])).minimise(*problem)
    for entry, limit, rows in (1, 0.5, [0, 7]), (0, -1, [7]), (1, -np.inf, [7]):
        with pytest.raises(Infeasible) as caught:
            base.extended(np.full((1, 3), entry), np.array([limit])).minimise(*problem)
        assert caught.value.rows.tolist() == rows
    with pytest.raises(FloatingPointError, match="not finite"):
        base.extended(np.full((1, 3), np.nan), np.ones(1))
