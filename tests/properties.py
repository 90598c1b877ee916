"""What the quick property-based tests share."""

from hypothesis import settings
from hypothesis import strategies as st

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)
