"""The checkpoint's file, and the plain values in it."""

import dataclasses
import json
import os
import pickle
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from scipy import sparse

from isopt import ModelError
from isopt._evaluation.outputs import Output
from isopt._inference.trace import Entry, Position, Trace
from isopt._projection.metric import Metric
from isopt._runtime import archive, codec
from isopt._runtime.pace import Pace

dtypes = st.sampled_from([np.float64, np.float32, np.int64, np.uint32, np.bool_])
arrays = hnp.arrays(dtypes, hnp.array_shapes(min_dims=0, min_side=0, max_side=3))
leaves = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=4),
    st.floats().map(np.float64),
    st.booleans().map(np.bool_),
    arrays,
    arrays.map(np.transpose),
    st.binary(max_size=3),
    st.slices(5),
)
values = st.recursive(
    leaves,
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.lists(inner, max_size=3).map(tuple),
        st.dictionaries(st.integers() | st.text(max_size=2), inner, max_size=2),
        st.builds(Metric, inner, inner),
        st.builds(Output, inner, inner),
    ),
    max_leaves=8,
)


@dataclasses.dataclass(frozen=True)
class Foreign:
    pass


def assert_identical(a, b):
    assert type(a) is type(b)
    if dataclasses.is_dataclass(a):
        a, b = (tuple(getattr(x, f.name) for f in dataclasses.fields(x)) for x in (a, b))
    if isinstance(a, dict):
        a, b = tuple(a.items()), tuple(b.items())
    if isinstance(a, tuple | list):
        for pair in zip(a, b, strict=True):
            assert_identical(*pair)
    elif isinstance(a, np.ndarray):
        assert (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())
        assert (a.flags.c_contiguous, a.flags.f_contiguous) == (
            b.flags.c_contiguous,
            b.flags.f_contiguous,
        )
    else:
        assert repr(a) == repr(b)


def trace_of(length):
    rng = np.random.default_rng(0)

    def entry(samples):
        theta, mu = (Position(*rng.normal(size=(2, 3)), rng.random(4) < 0.5) for _ in range(2))
        return Entry(samples, theta, mu)

    trace = Trace.of(entry(0))
    for samples in range(1, length):
        trace = trace.add(entry(samples))
    return trace


def edit(path, change, member="json"):
    with np.load(path) as file:
        members = dict(file)
    header = json.loads(members[member].tobytes())
    change(header)
    members[member] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(path, **members)


@pytest.fixture
def path(tmp_path):
    archive.write(tmp_path / "run.npz", {"rows": 3}, trace_of(3))
    return tmp_path / "run.npz"


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(values)
def test_a_plain_value_comes_back_bit_for_bit(value):
    tree, buffers = codec.encode(value)
    assert_identical(value, codec.decode(json.loads(json.dumps(tree, allow_nan=False)), buffers))


@pytest.mark.parametrize("value", [np.array([None]), len, Foreign(), Pace()])
def test_anything_else_is_refused(value):
    with pytest.raises(TypeError, match="not a plain value"):
        codec.encode((value,))


def test_a_long_trace_takes_a_few_buffers(path):
    trace = trace_of(500)
    archive.write(path, {}, trace)
    assert_identical(trace, archive.read(path).engine())
    with np.load(path, allow_pickle=False) as file:
        assert len(dict(file)) <= 5
    assert os.listdir(path.parent) == [path.name]


def test_sparse_arrays_and_shared_objects_come_back():
    matrix, metric = sparse.csr_array([[0.0, 2.0], [3.0, 0.0]]), Metric.of_diagonal(np.ones(2))
    rows, columns, one, other = codec.decode(*codec.encode((matrix, matrix.T, metric, metric)))
    assert rows.toarray().tolist() == columns.T.toarray().tolist() == [[0, 2], [3, 0]]
    assert one is other


def test_the_portable_part_is_plain_arrays_under_their_paths(path):
    archive.write(path, {"result": {"point": np.arange(2.0), "gap": np.inf}, "seed": np.int64(3)})
    with np.load(path, allow_pickle=False) as file:
        assert file["result/point"].tolist() == [0, 1]
    tree = archive.read(path).portable()
    assert_identical((tree["result"], tree["seed"]), ({"point": np.arange(2.0), "gap": np.inf}, 3))


@pytest.mark.parametrize(
    "entry",
    [
        ["colorsys", "rgb_to_hls", []],
        ["isopt._runtime.pace", "Pace", []],
        ["isopt._runtime.archive", "os.system", []],
        ["isopt._gone", "Position", ["raw", "averaged", "active"]],
        ["isopt._inference.trace", "Position", ["raw", "mean", "active"]],
    ],
)
def test_an_engine_part_with_any_other_class_is_not_read(path, entry):
    edit(path, lambda tree: tree["classes"].__setitem__(0, entry), "engine/json")
    sys.modules.pop("colorsys", None)
    assert archive.read(path).engine() is None
    assert "colorsys" not in sys.modules


def test_a_newer_format(path):
    edit(path, lambda header: header.update(version=archive.VERSION + 1))
    with pytest.raises(ModelError, match="newer.*Upgrade"):
        archive.read(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text(""),
        lambda path: path.write_text("date,price\n"),
        lambda path: path.write_bytes(pickle.dumps({"state": 1})),
        lambda path: np.savez(path, prices=np.ones(3)),
        lambda path: edit(path, lambda header: header.pop("format")),
    ],
)
def test_a_foreign_file(path, write):
    write(path)
    with pytest.raises(ModelError, match="not an isopt checkpoint"):
        archive.read(path)


def test_a_file_that_is_cut_short(path):
    whole = path.read_bytes()
    for length in range(2, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(ModelError, match="damaged"):
            archive.read(path)


def test_a_flipped_bit_is_noticed_or_harmless(path):
    whole, truth = path.read_bytes(), archive.read(path).engine()
    for place in range(0, len(whole), 11):
        broken = bytearray(whole)
        broken[place] ^= 1 << place % 8
        path.write_bytes(broken)
        try:
            state = archive.read(path).engine()
        except ModelError:
            continue
        if state is not None:  # a lost member costs only the exact resumption
            assert_identical(truth, state)


def test_a_save_keeps_the_permissions(path):
    path.chmod(0o600)
    before = path.stat().st_mode
    archive.write(path, {"state": 1})
    assert path.stat().st_mode == before
