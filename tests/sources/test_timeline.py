"""Which step a live sample is used for. The time is passed in, so nothing here sleeps.

Each sample reads the step in which it was taken, and times are in periods.
"""

import math
import random

import numpy as np
import pytest

from hopsight.sources.base import Channel
from hopsight.sources.live.sample_queue import Arrival, SampleQueue
from hopsight.sources.live.timeline_by_arrival import ArrivalTimeline
from hopsight.sources.live.timeline_by_counter import CounterTimeline
from hopsight.sources.notes import Notes

PERIOD = 0.05
TICK = 0.05  # periods between two looks at the timeline
EPOCH = 1234.5

with_and_without_counter = pytest.mark.parametrize("counter", [True, False], ids=["counter", "no counter"])
plant_and_own_sensor = pytest.mark.parametrize("follows", [False, True], ids=["plant", "own sensor"])


class Played:
    """Takes steps as the plant server does, or as a node does whose steps are due at whole times.

    `deliveries` are (time, reading) or (time, reading, number). The number is the reading by default.
    """

    def __init__(self, deliveries, counter, follows=False, every=1, away=(0, 0)):
        self.warnings = []
        self.used = {}
        self.late = set()
        self.taken_at = []
        notes = Notes(lambda notice: self.warnings.append(notice.text))
        channel = Channel(1, 0, 1, PERIOD, True, notes.say, every=every, follows=follows)
        common = (channel, 3 * PERIOD, SampleQueue(10_000, 0), notes, "the rig")
        self.timeline = (
            CounterTimeline(*common, self.warnings.append) if counter else ArrivalTimeline(*common)
        )
        pending = sorted(deliveries, key=lambda delivery: delivery[0])[::-1]
        for time in np.arange(min(pending[-1][0], 0), pending[0][0] + 1.5, TICK):
            while pending and pending[-1][0] <= time + 1e-9:
                came, reading, *number = pending.pop()
                arrival = Arrival(np.array([[float(reading)]]), seconds(came), None, (*number, reading)[0])
                self.timeline.add(arrival)
            if not away[0] <= time < away[1]:
                (self._follow if follows else self._lead)(time)
        notes.flush()

    def _lead(self, time):
        self.timeline.advance_to(seconds(time))
        while self.timeline.is_ready(seconds(time)):
            self._take(time)
        self._take_late()

    def _follow(self, time):
        while (step := len(self.taken_at)) <= time:
            self.timeline.follow(math.floor(time), seconds(math.floor(time)))
            self.timeline.advance_to(seconds(time))
            if not (self.timeline.is_ready(seconds(time)) or time >= step + 0.5):
                break
            self._take(time)
        self._take_late()

    def _take(self, time):
        if (arrival := self.timeline.queue.take()) is not None:
            self.used[len(self.taken_at)] = arrival.readings.item()
        self.taken_at.append(time)

    def _take_late(self):
        for age, readings in self.timeline.queue.take_late():
            step = len(self.taken_at) - age
            assert step not in self.used
            self.used[step] = readings.item()
            self.late.add(step)

    def said(self, words):
        return [text for text in self.warnings if words in text]

    @property
    def misplaced(self):
        return {step: reading for step, reading in self.used.items() if reading != step}


def seconds(time):
    return EPOCH + time * PERIOD


def on_time(steps):
    return [(k, k) for k in steps]


