"""The checkpoint's file, and the plain values in it."""

import dataclasses
import json
import os
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from isopt import ModelError
from isopt._inference.trace import Entry, Position, Trace
from isopt._projection.metric import Metric
from isopt._runtime import archive, codec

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
)
values = st.recursive(
    leaves,
    lambda inner: st.lists(inner, max_size=3).map(tuple) | st.builds(Metric, inner, inner),
    max_leaves=8,
)


def assert_identical(a, b):
    assert type(a) is type(b)
    if dataclasses.is_dataclass(a):
        a, b = (tuple(getattr(x, f.name) for f in dataclasses.fields(x)) for x in (a, b))
    if isinstance(a, tuple):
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


def edit(path, change):
    with np.load(path) as file:
        members = dict(file)
    header = json.loads(members["json"].tobytes())
    change(header)
    members["json"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(path, **members)


@pytest.fixture
def path(tmp_path):
    archive.write(tmp_path / "run.npz", {"state": trace_of(3)})
    return tmp_path / "run.npz"


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(values)
def test_a_plain_value_comes_back_bit_for_bit(value):
    tree, buffers = codec.encode(value)
    assert_identical(value, codec.decode(json.loads(json.dumps(tree, allow_nan=False)), buffers))


@pytest.mark.parametrize("value", [[1], {"a": 1}, np.array([None]), len])
def test_anything_else_is_refused(value):
    with pytest.raises(TypeError, match="not a plain value"):
        codec.encode((value,))


def test_a_long_trace_takes_a_few_buffers(path):
    trace = trace_of(500)
    archive.write(path, {"state": trace})
    assert_identical(trace, archive.read(path)["state"])
    with np.load(path, allow_pickle=False) as file:
        assert len(dict(file)) <= 4
    assert os.listdir(path.parent) == [path.name]


def test_a_field_that_the_file_lacks_takes_its_default(path):
    edit(path, lambda header: header["state"]["fields"].pop("count"))
    assert archive.read(path)["state"].count == 1


def test_every_field_that_a_release_stored_still_opens():
    stored = json.loads((Path(__file__).parents[1] / "fixtures" / "state-v1.json").read_text())
    for name, fields in stored.items():
        now = [field for field in dataclasses.fields(codec._classes()[name]) if field.init]
        assert set(fields.split()) <= {field.name for field in now}, name
        added = (field for field in now if field.name not in fields.split())
        assert all(field.default is not dataclasses.MISSING for field in added), name


def test_a_name_in_the_file_is_never_imported(path):
    edit(path, lambda header: header["state"].update({"class": "colorsys.rgb_to_hls"}))
    sys.modules.pop("colorsys", None)
    with pytest.raises(ModelError, match="colorsys.rgb_to_hls"):
        archive.read(path)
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
    whole, truth = path.read_bytes(), archive.read(path)["state"]
    for place in range(0, len(whole), 11):
        broken = bytearray(whole)
        broken[place] ^= 1 << place % 8
        path.write_bytes(broken)
        try:
            state = archive.read(path)["state"]
        except ModelError:
            continue
        assert_identical(truth, state)


def test_a_save_keeps_the_permissions(path):
    path.chmod(0o600)
    before = path.stat().st_mode
    archive.write(path, {"state": 1})
    assert path.stat().st_mode == before
