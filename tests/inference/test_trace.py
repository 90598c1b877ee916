"""The thinned history, on random paths."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from isopt._inference.trace import CAPACITY, Entry, Position, Trace
from tests.properties import quick


@quick
@given(st.integers(1, 3000), st.integers(0, 3000))
def test_a_trace_stays_small_and_knows_when_a_row_settled(length, flip):
    def entry(step):
        position = Position(np.zeros(1), np.zeros(1), np.array([step > flip]))
        return Entry(step, position, position)

    trace = Trace.of(entry(0))
    for step in range(1, length + 1):
        trace = trace.add(entry(step))
    samples = [kept.samples for kept in trace.entries]
    assert len(samples) <= CAPACITY + 1
    assert samples == sorted(set(samples)) and (samples[0], samples[-1]) == (0, length)
    assert trace.theta_settled[0] == (flip + 1 if flip < length else 0)
