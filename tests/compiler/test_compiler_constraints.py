"""Compiled rows against CVXPY's own reading of the same constraints."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, sparse, stats

import isopt
from isopt._compiler.affine import affine_map
from isopt._compiler.model import Model
from isopt._projection.metric import Metric


def expectation(*variables, source=None):
    source = stats.norm() if source is None else source
    return isopt.Expectation(lambda *values: None, variables, source, curvature="affine")


def compiled(variables, constraints=()):
    return Model(cp.Minimize(expectation(*variables)), constraints).compile()


def flat(values):
    return np.concatenate([np.ravel(value, order="F") for value in values])


def assign(variables, point):
    ends = np.cumsum([variable.size for variable in variables])
    for variable, part in zip(variables, np.split(point, ends[:-1]), strict=True):
        variable.value = part.reshape(variable.shape, order="F")


def accepts(A, b, point):
    """Whether some auxiliaries complete the point."""
    A, n = A.toarray(), len(point)
    room = b - A[:, :n] @ point + 1e-9
    if A.shape[1] == n:
        return bool((room >= 0).all())
    found = optimize.linprog(np.zeros(A.shape[1] - n), A[:, n:], room, bounds=(None, None))
    return found.status == 0


def random_affine(rng, x, Y):
    """An affine expression of shape (3,)."""
    M, c = rng.normal(size=(3, 3)), rng.normal(size=3)
    choices = [
        lambda: M @ x + c,
        lambda: x[::-1] / 2 - Y[:, 1],
        lambda: cp.cumsum(x) + c,
        lambda: Y @ c[:2],
        lambda: cp.sum(cp.cumsum(Y, axis=int(rng.integers(2))), axis=1),
        lambda: cp.multiply(c, x) + cp.sum(Y),
        lambda: cp.vec(Y.T, order="F")[[4, 0, 3]],
        lambda: cp.hstack([cp.diff(x), Y[2, 0]]),
        lambda: sparse.csr_array(M) @ cp.diag(Y @ M[:2]),
        lambda: (Y + c[:2])[:, 0] + x**1,
    ]
    return choices[rng.integers(len(choices))]()


def random_convex(rng, x, Y, depth):
    """A convex piecewise-linear expression of shape (3,)."""

    def a():
        return random_affine(rng, x, Y)

    def f():
        return random_convex(rng, x, Y, depth - 1)

    choices = [
        lambda: cp.abs(a()),
        lambda: cp.abs(cp.pos(f())),
        lambda: cp.maximum(f(), f(), 0.3),
        lambda: -cp.minimum(-f(), a()[0]),
        lambda: 2 * f() + a(),
        lambda: f() + f(),
        lambda: cp.max(cp.vstack([f(), a()]), axis=0),
        lambda: -cp.min(cp.vstack([-f(), a()]).T, axis=1),
        lambda: cp.norm_inf(a()) + a(),
        lambda: cp.norm(cp.vstack([a(), a()]), "inf", axis=0),
        lambda: cp.norm(cp.vstack([a(), a()]), 1, axis=0),
        lambda: cp.norm1(a()) - a(),
        lambda: cp.sum_largest(f(), int(rng.integers(1, 3))) + a(),
        lambda: a() - cp.sum_smallest(a(), 2),
        lambda: cp.hstack([f()[1], a()[0], cp.max(f())]),
        lambda: cp.cvar(f(), 0.5) + a(),
        lambda: cp.cummax(f()),
        lambda: cp.dotsort(a(), [1.0, -2.0, 0.5]) + a(),
        lambda: cp.ptp(a()) + cp.tv(a()) + a(),
    ]
    return choices[rng.integers(len(choices))]() if depth else a()


@pytest.mark.parametrize("seed", range(48))
def test_rows_accept_the_points_that_cvxpy_accepts(seed):
    rng = np.random.default_rng(seed)
    variables = [cp.Variable(3), cp.Variable((3, 2))]
    variables.append(spare := cp.Variable(3))  # so that the set is never empty
    sides = [random_convex(rng, *variables[:2], depth) - spare for depth in (seed % 3, 1)]
    point = rng.normal(size=12)
    assign(variables, point)
    limits = [cp.Parameter(3, value=side.value + 1e-4) for side in sides]
    constraints = [sides[0] <= limits[0], cp.NonNeg(limits[1] - sides[1])]
    model = Model(cp.Minimize(expectation(*variables)), constraints)
    matrices = model.compile().matrices
    assert accepts(matrices.A, matrices.b, point)
    for _ in range(3):
        assign(variables, other := point + 1e-4 * rng.normal(size=12))
        holds = all((s.value <= b.value).all() for s, b in zip(sides, limits, strict=True))
        assert accepts(matrices.A, matrices.b, other) == holds

    limits[0].value = limits[0].value - 2e-4 * np.eye(3)[seed // 3 % 3]
    matrices = model.compile().matrices
    assert not accepts(matrices.A, matrices.b, point)


@pytest.mark.parametrize("seed", range(12))
def test_duals_by_origin_match_cvxpy(seed):
    rng = np.random.default_rng(seed)
    x, Y = cp.Variable(3), cp.Variable((3, 2))
    constraints = [
        rng.normal(size=3) @ x == cp.sum(Y),
        cp.Zero(Y[0, 0] - x[1]),
        cp.abs(Y) <= rng.uniform(0.5, 2, (3, 2)),
        cp.NonNeg(x + rng.uniform(0.5, 2, 3)),
        cp.norm1(x) <= 2.7,
        cp.min(Y, axis=0) >= -0.6 + 0.1 * x[:2],
    ]
    target = 2 * rng.normal(size=9)
    distance = (cp.sum_squares(x - target[:3]) + cp.sum_squares(Y.flatten("F") - target[3:])) / 2
    wrap = cp.Minimize if seed % 2 else lambda cost: cp.Maximize(-cost)
    cp.Problem(wrap(distance), constraints).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)

    theta = Model(wrap(distance + expectation(x, Y)), constraints).compile().theta
    extra = theta.polyhedron.size - 9
    metric = Metric.of_diagonal(np.r_[np.ones(9), np.full(extra, 1e-7)])
    found = theta.projector.minimise(np.zeros(9 + extra), np.r_[target, np.zeros(extra)], metric)
    assert found.point[:9] == pytest.approx(flat([x.value, Y.value]), abs=1e-4)
    assert [origin.lifted for origin in theta.origins] == [False] * 4 + [True, False]
    for origin, constraint in zip(theta.origins, constraints, strict=True):
        assert origin.owner is constraint and origin.shape == constraint.shape
        dual = np.bincount(origin.entries, found.multipliers[origin.rows])
        assert dual == pytest.approx(flat([constraint.dual_value]), abs=1e-4)


def test_columns_follow_the_expectations_then_the_rest():
    a, B, c, d = cp.Variable(), cp.Variable((2, 2)), cp.Variable(), cp.Variable()
    objective = cp.Minimize(c + expectation(B) + expectation(a, B))
    model = Model(objective, [d + 2 * c + 3 * a + 4 * B[1, 0] + 5 * B[0, 1] == 6]).compile()
    assert isinstance(model.matrices.A, sparse.csr_array)
    row = np.array([0, 4, 5, 0, 3, 2, 1])
    assert np.array_equal(model.matrices.A.toarray(), [row, -row])
    assert np.array_equal(model.matrices.b, [6, -6])
    assert model.matrices.C.shape == (0, 0)
    assert (model.program.sampled, model.program.declared) == (5, 7)


@pytest.mark.parametrize(
    ("constraint", "shape"),
    [
        (lambda x: cp.abs(x) <= 1, (80, 40)),
        (lambda x: cp.norm_inf(x) <= 1, (80, 40)),
        (lambda x: cp.max(x) <= 1, (40, 40)),
        (lambda x: cp.min(x) >= -1, (40, 40)),
        (lambda x: cp.minimum(x, 2 * x) >= -1, (80, 40)),
        (lambda x: cp.max(cp.abs(cp.cumsum(x))) <= 1, (80, 40)),
        (lambda x: cp.norm1(x) <= 1, (81, 80)),
        (lambda x: cp.max(x) <= x + 1, (80, 41)),
        (lambda x: cp.norm1(x) <= np.inf, (0, 40)),
        (lambda x: x <= np.r_[1, np.full(39, np.inf)], (1, 40)),
        (lambda x: cp.abs(x) <= np.r_[np.full(39, np.inf), 1], (2, 40)),
    ],
)
def test_rows_are_plain_unless_that_is_too_many(constraint, shape):
    x = cp.Variable(40)
    assert compiled([x], [constraint(x)]).matrices.A.shape == shape


@pytest.mark.parametrize(
    "attributes",
    [
        {"nonneg": True},
        {"neg": True},
        {"bounds": [-0.5, None]},
        {"bounds": [np.array([[-1, -np.inf], [0.2, -3]]), 0.4]},
        {"bounds": [-1, 0.3], "nonneg": True},
        {"symmetric": True},
        {"symmetric": True, "nonpos": True},
        {"diag": True},
        {"sparsity": ([0, 1], [1, 1])},
    ],
    ids=lambda attributes: "+".join(attributes),
)
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
def test_attributes_give_the_set_that_cvxpy_gives(attributes):
    try:
        X = cp.Variable((2, 2), **attributes)
    except ValueError:
        pytest.skip("this CVXPY takes only one attribute")
    target = np.array([[-2.0, 1.5], [-0.7, 0.9]])
    cp.Problem(cp.Minimize(cp.sum_squares(X - target))).solve(cp.CLARABEL)
    expected = X.value.toarray() if sparse.issparse(X.value) else X.value
    projector = compiled([X]).theta.projector
    found = projector.minimise(np.zeros(4), flat([target]), Metric.of_diagonal(np.ones(4)))
    assert found.point == pytest.approx(flat([expected]), abs=1e-5)


def test_three_dimensional_variables_flatten_in_fortran_order():
    X, point = cp.Variable((2, 3, 2)), np.random.default_rng(0).normal(size=12)
    assign([X], point)
    expression = cp.sum(X, axis=1) + 2 * X[:, 1, :] + cp.cumsum(X, axis=1)[:, 2, ::-1]
    matrix, offset = affine_map(expression - 1, [X])
    assert matrix @ point + offset == pytest.approx(flat([expression.value]) - 1)


def test_affine_map_refuses_other_expressions():
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    with pytest.raises(isopt.ModelError, match="not affine.*abs"):
        affine_map(cp.abs(x) + 1, [x])
    with pytest.raises(isopt.ModelError, match="`y` is not among"):
        affine_map(x + y, [x])


def test_constant_and_repeated_constraints():
    x, p = cp.Variable(), cp.Parameter(value=0.1, name="p")
    cap = x <= 1
    model = Model(cp.Minimize(expectation(x)), [cap, True, cap, p + 0.2 <= 0.3, 0 * x == 0])
    assert len(model.compile().theta.origins) == 3
    assert model.compile().theta.polyhedron.extent(np.ones(1)) == (-np.inf, 1)
    p.value = 0.2
    with pytest.raises(isopt.ModelError, match="infeasible: `p"):
        model.compile()


def test_constraints_on_mu_make_the_set_m():
    t, spare = cp.Variable(), cp.Variable()
    tilt = isopt.ExponentialTilt(stats.norm())
    constraints = [spare <= 1.7, t <= 5, cp.abs(tilt.mu) <= spare]
    matrices = Model(cp.Minimize(expectation(t, source=tilt)), constraints).compile().matrices
    assert np.array_equal(matrices.A.toarray(), [[1]])
    assert np.array_equal(matrices.C.toarray(), [[0, 1], [1, -1], [-1, -1]])
    assert np.array_equal(matrices.d, [1.7, 0, 0])


def test_a_family_brings_what_keeps_mu_valid():
    tilt = isopt.ExponentialTilt(stats.expon(scale=0.5))
    mu = Model(cp.Minimize(expectation(cp.Variable(), source=tilt))).compile().program.mu
    assert 0 < mu.extent(np.ones(1))[1] < 2


def test_only_what_holds_a_changed_parameter_is_redone(monkeypatch):
    cap = cp.Parameter(value=0.5)
    price = cp.Parameter(value=1.0, nonneg=True)
    w = cp.Variable(3, nonneg=True)
    objective = cp.Minimize(price * (cp.norm1(w) + expectation(w)))
    model = Model(objective, [cp.sum(w) == 1, w <= cap])
    first = model.compile()
    cap.value = 0.5
    assert model.compile() is first

    price.value = 3.0
    second = model.compile()
    assert second.theta.projector is first.theta.projector
    assert [c.program.weights[0] for c in (first, second)] == [1, 3]

    read = []
    split = isopt._compiler.piecewise.split
    monkeypatch.setattr(
        "isopt._compiler.piecewise.split", lambda e, *rest: read.append(e) or split(e, *rest)
    )
    cap.value = 0.4
    third = model.compile()
    assert len(read) == 1
    assert [c.theta.polyhedron.bounds[1][0] for c in (first, third)] == [0.5, 0.4]


def test_bounds_may_be_parameters():
    floor = cp.Parameter(name="floor")
    try:
        w = cp.Variable(2, bounds=[floor, None])
    except ValueError:
        pytest.skip("this CVXPY takes only numbers for bounds")
    model = Model(cp.Minimize(expectation(w)))
    with pytest.raises(isopt.ModelError, match="`floor` has no value"):
        model.compile()
    for value in 0.1, 0.2:
        floor.value = value
        assert np.array_equal(model.compile().theta.polyhedron.bounds[0], [value] * 2)


def test_a_failed_compile_leaves_the_model_usable():
    w, cap = cp.Variable(2), cp.Parameter(value=1.0)
    model = Model(cp.Minimize(expectation(w)), [cp.sum(w) == 1, w <= cap])
    model.compile()
    cap.value = 0.1
    for _ in range(2):
        with pytest.raises(isopt.ModelError, match="infeasible"):
            model.compile()
    cap.value = 0.7
    assert model.compile().matrices.b[-1] == 0.7


def test_large_models_stay_sparse():
    w = cp.Variable(3000, nonneg=True)
    A = compiled([w], [cp.abs(cp.diff(w)) <= 0.1, cp.norm1(w) <= 2]).matrices.A
    assert A.nnz < 12 * w.size
