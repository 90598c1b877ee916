"""Projections agree with independent solvers, in any units and from any distance."""

import copy
import os
import pickle
import signal
import tracemalloc

import cvxpy as cp
import numpy as np
import osqp
import pytest
from scipy import linalg, optimize, sparse

from isopt._projection.face import Face
from isopt._projection.metric import DENSE_LIMIT, LOW_RANK, Metric
from isopt._projection.nearest import nearest
from isopt._projection.polyhedron import Polyhedron
from isopt._projection.projector import Infeasible, Projector
from isopt._projection.splitting import Splitting
from tests.projection.shapes import (
    assert_optimal,
    degenerate,
    dense,
    generic,
    identity,
    in_units,
    lifted_metric,
    norm_ball,
    polyhedron,
    random_metric,
    simplex,
)


def feasible(shape, rows):
    A, b, equal = shape.A.toarray()[rows], shape.b[rows], shape.equal[rows]
    found = optimize.linprog(np.zeros(shape.size), A, b, A[equal], b[equal], (None, None))
    return found.status == 0


@pytest.fixture(params=["with OSQP", "with a useless guess"])
def any_guess(request, monkeypatch):
    if request.param != "with OSQP":
        monkeypatch.setattr(Splitting, "guesses", lambda self, *start: [np.ones(start[-1].size)])


@pytest.mark.parametrize("seed", range(12))
def test_points_multipliers_and_active_sets_match_clarabel(seed):
    rng = np.random.default_rng(seed)
    shape = generic(rng, size := rng.integers(2, 12))
    projector, x = Projector(shape), cp.Variable(size)
    A, b, equal = shape.A.toarray(), shape.b, shape.equal
    for _ in range(3):
        metric, (linear, centre) = random_metric(rng, size), 3 * rng.normal(size=(2, size))
        rows = [A[~equal] @ x <= b[~equal]] + ([A[equal] @ x == b[equal]] if equal.any() else [])
        cost = linear @ x + cp.quad_form(x - centre, dense(metric)) / 2
        cp.Problem(cp.Minimize(cost), rows).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        duals = np.concatenate([row.dual_value for row in rows[::-1]])
        found = projector.minimise(linear, centre, metric)
        np.testing.assert_allclose(found.point, x.value, atol=1e-6)
        np.testing.assert_allclose(found.multipliers, duals, atol=1e-5, rtol=1e-5)
        np.testing.assert_array_equal(found.active, equal | (duals > b - A @ x.value))


@pytest.mark.parametrize("distance", [1e8, 1e15, 1e100])
def test_a_far_target_gives_the_vertex_of_the_linear_programme(distance, any_guess):
    rng = np.random.default_rng(0)
    for _ in range(12):
        shape = generic(rng, size := rng.integers(2, 10))
        A, b, equal = shape.A.toarray(), shape.b, shape.equal
        metric, c = random_metric(rng, size), rng.normal(size=size)
        truth = optimize.linprog(c, A[~equal], b[~equal], A[equal], b[equal], (None, None))
        duals = -np.r_[truth.eqlin.marginals, truth.ineqlin.marginals]
        far_centre = -distance * np.linalg.solve(dense(metric), c)
        for linear, centre in (distance * c, 0 * c), (0 * c, far_centre):
            found = Projector(shape).minimise(linear, centre, metric)
            np.testing.assert_allclose(found.point, truth.x, atol=1e-9)
            np.testing.assert_allclose(found.multipliers / distance, duals, atol=1e-4, rtol=1e-4)
            np.testing.assert_array_equal(found.active, duals != 0)


def test_a_far_target_along_a_normal_keeps_its_place_on_the_face():
    point = np.array([0.5, 0.3, 0.2, 0.0])
    target = point + 1e8 * np.array([1, 1, 1, 0.5])
    found = Projector(simplex(4, 0.6)).minimise(np.zeros(4), target, identity(4))
    np.testing.assert_allclose(found.point, point, atol=1e-7)
    assert found.point[3] == 0 and abs(found.point.sum() - 1) < 1e-15


