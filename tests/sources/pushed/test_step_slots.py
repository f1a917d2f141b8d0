"""Which step a pushed value goes to, with no clock."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

from hopsight.sources.base import MAX_LATENESS
from hopsight.sources.pushed.step_slots import StepSlots

# A value's time in steps, its column, and by how many steps it comes late.
VALUES = st.tuples(st.floats(-2, 19.4), st.integers(0, 2), st.integers(-3, 6))


@given(st.lists(VALUES, max_size=60))
def test_each_step_gets_the_nearest_of_the_first_values_to_come_and_gets_it_once(values):
    slots = StepSlots(outputs=3, inputs=0, width=3, first_step=0)
    found = np.full((27, 3), nan)
    for now in range(27):
        for position, column, delay in values:
            if max(int(position) + delay, 0) == now:
                slots.put(position, column, position)
        found[now] = slots.take()[:, 0]
        for age, readings in slots.take_late():
            row, is_new = found[now + 1 - age], ~np.isnan(readings[:, 0])
            assert np.isnan(row[is_new]).all()
            row[is_new] = readings[is_new, 0]
    for (step, column), value in np.ndenumerate(found):
        rivals = [
            (max(int(position) + delay, step), abs(position - step))
            for position, its_column, delay in values
            if its_column == column and step <= position + 0.5 < step + 1
        ]
        assert_array_equal(abs(value - step), min(rivals)[1] if rivals else nan)


def test_an_input_holds_until_a_newer_one_comes():
    slots = StepSlots(outputs=1, inputs=1, width=2, first_step=0)
    held = [slots.take()[1, 0]]
    for position, value in [(1, 5), (None, None), (2.2, 6), (0.1, 4)]:
        if value:
            slots.put(position, 1, value)
        held.append(slots.take()[1, 0])
    assert_array_equal(held, [nan, 5, 5, 6, 6])
    assert slots.take_late() == []


def test_steps_that_are_skipped_give_their_values_late_and_renumbered_ones_keep_theirs():
    slots = StepSlots(outputs=1, inputs=0, width=1, first_step=10)
    for step in (9, 10, 12):
        slots.put(step, 0, step)
    slots.skip_to(12)
    assert [(age, readings[0, 0]) for age, readings in slots.take_late()] == [(2, 10)]
    slots.renumber(500)
    assert slots.take()[0, 0] == 12 and slots.next_step == 501


def test_it_stays_small_whether_or_not_steps_are_taken():
    slots = StepSlots(outputs=1, inputs=0, width=1, first_step=0)
    for step in range(8 * MAX_LATENESS):
        slots.put(step, 0, 1.0)
        if step < 2 * MAX_LATENESS:
            slots.take()
    assert len(slots._waiting) <= 4 * MAX_LATENESS and len(slots._given) <= MAX_LATENESS + 1