@plant_and_own_sensor
@pytest.mark.parametrize("seed", range(40))
def test_a_numbered_sample_is_never_used_for_another_step_than_its_own(seed, follows):
    draw = random.Random(seed)
    first_number = draw.choice([0, 1000, 65_500])
    loss, repeats, stragglers, stalls = (draw.choice([0, 0.02, 0.3]) for _ in range(4))
    bunch = draw.choice([1, 1, 2, 5, 12])
    deliveries = on_time([0])
    stalled_until = 0
    for k in range(1, 200):
        if k > stalled_until and draw.random() < stalls / 3:
            stalled_until = k + draw.uniform(0, 70)
        time = max(math.ceil(k / bunch) * bunch, stalled_until) + draw.expovariate(10)
        if draw.random() < stragglers:
            time += draw.uniform(0, 30)
        if draw.random() >= loss:
            deliveries.append((time, k))
        if draw.random() < repeats / 3:
            again = time + draw.uniform(0, 20)
            deliveries += [(again, old) for old in range(max(k - draw.randrange(6), 0), k + 1)]
    played = Played([(time, k, first_number + k) for time, k in deliveries], True, follows)
    assert not played.misplaced
    assert len(played.used) >= 0.95 * len({k for _, k in deliveries})
    assert all(time > step - 0.5 for step, time in enumerate(played.taken_at))
    assert not played.said("restart")


@plant_and_own_sensor
@with_and_without_counter
@pytest.mark.parametrize("bunch", [2, 5, 20])
def test_samples_that_come_in_bunches_all_get_their_own_steps(counter, follows, bunch):
    played = Played([(k - k % bunch + bunch - 1, k) for k in range(200)], counter, follows)
    assert played.used == {k: k for k in range(200)}
    assert not played.warnings


@plant_and_own_sensor
@with_and_without_counter
@pytest.mark.parametrize("spacing", [0, 0.2, 0.5])  # of the backlog, on a fast or a slow line
def test_a_backlog_fills_the_steps_of_the_silence(counter, follows, spacing):
    held = [(max(70 + (k - 50) * spacing, k), k) for k in range(50, 150)]
    played = Played(on_time(range(50)) + held, counter, follows)
    assert played.used == {k: k for k in range(150)}
    assert played.late >= set(range(50, 65))
    assert not played.warnings


@plant_and_own_sensor
@with_and_without_counter
@pytest.mark.parametrize("lost", [3, 20, 500])
def test_time_stays_true_when_samples_are_lost(counter, follows, lost):
    steps = [*range(50), *range(50 + lost, 100 + lost)]
    played = Played(on_time(steps), counter, follows)
    assert played.used == {k: k for k in steps}
    assert len(played.warnings) == len(played.said(f"{lost} samples of the rig did not come")) == 1


def test_an_own_sensor_with_no_counter_may_lose_single_samples_and_jitter():
    draw = random.Random(1)
    steps = [k for k in range(300) if k % 7 != 3]
    played = Played([(k - 0.3 + draw.uniform(0, 0.2), k) for k in steps], False, follows=True)
    assert played.used == {k: k for k in steps}
    assert not played.late


@plant_and_own_sensor
def test_a_backlog_in_two_parts_does_not_push_the_steps_ahead_of_the_clock(follows):
    parts = [(70, k) for k in range(50, 60)] + [(73, k) for k in range(60, 74)]
    played = Played(on_time(range(50)) + parts + on_time(range(74, 120)), False, follows)
    assert all(played.used[k] == k for k in range(73, 120))
    assert all(time > step - 0.5 for step, time in enumerate(played.taken_at))


@plant_and_own_sensor
@with_and_without_counter
def test_a_driver_that_was_away_takes_each_sample_for_its_own_step(counter, follows):
    played = Played(on_time(range(100)), counter, follows, away=(30, 55))
    assert played.used == {k: k for k in range(100)}
    assert played.taken_at[-2] < 99.1 and not played.late and not played.warnings


@with_and_without_counter
def test_what_an_own_sensor_sent_before_the_first_step_is_not_used(counter):
    played = Played([(k, k, k + 700) for k in range(-300, 50)], counter, follows=True)
    assert played.used == {k: k for k in range(50)}


@plant_and_own_sensor
def test_a_rig_that_restarts_goes_on_at_the_step_of_the_clock(follows):
    played = Played(on_time(range(50)) + [(k, k, k - 90) for k in range(90, 130)], True, follows)
    assert not played.misplaced and len(played.used) == 90
    assert played.said("went from 49 to 0")