@pytest.mark.parametrize("floor", [0.1, 1e-10])
def test_degenerate_sets_in_ill_conditioned_metrics(floor, any_guess):
    rng = np.random.default_rng(1)
    for _ in range(60):
        shape = degenerate(rng, size := rng.integers(1, 9))
        projector = Projector(shape)
        for distance in 0, 1, 1e8, 1:
            metric, centre = random_metric(rng, size, floor), rng.normal(size=size)
            linear = distance * (metric @ rng.normal(size=size))
            found = projector.minimise(linear, centre, metric)
            assert_optimal(shape, linear, centre, metric, found)


@pytest.mark.parametrize("make", [generic, degenerate])
def test_the_answer_is_free_of_units(make):
    rng = np.random.default_rng(2)
    for _ in range(60):
        shape = make(rng, size := rng.integers(2, 9))
        metric, (linear, centre) = random_metric(rng, size), 3 * rng.normal(size=(2, size))
        plain = Projector(shape).minimise(linear, centre, metric)
        other, units = in_units(rng, shape)
        metric = Metric(metric.diagonal / units**2, metric.factor / units[:, None])
        found = Projector(other).minimise(linear / units, centre * units, metric)
        np.testing.assert_allclose(found.point / units, plain.point, atol=1e-9)
        np.testing.assert_array_equal(found.active, plain.active)


@pytest.mark.parametrize("make", [generic, degenerate])
def test_a_metric_in_the_wrong_units_still_gives_a_feasible_point(make):
    rng = np.random.default_rng(3)
    for _ in range(60):
        shape = make(rng, size := rng.integers(2, 9))
        other, units = in_units(rng, shape)
        x = Projector(other).minimise(np.zeros(size), np.zeros(size), identity(size)).point / units
        assert (shape.A @ x - shape.b).max() <= 1e-9 * (1 + np.abs(x).max())


def test_a_box_in_a_diagonal_metric_is_a_clip(monkeypatch):
    monkeypatch.delattr(osqp, "OSQP")
    A = [[0, 0, 2], [1, 0, 0], [2, 0, 0], [1, 0, 0], [0, -4, 0], [0, 1, 0]]
    shape = polyhedron(A, [1, 1, 2, 5, 4, np.inf], 1)
    metric = Metric.of_diagonal(np.array([1.0, 2, 4]))
    found = Projector(shape).minimise(np.array([-3.0, 6, 0]), np.zeros(3), metric)
    assert found.point.tolist() == [1, -1, 0.5]
    assert found.multipliers.tolist() == [-1, 2, 0, 0, 1, 0]
    assert found.active.tolist() == [True, True, True, False, True, False]


def test_no_rows_no_columns_and_a_single_point():
    rng = np.random.default_rng(4)
    metric, linear = Metric(np.ones(3), rng.normal(size=(3, 2))), rng.normal(size=3)
    for A, b in (np.zeros((0, 3)), []), (np.zeros((2, 3)), [0, 1]), (np.ones((1, 3)), [np.inf]):
        found = Projector(polyhedron(A, b)).minimise(linear, np.zeros(3), metric)
        np.testing.assert_allclose(found.point, -np.linalg.solve(dense(metric), linear))
        assert found.active.tolist() == [limit == 0 for limit in b]
    for b in [], [1.0]:
        projector = Projector(polyhedron(np.zeros((len(b), 0)), b))
        found = projector.minimise(np.zeros(0), np.zeros(0), identity(0))
        assert projector.face(found.active, identity(0)).solve(found.point).shape == (0,)
    found = Projector(simplex(10, 0.1)).minimise(rng.normal(size=10), np.zeros(10), identity(10))
    assert (found.point == 0.1).all()


def test_a_target_that_is_not_finite_is_refused_and_does_no_harm():
    projector = Projector(simplex(3, 1.0))
    with pytest.raises(FloatingPointError, match="not finite"):
        projector.minimise(np.array([0, np.nan, 0]), np.zeros(3), identity(3))
    found = projector.minimise(np.zeros(3), np.zeros(3), identity(3))
    np.testing.assert_allclose(found.point, 1 / 3)


