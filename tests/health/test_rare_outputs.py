"""An output that is mostly out of view is not taken for one whose logger holds its values."""

import numpy as np
import pytest

from hopsight.health.alarm import Alarm


def kinds_said(steps):
    values = np.repeat(np.random.default_rng(1).normal(size=40), np.tile([3, 3, 6, 3], 10))
    readings = np.full((steps[len(values) - 1] + 1, 1), np.nan)
    readings[steps[: len(values)], 0] = values
    alarm = Alarm("a", np.ones(1), None)
    return {notice.kind for notice in alarm.watch(0, readings, readings, np.zeros_like(readings))}


@pytest.mark.parametrize("every", [1, 50])
def test_a_sensor_that_reads_in_all_its_steps_is_named(every):
    assert "repeating" in kinds_said(every * np.arange(150))


def test_one_that_is_seen_in_bunches_is_not():
    assert "repeating" not in kinds_said(np.arange(150) + 200 * (np.arange(150) // 10))