@plant_and_own_sensor
def test_a_counter_that_has_stood_still_for_long_is_soon_tied_to_the_clock_again(follows):
    played = Played(on_time(range(50)) + [(k, k, k - 200) for k in range(250, 350)], True, follows)
    assert all(abs(played.used[step] - step) <= 1 for step in range(280, 348))
    assert played.said("numbered anew")


@pytest.mark.parametrize("rate", [0.5, 0.99, 1.01, 2])
def test_an_own_sensor_with_no_counter_keeps_to_the_plant_s_steps_as_it_drifts(rate):
    played = Played([(k / rate, k / rate, 0) for k in range(600)], False, follows=True)
    assert max(abs(reading - step) for step, reading in played.used.items()) <= 1.01
    assert len(played.used) >= 0.98 * min(600, 600 / rate)


@plant_and_own_sensor
@with_and_without_counter
@pytest.mark.parametrize("rate", [0.2, 0.5, 0.95, 0.97, 1, 1.03, 1.05, 2])
def test_a_rate_that_is_five_percent_off_is_named(counter, follows, rate):
    draw = random.Random(2)
    played = Played([(k / rate + draw.uniform(0, 0.1), k) for k in range(200)], counter, follows)
    said = played.said("plant.period is 0.05 s")
    assert len(said) == (abs(rate - 1) > 0.04)
    for text in said:
        assert float(text.split()[4]) == pytest.approx(20 * rate, rel=0.01)
        assert "the model at 20 Hz" in text


@plant_and_own_sensor
@pytest.mark.parametrize("counts", [None, "steps", "readings"])
def test_a_slow_sensor_is_silent_by_plan(follows, counts):
    deliveries = [(k, k, k // 25 if counts == "readings" else k) for k in range(0, 500, 25)]
    played = Played(deliveries, bool(counts), follows, every=25)
    assert played.used == {k: k for k in range(0, 500, 25)}
    assert all(abs(time - step) < 0.6 for step, time in enumerate(played.taken_at))
    assert not played.warnings and not played.late


@plant_and_own_sensor
@with_and_without_counter
@pytest.mark.parametrize("bunch", [1, 10])
def test_a_slow_sensor_may_also_send_a_sample_in_every_step(counter, follows, bunch):
    played = Played([(k - k % bunch + bunch - 1, k) for k in range(200)], counter, follows, every=25)
    assert played.used == {k: k for k in range(200)}
    assert not played.warnings


@pytest.mark.parametrize("rise", [2, 50, 50_000])
def test_a_time_in_place_of_the_counter_is_named(rise):
    played = Played([(k, k, 7000 + rise * k) for k in range(20)], True)
    assert len(played.said(f"rises by {rise:,} from sample to sample")) == 1


def test_a_slow_sensor_keeps_its_own_phase_and_may_miss_a_reading():
    steps = [k for k in range(7, 300, 20) if k != 107]
    played = Played(on_time(steps), False, follows=True, every=20)
    assert played.used == {k: k for k in steps}
    assert len(played.warnings) == len(played.said("1 sample of the rig did not come")) == 1


@pytest.mark.parametrize("rush", [0.01, 0.5])  # periods for each step of the backlog
def test_an_own_counter_is_not_tied_to_a_plant_that_begins_with_a_backlog(rush):
    # The plant's first 20 samples are old, so the sensor's sample 1020 + k is of step 20 + k.
    channel = Channel(1, 0, 1, PERIOD, True, print, follows=True)
    timeline = CounterTimeline(channel, 3 * PERIOD, SampleQueue(100, 0), Notes(print), "the rig", print)
    ticks = [(max(step * rush, step - 20) + 0.01, "tick", step) for step in range(60)]
    for time, kind, step in sorted(ticks + [(step - 20, "sample", step) for step in range(-200, 60)]):
        if kind == "tick":
            timeline.follow(step, seconds(time))
        else:
            timeline.add(Arrival(np.array([[float(step)]]), seconds(time), None, 1000 + step))
        timeline.advance_to(seconds(time))
    taken = [timeline.queue.take() for _ in range(60)]
    assert [one and one.readings.item() for one in taken] == list(range(60))