@pytest.mark.parametrize("size", [20, 100, 200, 600])
def test_auxiliary_columns_of_little_weight(size):
    rng = np.random.default_rng(5)
    shape = norm_ball(size)
    projector, centre = Projector(shape), np.full(2 * size, 1 / size)
    for distance in 0.1, 3, 100:
        metric = lifted_metric(rng, size, 16)
        linear = np.r_[distance * rng.normal(size=size) / size, np.zeros(size)]
        assert_optimal(shape, linear, centre, metric, projector.minimise(linear, centre, metric))


def test_an_ordering_is_isotonic_regression():
    rng, size = np.random.default_rng(16), 300
    steps = sparse.eye_array(size - 1, size) - sparse.eye_array(size - 1, size, k=1)
    target, weights = np.linspace(0, 5, size) + rng.normal(size=size), rng.uniform(1, 3, size)
    projector = Projector(polyhedron(steps, np.zeros(size - 1)))
    found = projector.minimise(np.zeros(size), target, Metric.of_diagonal(weights))
    truth = optimize.isotonic_regression(target, weights=weights).x
    np.testing.assert_allclose(found.point, truth, atol=1e-12)


def test_an_ordering_stated_for_all_pairs_needs_few_faces(monkeypatch):
    rng, size, faces = np.random.default_rng(17), 40, []
    monkeypatch.delattr(Splitting, "guesses")
    monkeypatch.setattr(Face, "minimise", lambda *a, old=Face.minimise: faces.append(1) or old(*a))
    first, second = np.triu_indices(size, 1)
    A = np.vstack([np.ones(size), np.eye(size)[first] - np.eye(size)[second]])
    projector = Projector(polyhedron(A, np.zeros(len(A)), 1))
    for target in rng.normal(size=(5, size)):
        found = projector.minimise(np.zeros(size), target, identity(size))
        truth = optimize.isotonic_regression(target).x - target.mean()
        np.testing.assert_allclose(found.point, truth, atol=1e-12)
        assert found.active.sum() > 3 * size
    assert len(faces) <= 5 * 6


def test_a_large_model_forms_no_square_matrix():
    rng, size = np.random.default_rng(6), 5000
    shape, centre = simplex(size, 3 / size), np.full(size, 1 / size)
    projector = Projector(shape)
    tracemalloc.start()
    for rank in LOW_RANK, 3:
        metric = Metric(np.ones(size), rng.normal(size=(size, rank)))
        linear = rng.normal(size=size) / size
        assert_optimal(shape, linear, centre, metric, projector.minimise(linear, centre, metric))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size**2 / 4


def conflict(shape):
    with pytest.raises(Infeasible) as caught:
        Projector(shape).minimise(np.zeros(shape.size), np.zeros(shape.size), identity(shape.size))
    return caught.value.rows.tolist()


def test_a_conflict_names_only_its_own_rows():
    assert conflict(simplex(40, 0.5, floor=0.03)) == list(range(41))
    assert conflict(polyhedron([[1, 0], [0, 1], [-1, 0]], [0, 1, -1e-9])) == [0, 2]
    assert conflict(polyhedron([[1, 1], [0, 1], [-1, -1]], [1, 1, -1 - 1e-9])) == [0, 2]
    assert conflict(polyhedron([[1, 1], [0, 0]], [1, -1e-9])) == [1]
    assert conflict(polyhedron([[1], [1]], [1, -np.inf])) == [1]
    assert conflict(polyhedron([[1], [1]], [1, 2], 2)) == [0, 1]
    assert conflict(polyhedron(np.zeros((1, 0)), [1], 1)) == [0]


