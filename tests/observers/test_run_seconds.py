"""The guess of what it takes to follow an error system over a run."""

import math

from hopsight.observers.verification.settling import GainSchedule, HeldGains


def seconds(states, steps, start_steps):
    return GainSchedule(list, [HeldGains(None)], start_steps=start_steps).run_seconds(states, steps)


def test_it_grows_with_the_cube_of_the_stacked_states():
    assert 7 < seconds(1000, 300, 1) / seconds(500, 300, 1) <= 8
    assert seconds(15 * 120, 300, math.inf) > 60  # fifteen agents and sixty masses take minutes


def test_settled_gains_make_a_long_run_cheap():
    assert seconds(200, 10**6, 20) < 1 < seconds(200, 10**6, math.inf)
