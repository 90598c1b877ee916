"""The shapes of epochs, on random budgets."""

from hypothesis import given
from hypothesis import strategies as st

from isopt._solver.smooth import schedule
from isopt._solver.smooth.epoch import NETS
from tests.properties import quick


@quick
@given(st.floats(1e3, 1e11))
def test_an_epoch_uses_its_rows_in_few_steps(rows):
    net, steps = schedule.shape(rows)
    assert net & (net - 1) == 0
    assert 0.9 * rows <= NETS * net * steps <= rows
    assert schedule.LEAST_STEPS <= steps <= schedule.MOST_STEPS
