"""Generated oracles against CVXPY's own values and gradients, draw by draw."""

import pickletools

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import isopt
from isopt._autodiff.tape import Tape, exact_function

ROWS = 2
VERSION = tuple(map(int, cp.__version__.split(".")[:2]))


def fortran(expression, shape):
    return cp.reshape(expression, shape, order="F")


def reference_gradient(loss, variable):
    """CVXPY's own gradient. Old versions get some wrong, so there it is from differences."""
    if VERSION < (1, 9):
        return differences(loss, variable)
    gradient = loss.grad.get(variable, 0.0)
    gradient = gradient.toarray() if sparse.issparse(gradient) else gradient
    return np.broadcast_to(np.ravel(gradient), variable.size).reshape(variable.shape, order="F")


def differences(loss, variable, step=1e-6):
    centre, slopes = variable.value, np.zeros(variable.shape)
    for index in np.ndindex(variable.shape):
        move = np.zeros(variable.shape)
        move[index] = step
        for sign in (1, -1):
            variable.value = centre + sign * move
            slopes[index] += sign * np.sum(loss.value) / (2 * step)
    variable.value = centre
    return slopes


def check(loss, variables, draw, rng, reference=reference_gradient):
    """Compare at a positive point and positive draws, through a pickled copy of the oracles."""
    passes = cloudpickle.loads(cloudpickle.dumps(Tape(loss, variables, [draw]).bind()))
    point = [np.array(rng.uniform(0.5, 1.5, variable.shape)) for variable in variables]
    x = rng.uniform(0.5, 1.5, (ROWS, *draw.shape))
    for array in (*point, x):
        array.flags.writeable = False
    values, gradients = passes.value(*point, x), passes.grad(*point, x)
    gradients = gradients if len(variables) > 1 else (gradients,)
    assert values.shape == (ROWS,)
    for variable, value in zip(variables, point, strict=True):
        variable.value = value
    for row in range(ROWS):
        draw.value = x[row]
        np.testing.assert_allclose(values[row], loss.value, 1e-10, 1e-10, err_msg=str(loss))
        for variable, gradient in zip(variables, gradients, strict=True):
            assert gradient.shape == (ROWS, *variable.shape)
            assert gradient.dtype == float
            expected = reference(loss, variable)
            np.testing.assert_allclose(gradient[row], expected, 1e-6, 1e-6, err_msg=str(loss))


def weighted(expression, rng):
    return cp.sum(cp.multiply(rng.normal(size=expression.shape), expression))


SPARSE = sparse.csr_array([[1.0, 0, 2], [0, 0, -3], [0, 4, 0]])
PSD = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 1]])

