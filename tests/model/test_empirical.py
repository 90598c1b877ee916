"""Tables from arrays, pandas, Polars and Arrow, their weights, and their columns' names."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import isopt
from isopt._model.sources import block, labels

libraries = pytest.mark.parametrize(
    "frame", [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch]
)


def test_it_copies_its_data_and_drops_rows_without_weight():
    data, weights = np.array([[1.0, 2], [3, 4], [5, 6]]), np.array([1.0, 0, 3])
    law = isopt.Empirical(data, weights)
    data[:] = 0
    assert_array_equal(block(law).data, [[1, 2], [5, 6]])
    assert_allclose(block(law).probabilities, [0.25, 0.75])
    assert_array_equal(weights, [1, 0, 3])


@libraries
def test_every_library_gives_the_same_numbers_and_names(frame):
    columns = {"oil": [1, 2**60 + 1], "gold": [Decimal("0.5"), Decimal("1.5")], "up": [True, False]}
    law = isopt.Empirical(frame(columns))
    assert_array_equal(block(law).data, [[1, 0.5, 1], [2.0**60, 1.5, 0]])
    assert labels(law) == labels(isopt.ExponentialTilt(law)) == ("oil", "gold", "up")


@pytest.mark.parametrize("series", [pd.Series, pl.Series, pa.array, pd.array])
def test_a_series_is_a_scalar_law_or_a_list_of_weights(series):
    table = block(isopt.Empirical(series([1.5, 2.5]), series([1, 3])))
    assert_array_equal(table.data, [1.5, 2.5])
    assert_allclose(table.probabilities, [0.25, 0.75])
    with pytest.raises(isopt.ModelError, match="not numeric"):
        isopt.Empirical(series([dt.timedelta(1), dt.timedelta(2)]))


@libraries
@pytest.mark.parametrize(
    "cell",
    [dt.date(2020, 1, 1), dt.datetime(2020, 1, 1), dt.timedelta(1), dt.time(1), "1", b"1", [1]],
    ids=lambda cell: type(cell).__name__,
)
def test_a_column_that_is_not_of_numbers_is_named(frame, cell):
    with pytest.raises(isopt.ModelError, match="not numeric.*column 'day'"):
        isopt.Empirical(frame({"oil": [1.0, 2.0], "day": [cell, cell]}))


@libraries
@pytest.mark.parametrize("cell", [1, 1.5, True])
def test_a_missing_value_is_placed(frame, cell):
    with pytest.raises(isopt.ModelError, match="row 1, column 'gas'"):
        isopt.Empirical(frame({"oil": [1.0, 2.0], "gas": [cell, None]}))


def test_weights_are_matched_by_label_where_both_have_labels():
    data = pd.DataFrame({"oil": [1.0, 2, 3]}, index=pd.date_range("2020-01-01", periods=3))
    weights = pd.Series([1, 2, 7], data.index).iloc[[2, 0, 1]]
    assert_allclose(block(isopt.Empirical(data, weights)).probabilities, [0.1, 0.2, 0.7])
    assert_allclose(block(isopt.Empirical(data.to_numpy(), weights)).probabilities, [0.7, 0.1, 0.2])
    twins = pd.Series([1, 3], ["a", "a"])
    assert_allclose(block(isopt.Empirical(twins, twins)).probabilities, [0.25, 0.75])


@pytest.mark.parametrize(
    ("data", "weights", "message"),
    [
        ([], None, "empty"),
        (pd.DataFrame({"a": []}), None, "empty"),
        (pl.DataFrame(), None, "empty"),
        (3.0, None, "one or two axes"),
        (np.ones((2, 2, 2)), None, "one or two axes"),
        ([[1, 2], [3]], None, "differ in length"),
        ([[1, 2], [3, np.nan]], None, "NaN in row 1, column 1"),
        ([1, np.inf], None, "infinity in row 1"),
        (np.ma.array([1, 2], mask=[0, 1]), None, "NaN in row 1"),
        ([[1, 2], [3, "x"]], None, "not numeric: row 1, column 1"),
        ([1j], None, "not numeric"),
        (np.array(["2020-01-01"], "datetime64[ns]"), None, "not numeric"),
        (pd.DataFrame({"a": [1, np.nan]}, index=["x", "y"]), None, "row 'y', column 'a'"),
        (pd.DataFrame({"a": [1], "b": [1j]}), None, "not numeric: row 0, column 'b'"),
        (pd.DataFrame({"grade": pd.Categorical([1, 2])}), None, "not numeric.*'grade'"),
        (pd.DataFrame({"month": pd.period_range("2020-01", periods=2)}), None, "'month'"),
        (pd.Series([1, None], dtype="Int64"), None, "row 1"),
        ([1, 2], [1], "one weight for each row"),
        ([1, 2], [1, -1], "negative.*row 1"),
        ([1, 2], [0, 0], "all zero"),
        ([1, 2], [1, np.nan], "weights holds NaN in row 1"),
        (pd.Series([1, 2], ["a", "b"]), pd.Series([1, 2]), "lack the label 'a'.*to_numpy"),
        (pd.Series([1, 2], ["a", "a"]), pd.Series([1, 2], ["a", "b"]), "have the label 'b'"),
        (pd.Series(1, list("aab")), pd.Series(1, list("aba")), "label 'a' repeats"),
    ],
)
def test_bad_data_is_refused(data, weights, message):
    with pytest.raises(isopt.ModelError, match=message):
        isopt.Empirical(data, weights)


@pytest.fixture
def x():
    data = pd.DataFrame([[1.0, 2, 3, 4, 5]], columns=["oil", "gas", "flood", "twin", "twin"])
    x = isopt.Random(isopt.Empirical(data), name="x")
    x.value = data.to_numpy()[0]
    return x


def test_a_random_takes_names_and_positions(x):
    assert x["flood"].value == x[2].value == 3
    assert str(x["flood"] + x[["oil", "gas"]][0]).startswith("x[flood] + x[oil, gas]")
    for key in ["gas", "oil"], pd.Index(["gas", "oil"]), np.array(["gas", "oil"]), [1, 0]:
        assert_array_equal(x[key].value, [2, 1])


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("floods", "Did you mean 'flood'"),
        (["oil", "z"], "no entry named 'z'.*`oil`, `gas`"),
        (["oil", 1], "no entry named 1"),
        ("twin", "2 entries named"),
        (slice("oil", "gas"), "no slice of names"),
    ],
)
def test_a_wrong_name_is_refused(x, key, message):
    with pytest.raises(isopt.ModelError, match=message):
        x[key]


def test_a_law_has_no_names():
    with pytest.raises(isopt.ModelError, match="has no names"):
        isopt.Random(stats.norm([0, 1]))["oil"]