def test_random_conflicts_are_irreducible_in_any_units(any_guess):
    rng = np.random.default_rng(7)
    conflicts = 0
    while conflicts < 25:
        shape = degenerate(rng, rng.integers(2, 7))
        b = shape.b - (rng.random(shape.b.size) < 0.3) * np.diff(shape.A.indptr).clip(0, 1)
        shape = Polyhedron(shape.A, b, shape.equal)
        if not feasible(shape, np.arange(b.size)):
            conflicts += 1
            rows = conflict(in_units(rng, shape)[0])
            assert not feasible(shape, rows)
            assert all(feasible(shape, np.delete(rows, i)) for i in range(len(rows)))


@pytest.mark.parametrize("size", [12, DENSE_LIMIT + 1])
def test_osqp_is_set_up_once_and_warm_started(size, monkeypatch, capfd):
    calls = []

    def spy(name):
        method = getattr(osqp.OSQP, name)

        def wrapper(self, *args, **kwargs):
            calls.append(("refactorise" if "Px" in kwargs else name, kwargs))
            return method(self, *args, **kwargs)

        monkeypatch.setattr(osqp.OSQP, name, wrapper)

    def count(name):
        return sum(called == name for called, _ in calls)

    for name in "setup", "update", "warm_start", "solve":
        spy(name)
    monkeypatch.setattr("isopt._projection.active_set.SWAPS", 0)  # Every new face needs OSQP.
    rng = np.random.default_rng(8)
    projector, centre = Projector(simplex(size, 3 / size)), np.zeros(size)
    for rank in 2, 5, 0:
        metric = Metric(np.ones(size), rng.normal(size=(size, rank)))
        for linear in 3 * rng.normal(size=(3, size)) / size:
            projector.minimise(linear, centre, metric)
            projector.minimise(linear * (1 + 1e-9), centre, metric)  # the same face
    assert (count("setup"), count("refactorise")) == (1, 2) and count("solve") >= 9
    starts = [kwargs["y"].any() for name, kwargs in calls if name == "warm_start"]
    assert starts == [False] + 8 * [True]
    assert capfd.readouterr() == ("", "")


def test_the_point_does_not_depend_on_history():
    rng = np.random.default_rng(9)
    projector, centre = Projector(simplex(12, 0.25)), np.full(12, 1 / 12)
    for distance in np.tile([0.1, 1, 100], 10):
        metric, linear = random_metric(rng, 12), distance * rng.normal(size=12)
        warm = projector.minimise(linear, centre, metric)
        for fresh in copy.deepcopy(projector), pickle.loads(pickle.dumps(projector)):
            cold = fresh.minimise(linear, centre, metric)
            np.testing.assert_array_equal(cold.point, warm.point)
            np.testing.assert_array_equal(cold.active, warm.active)


def test_after_a_reset_even_ambiguous_multipliers_repeat():
    rng = np.random.default_rng(10)
    for _ in range(20):
        projector = Projector(shape := degenerate(rng, 6))
        projector.minimise(*rng.normal(size=(2, 6)), random_metric(rng, 6))
        projector.reset()
        problem = *rng.normal(size=(2, 6)), random_metric(rng, 6)
        fresh = Projector(shape).minimise(*problem)
        np.testing.assert_array_equal(projector.minimise(*problem).multipliers, fresh.multipliers)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("where", [(osqp.OSQP, "setup"), (osqp.OSQP, "solve"), (Face, "minimise")])
def test_ctrl_c_gets_through_and_leaves_the_projector_usable(where, monkeypatch, capfd):
    method = getattr(*where)

    def interrupted(*args, **kwargs):
        signal.raise_signal(signal.SIGINT)
        return method(*args, **kwargs)

    projector = Projector(simplex(5, 0.5))
    problem = np.arange(5.0), np.zeros(5), identity(5)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(*where, interrupted)
        projector.minimise(*problem)
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, ())
    assert projector.minimise(*problem).point.tolist() == [0.5, 0.5, 0, 0, 0]
    assert capfd.readouterr() == ("", "")