# Each takes a positive 2 x 3 matrix `a` and a positive 3-vector `v`.
ATOMS = {
    "sum of broadcasts": lambda a, v: a + v - a[:, :1] + v[0] - 1,
    "scalar factors": lambda a, v: -(2 * -a / 3) @ (v * -4) - 5 * cp.sum(-v),
    "multiply": lambda a, v: cp.multiply(a, v),
    "divide": lambda a, v: a[0] / v + v / np.array([1.0, 2, 4]) + a / v[0],
    "matrix @ vector": lambda a, v: a @ v,
    "vector @ matrix": lambda a, v: v @ a.T,
    "vector @ vector": lambda a, v: v @ a[0],
    "matrix @ matrix": lambda a, v: a.T @ a,
    "outer": lambda a, v: cp.outer(v, a[:, 0]),
    "dense constants": lambda a, v: a @ PSD[:, :2] @ np.array([1.0, 2]) + PSD[:2] @ v,
    "sparse on the left": lambda a, v: cp.Constant(SPARSE) @ a.T + (cp.Constant(SPARSE) @ v)[0],
    "sparse on the right": lambda a, v: a @ SPARSE + v @ SPARSE,
    "sparse entrywise": lambda a, v: cp.multiply(SPARSE[:2], a) + SPARSE[1:],
    "slices": lambda a, v: a[::-1, 1:] + v[::2],
    "repeated index": lambda a, v: v[[0, 0, 2, 0]] + a[[0, 1, 1, 0], [2, 0, 0, 1]],
    "mask": lambda a, v: v[np.array([True, False, True])],
    "reshape": lambda a, v: fortran(a, (3, 2)) + cp.reshape(a, (3, 2), order="C"),
    "hstack": lambda a, v: cp.hstack([v, 1.0, -a[0], v[0]]),
    "vstack": lambda a, v: cp.vstack([a, cp.vstack([v, np.ones(3)])]),
    "concatenate": lambda a, v: cp.concatenate([a, 2 * a], axis=1),
    "bmat": lambda a, v: cp.bmat([[a, a], [a, np.zeros((2, 3))]]),
    "diag": lambda a, v: cp.diag(v, 1)[:2, :2] + cp.diag(a[:, 1:]),
    "trace": lambda a, v: cp.trace(a[:, 1:]) + cp.trace(a.T @ a),
    "upper_tri": lambda a, v: fortran(cp.upper_tri(a.T @ a), (3,)),
    "kron": lambda a, v: cp.kron(PSD[:2], a),
    "convolve": lambda a, v: cp.convolve(np.array([1.0, -2]), v),
    "cumsum": lambda a, v: cp.cumsum(a, 0) + 2 * cp.cumsum(a, 1) + cp.cumsum(v),
    "cummax": lambda a, v: cp.cummax(a, 0) + 2 * cp.cummax(a, 1) + cp.cummax(v),
    "cumprod": lambda a, v: cp.cumprod(a, 0) + cp.cumprod(a - 1, 1) + cp.cumprod(v - v[1]),
    "diff": lambda a, v: cp.diff(a, 2, axis=1) + cp.diff(v),
    "three axes": lambda a, v: cp.sum(cp.square(fortran(cp.vstack([a, a]), (2, 3, 2))), axis=1),
    "pos": lambda a, v: cp.pos(a - v),
    "neg": lambda a, v: cp.neg(a - v),
    "abs": lambda a, v: cp.abs(a - v),
    "maximum": lambda a, v: cp.maximum(a, v, 1),
    "minimum": lambda a, v: cp.minimum(1, v[0], a),
    "scalene": lambda a, v: cp.scalene(a - v, 2, 3),
    "square": lambda a, v: cp.square(a - v),
    "powers": lambda a, v: a**3 + a**1.5 + a**0.3 + a**-2 + a**1 + a**0 + (a - v) ** 4,
    "sqrt": lambda a, v: cp.sqrt(a),
    "inv_pos": lambda a, v: cp.inv_pos(a),
    "exp": lambda a, v: cp.exp(-a),
    "xexp": lambda a, v: cp.xexp(a),
    "log": lambda a, v: cp.log(a),
    "log1p": lambda a, v: cp.log1p(a / 4 - 0.9),
    "entr": lambda a, v: cp.entr(a),
    "rel_entr": lambda a, v: cp.rel_entr(a[0], v),
    "kl_div": lambda a, v: cp.kl_div(a, v[0]),
    "logistic": lambda a, v: cp.logistic(a - v),
    "huber": lambda a, v: cp.huber(a - v, 0.3),
    "sum_largest": lambda a, v: cp.sum_largest(a, 2) + cp.sum_smallest(v, 2),
    "dotsort": lambda a, v: cp.dotsort(a, [2, -1, 3]),
    "cvar": lambda a, v: cp.cvar(v, 0.5),
    "sum_squares": lambda a, v: cp.sum_squares(a - v),
    "quad_over_lin": lambda a, v: cp.quad_over_lin(a - 1, v[0]),
    "quad_form": lambda a, v: cp.quad_form(v - a[0], PSD),
    "sparse quad_form": lambda a, v: cp.quad_form(v - a[0], sparse.csc_array(PSD)),
    "matrix norms": lambda a, v: sum(cp.norm(a - v, p) for p in (1, 2, "inf", "fro", "nuc")),
    "vector norms": lambda a, v: sum(cp.norm(v - a[0], p) for p in (1, 1.5, 2, 7, "inf")),
    "concave norms": lambda a, v: cp.pnorm(v, 0.5) + cp.harmonic_mean(a[0]),
    "geo_mean": lambda a, v: cp.geo_mean(v, [1, 2, 3]) + cp.geo_mean(a[0]),
    "prod": lambda a, v: cp.prod(v) + cp.prod(a, axis=0),
    "lambda_max": lambda a, v: cp.lambda_max(a.T @ a - cp.diag(v)) + cp.lambda_min(a @ a.T),
    "lambda_sum_largest": lambda a, v: cp.lambda_sum_largest(a.T @ a - cp.diag(v), 2),
    "log_det": lambda a, v: cp.log_det(a.T @ a + cp.diag(v)),
    "tr_inv": lambda a, v: cp.tr_inv(a.T @ a + cp.diag(v)),
    "matrix_frac": lambda a, v: sum(cp.matrix_frac(b, PSD + cp.diag(v)) for b in (a[0], a.T)),
    "loggamma": lambda a, v: cp.loggamma(a) + cp.log_normcdf(v),
    "statistics": lambda a, v: cp.mean(a) + cp.std(v) + cp.var(v) + cp.ptp(v) + cp.tv(v),
}


