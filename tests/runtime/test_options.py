import math

import numpy as np
import pytest

from isopt import ModelError
from isopt._runtime.options import Options


@pytest.mark.parametrize(
    ("keywords", "samples"),
    [
        ({}, 10**6),
        ({"tol": 1e-3}, 10**8),
        ({"time_limit": 5}, math.inf),
        ({"tol": 1e-3, "time_limit": 5}, math.inf),
        ({"samples": 1e6, "time_limit": 5}, 10**6),
        ({"samples": 1.1 * 1e5}, 110_000),
        ({"samples": np.int32(7), "tol": np.array(0.5)}, 7),
    ],
)
def test_the_budget(keywords, samples):
    assert Options(**keywords).samples == samples


@pytest.mark.parametrize("name", ["samples", "tol", "time_limit"])
@pytest.mark.parametrize("value", [True, np.True_, 0, -1, math.nan, math.inf, "10", [1], 1j])
def test_a_limit_is_a_positive_number(name, value):
    with pytest.raises(ModelError, match=f"`{name}` must be a positive"):
        Options(**{name: value})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("samples", 10.5),
        ("samples", 0.2),
        ("seed", -1),
        ("seed", 1.5),
        ("seed", True),
        ("seed", np.random.RandomState(0)),
        ("executor", 4),
        ("checkpoint", True),
        ("checkpoint", ""),
        ("verbose", "no"),
    ],
)
def test_a_bad_keyword_is_named(name, value):
    with pytest.raises(ModelError, match=f"`{name}` must"):
        Options(**{name: value})


def test_a_generator_gives_one_integer_for_each_solve():
    generator = np.random.default_rng(3)
    with pytest.raises(ModelError):
        Options(seed=generator, samples=-1)
    first, second = Options(seed=generator).seed, Options(seed=generator).seed
    assert type(first) is int
    assert first == Options(seed=np.random.default_rng(3)).seed != second