def faces():
    rng = np.random.default_rng(11)
    for _ in range(30):
        shape = degenerate(rng, size := rng.integers(1, 9))
        yield shape, rng.random(shape.b.size) < 0.3, random_metric(rng, size)
    yield simplex(300, 0.1), np.arange(601) < 40, lifted_metric(rng, 150, 4)
    yield norm_ball(150), rng.random(302) < 0.7, lifted_metric(rng, 150, 4)
    ball = norm_ball(150)
    twice = polyhedron(sparse.vstack([ball.A, 3 * ball.A]), np.r_[ball.b, 3 * ball.b])
    yield twice, rng.random(604) < 0.5, identity(300)
    pinned = polyhedron(sparse.vstack([ball.A, sparse.eye_array(300)]), np.zeros(602))
    yield pinned, np.ones(602, bool), identity(300)


def test_a_face_solves_and_balances_vectors_and_columns():
    rng = np.random.default_rng(12)
    for shape, active, metric in faces():
        A, P = shape.A.toarray(), dense(metric)
        Z = linalg.null_space(A[active])
        face, V = Projector(shape).face(active, metric), rng.normal(size=(shape.size, 3))
        truth = Z @ np.linalg.solve(Z.T @ P @ Z, Z.T @ V)
        tolerance = 1e-8 * (1 + np.abs(truth).max())
        np.testing.assert_allclose(face.solve(V), truth, atol=tolerance)
        np.testing.assert_allclose(face.solve(V[:, 0]), truth[:, 0], atol=tolerance)
        y = face.multipliers(V)
        assert not y[~active].any()
        np.testing.assert_allclose(A.T @ y, P @ truth - V, atol=tolerance)
        np.testing.assert_allclose(face.multipliers(V[:, 0]), y[:, 0], atol=tolerance)


def test_the_null_space_is_orthonormal_and_exactly_zero_on_bounds():
    rng = np.random.default_rng(13)
    for shape, active, _ in faces():
        A = shape.A.toarray()[active]
        other, units = in_units(rng, shape)
        Z = other.null_space(active, 1 / units) / units[:, None]
        truth = linalg.null_space(A)
        np.testing.assert_allclose(Z.T @ Z, np.eye(truth.shape[1]), atol=1e-10)
        np.testing.assert_allclose(Z @ Z.T, truth @ truth.T, atol=1e-10)
        assert not Z[A[np.count_nonzero(A, axis=1) == 1].any(axis=0)].any()


def test_bounds_tight_rows_and_extents():
    shape = simplex(3, 0.5)
    assert shape.clip(np.array([-1, 0.2, 3])).tolist() == [0, 0.2, 0.5]
    assert shape.tight(np.array([0.5, 0.5 - 1e-9, 1e-9])).nonzero()[0].tolist() == [0, 4]
    other, units = in_units(np.random.default_rng(14), shape)
    np.testing.assert_allclose(other.extent(np.array([1, 2, 3]) / units), (1.5, 2.5))
    assert polyhedron([[1, 1]], [1]).extent(np.array([2.0, 2])) == (-np.inf, 2)
    assert polyhedron([[1, 1]], [1]).extent(np.array([1.0, 0])) == (-np.inf, np.inf)
    assert polyhedron([[2, 0]], [1]).extent(np.array([-1.0, 0])) == (-0.5, np.inf)
    assert simplex(3, 0.1).extent(np.ones(3)) == (np.inf, -np.inf)


@pytest.mark.parametrize("distance", [1e-9, 1, 1e8])
def test_nearest_meets_the_kkt_conditions(distance):
    rng = np.random.default_rng(15)
    for _ in range(150):
        B = degenerate(rng, size := rng.integers(1, 9)).A.toarray() @ rng.normal(size=(size, size))
        rows = 10 ** rng.uniform(-6, 6, len(B))
        slack, target = rng.choice([0, 0.5, 1], len(B)), distance * rng.normal(size=size)
        point, y = nearest(target, B * rows[:, None], slack * rows)
        room, y, tolerance = slack - B @ point, y * rows, 1e-10 * distance
        assert (y >= 0).all() and (room >= -tolerance).all()
        assert (np.abs(room[y > 0]) <= tolerance).all()
        np.testing.assert_allclose(point + B.T @ y, target, atol=100 * tolerance)