@pytest.mark.parametrize("name", ATOMS)
def test_each_atom_matches_cvxpy(name):
    rng = np.random.default_rng(0)
    a, v, x = cp.Variable((2, 3)), cp.Variable(3), isopt.Random(isopt.Empirical(np.ones((1, 9))))
    drawn = ATOMS[name](cp.multiply(a, fortran(x[:6], (2, 3))), v)
    check(weighted(drawn, rng), [a, v], x, rng, differences)
    check(weighted(ATOMS[name](a, v + x[6:] / 4), rng), [a, v], x, rng, differences)


@pytest.mark.parametrize("name", ["sin", "cos", "tan", "sinh", "tanh", "asinh", "atanh", "normcdf"])
def test_atoms_without_a_curvature_have_slopes(name):
    if (atom := getattr(getattr(cp, "nlp", None), name, None)) is None:
        pytest.skip("this version of CVXPY lacks the atom")
    rng = np.random.default_rng(0)
    v, x = cp.Variable(3), isopt.Random(isopt.Empirical(np.ones((1, 3))))
    check(weighted(atom((v - x) / 2), rng), [v], x, rng, differences)


@pytest.mark.parametrize("atom", [cp.log_det, cp.tr_inv, lambda m: cp.matrix_frac(PSD[0], m)])
def test_a_matrix_that_is_not_definite_is_outside_the_domain(atom):
    v, x = cp.Variable(3), isopt.Random(isopt.Empirical([1.0]))
    passes = Tape(atom(PSD + x * cp.diag(v)), [v], [x]).bind()
    with pytest.raises(isopt.OracleError, match="undefined") as caught:
        passes.joint(np.ones(3), np.array([1.0, -9, 2]))
    assert caught.value.draw == -9


REDUCTIONS = {
    "sum": cp.sum,
    "max": cp.max,
    "min": cp.min,
    "log_sum_exp": cp.log_sum_exp,
    "norm1": cp.norm1,
    "norm_inf": cp.norm_inf,
    "pnorm": cp.pnorm,
    "sum_squares": cp.sum_squares,
    "sum_largest": lambda a, **axes: cp.sum_largest(a, 1.5, **axes),
}


@pytest.mark.parametrize("keepdims", [False, True])
@pytest.mark.parametrize("axis", [None, 0, 1])
@pytest.mark.parametrize("name", REDUCTIONS)
def test_reductions_along_each_axis(name, axis, keepdims):
    rng = np.random.default_rng(1)
    a, x = cp.Variable((2, 3)), isopt.Random(isopt.Empirical(np.ones((1, 3))))
    try:
        reduced = REDUCTIONS[name](a - x, axis=axis, keepdims=keepdims)
    except TypeError:
        pytest.skip("this version of CVXPY has no axis for the atom")
    check(weighted(reduced, rng), [a], x, rng, differences)


def random_tree(rng, leaves, shape, depth):
    """A random expression of the given shape. Its values stay moderate, and off every kink."""

    def sub(shape):
        return random_tree(rng, leaves, shape, depth - 1)

    def pick(*options):
        return options[rng.integers(len(options))]

    def narrower():
        return pick(shape, (), shape[1:], tuple(pick(1, length) for length in shape))

    def jitter(shape):
        return sub(shape) + rng.normal(size=shape)

    if depth == 0:
        leaf = pick(*leaves)
        if leaf.shape == shape:
            return leaf
        return cp.vec(leaf, order="F")[rng.integers(leaf.size, size=shape or None)]
    inner = int(rng.integers(1, 4))
    left, right = (*shape[:1], inner), (inner, *shape[1:])
    makers = [
        lambda: sub(shape) + sub(narrower()),
        lambda: sub(narrower()) - sub(shape),
        lambda: pick(-1, 0.5, -1.5) * sub(shape),
        lambda: -sub(shape) / 2,
        lambda: cp.multiply(sub(shape), sub(narrower())),
        lambda: sub(left) @ sub(right),
        lambda: rng.normal(size=left) @ sub(right),
        lambda: sub(shape[::-1]).T,
        lambda: pick(cp.pos, cp.neg, cp.abs, cp.logistic, cp.huber)(jitter(shape)),
        lambda: pick(cp.log, cp.sqrt, cp.entr, cp.inv_pos)(1 + cp.square(sub(shape))),
        lambda: cp.exp(-cp.square(sub(shape))),
        lambda: pick(cp.maximum, cp.minimum)(jitter(shape), sub(pick(shape, ()))),
        lambda: (lambda shared: cp.logistic(shared) - 2 * shared)(sub(shape)),
    ]
    if len(shape) < 2:
        reduction = pick(cp.sum, cp.max, cp.min, cp.log_sum_exp, cp.pnorm)
        makers += [lambda: reduction(jitter((inner + 1, *shape)), axis=0 if shape else None)] * 3
    if shape:
        makers.append(lambda: cp.cumsum(sub(shape), int(rng.integers(len(shape)))))
    if len(shape) == 1 and shape[0] > 1:
        makers.append(lambda: cp.hstack([sub(()), sub((shape[0] - 1,))]))
    return pick(*makers)()


@pytest.mark.parametrize("seed", range(40))
def test_random_trees_match_cvxpy(seed):
    rng = np.random.default_rng(seed)
    variables = [cp.Variable((2, 3)), cp.Variable(3), cp.Variable()]
    x = isopt.Random(isopt.Empirical(np.ones((1, 3))))
    leaves = [*variables, x, x, cp.Parameter(2, value=rng.normal(size=2))]
    shape = [(), (3,), (2, 3), (3, 1)][seed % 4]
    check(weighted(random_tree(rng, leaves, shape, 3), rng), variables, x, rng)


@pytest.mark.skipif(VERSION < (1, 9), reason="old versions of CVXPY have no products of stacks")
@pytest.mark.parametrize("left", [(4,), (3, 4), (2, 3, 4), (1, 3, 4)])
@pytest.mark.parametrize("right", [(4, 2), (2, 4, 2)])
def test_products_of_stacks(left, right):
    rng = np.random.default_rng(2)
    a, b, x = cp.Variable(left), cp.Variable(right), isopt.Random(isopt.Empirical([1.0]))
    check(weighted((x * a) @ b + a @ rng.normal(size=right), rng), [a, b], x, rng, differences)


def test_oracles_hold_no_cvxpy_object():
    a, v, x = cp.Variable((2, 3)), cp.Variable(3), isopt.Random(isopt.Empirical([1.0]))
    loss = sum(cp.sum(atom(a + x, v)) for atom in ATOMS.values())
    stored = pickletools.genops(cloudpickle.dumps(Tape(loss, [a, v], [x]).bind()))
    assert not [word for _, word, _ in stored if isinstance(word, str) and "cvxpy" in word]


def test_a_large_sparse_constant_stays_sparse():
    size = 200_000  # a dense copy would take 320 GB
    w, x = cp.Variable(size), isopt.Random(isopt.Empirical([1.0]))
    doubler = cp.Constant(2 * sparse.eye_array(size, format="csc"))
    passes = Tape(x * cp.sum_squares(doubler @ w), [w], [x]).bind()
    np.testing.assert_array_equal(passes.grad(np.ones(size), np.array([3.0])), 24)


def test_exact_function_reads_a_flat_point():
    unused, a, t = cp.Variable(2), cp.Variable((2, 3)), cp.Variable()
    scale = cp.Parameter(value=2.0)
    loss = cp.log_sum_exp(a @ np.array([1.0, 2, 3])) + scale * cp.exp(t)
    value, gradient = exact_function(loss, [unused, a, t])
    point = np.linspace(-1, 1, 12)
    a.value, t.value = point[2:8].reshape(2, 3, order="F"), point[8]
    expected = [0, 0, *reference_gradient(loss, a).ravel("F"), 2 * np.exp(point[8])]
    assert value(point) == pytest.approx([loss.value])
    np.testing.assert_allclose(gradient(point), [expected])


@pytest.mark.parametrize("edge", [0.0, -1e-12])
@pytest.mark.parametrize("atom", [cp.entr, cp.log, cp.sqrt, cp.geo_mean, cp.harmonic_mean])
def test_the_slope_on_an_edge_is_finite_and_points_inside(atom, edge):
    w = cp.Variable(2)
    value, gradient = exact_function(cp.sum(atom(w)), [w])
    (slope,) = gradient(np.array([edge, 0.5]))
    assert np.isfinite(slope).all()
    assert slope[0] > 1
    assert not np.isnan(value(np.array([edge, 0.5])))


def test_norms_are_flat_at_zero_and_do_not_overflow():
    w = cp.Variable(2)
    value, gradient = exact_function(cp.norm(w) + cp.norm(w, 100), [w])
    np.testing.assert_array_equal(gradient(np.zeros(2)), 0)
    assert value(np.array([1e6, 0])) == pytest.approx(2e6)


def test_exact_function_refuses_an_atom_without_a_rule():
    a = cp.Variable((2, 2), name="a", pos=True)
    with pytest.raises(
        isopt.ModelError, match=r"no rule for pf_eigenvalue, in `pf_eigenvalue\(a\)`"
    ):
        exact_function(cp.pf_eigenvalue(a), [a])
