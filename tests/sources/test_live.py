"""What the UDP and serial sources share."""

import random
import time

import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_array_equal

from hopsight.health.kinds import devices
from hopsight.sources import notes
from hopsight.sources.live import listening as live

BANNER = b"rig v1.0 ready\r\n"  # as long as two float64


def arrived(rig, bench, *samples):
    """A pseudo-terminal delivers a little later, so this waits until all of them are in."""
    waiting = len(bench.source._queue) + len(samples)
    for sample in samples:
        rig.send(*sample)
    deadline = time.monotonic() + 10
    while len(bench.source._queue) < waiting:
        assert time.monotonic() < deadline
        time.sleep(0.001)


def test_a_sample_is_a_step_and_the_reply_is_the_input(connect, kind):
    rig, bench = connect(kind, inputs=2)
    for k in range(5):
        rig.send(k / 3, nan)
        sample = bench.step([[k / 8], [-1e5]])
        assert_array_equal(sample.readings, [[k / 3], [nan]])
        assert sample.applied is None
        assert rig.reply() == [k / 8, -1e5]
    bench.close(safe=-2)
    assert rig.reply() == [-2, -2]
    assert not bench.warnings and not bench.source.garbled


def test_a_plant_with_no_inputs_gets_no_reply(connect, kind):
    rig, bench = connect(kind)
    rig.send(1, 2)
    bench.step()
    bench.close()
    assert rig.reply(0.05) is None


def test_what_came_before_the_start_is_dropped_and_a_waiting_rig_is_told(connect, kind):
    rig, bench = connect(kind, start=False)
    rig.send(1, 1)
    rig.write(BANNER)
    bench.until_said("rig v1.0")
    bench.source.start()
    bench.until_said("1 sample before the cluster was ready")
    rig.send(2, 2)
    assert_array_equal(bench.readings(1), [[2, 2]])


def test_what_comes_before_the_first_good_sample_is_named_and_is_no_step(connect, kind):
    rig, bench = connect(kind, {"timeout": 0.01}, realtime=True)
    rig.write(BANNER)
    for _ in range(100):
        rig.send(1, 2, 3)
    bench.until_said("3 values")
    assert not bench.source.wait(0.05)
    rig.send(4, 5)
    assert_array_equal(bench.readings(1), [[4, 5]])
    assert bench.source.garbled == 0
    assert len(bench.said("before the first good sample")) == 2
    assert bench.said("rig v1.0 ready") and bench.said("counter: true")


def test_bad_samples_are_counted_gaps_with_one_message_for_each_cause(connect, kind):
    rig, bench = connect(kind)
    rig.send(1, 2)
    for _ in range(20):
        rig.send(3)
        rig.send(3, 4, 5)
        rig.write(BANNER)
        rig.send(-inf, 6)
        rig.send(7, 8)
    expected = [[1, 2]] + 20 * [[nan, nan], [nan, nan], [nan, nan], [nan, 6], [7, 8]]
    assert_array_equal(bench.readings(101), expected)
    assert bench.source.garbled == 80
    assert len(bench.warnings) == 3
    assert bench.said("1 value") and bench.said("rig v1.0") and bench.said("an infinite value as reading 1")


def test_a_limited_message_comes_again_with_the_count(monkeypatch):
    said, clock = [], [0.0]
    monkeypatch.setattr(notes.time, "monotonic", lambda: clock[0])
    limited = notes.Notes(lambda notice: said.append(notice.text))
    for clock[0] in range(3600):
        limited.limited(devices.close_failed("too short"))
    limited.flush()
    assert said[:2] == ["too short", "too short (4 more since the last such message)"]
    assert len(said) < 15


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("counter", [False, True])
def test_noise_never_stops_the_source(connect, kind, counter):
    rig, bench = connect(kind, {"counter": counter}, outputs=2 - counter)
    draw = random.Random(1)
    rig.send(0, 0)
    for _ in range(300):
        rig.write(draw.randbytes(draw.choice([0, 1, 8, 16, 16, 40])))
    rig.write(b"\x01\0\0\0\0\0\xf0\x7f" * 2)  # signalling NaNs
    rig.write(b"\n")
    rig.send(1, 12345)
    while (last := bench.step().readings[-1, 0]) != 12345:
        assert not abs(last) > 1e100
    assert bench.source.garbled > 10
    assert all(text.isprintable() for text in bench.warnings)


def test_in_lockstep_silence_is_reported_once_and_makes_no_step(connect, kind):
    rig, bench = connect(kind, {"timeout": 0.02})
    rig.send(1, 2)
    bench.step()
    bench.until_said("gone quiet")
    assert not bench.source.wait(0.1)
    rig.send(3, 4)
    assert_array_equal(bench.readings(1), [[3, 4]])
    assert len(bench.warnings) == 2 and "is back" in bench.warnings[1]


def test_in_real_time_silence_makes_one_gap_per_period_and_the_rig_still_gets_inputs(connect, kind):
    rig, bench = connect(kind, inputs=1, period=0.02, realtime=True)
    began = time.monotonic()
    rig.send(1, 2)
    bench.step(0)
    for k in range(1, 8):
        assert np.isnan(bench.step(k).readings).all()
        assert time.monotonic() - began >= 0.06 + (k - 1) * 0.02
    assert [rig.reply() for _ in range(8)] == [[k] for k in range(8)]
    rig.send(3, 4)
    while np.isnan(readings := bench.readings(1)).all():
        assert time.monotonic() - began < 10
    assert_array_equal(readings, [[3, 4]])
    assert len(bench.said("gone quiet")) == len(bench.said("is back")) == 1
    assert bench.source.garbled == 0


def test_a_late_driver_makes_no_gaps_of_samples_that_came(connect, kind):
    rig, bench = connect(kind, period=0.001, realtime=True)
    arrived(rig, bench, (0, 0), (1, 1), (2, 2))
    time.sleep(0.05)
    assert_array_equal(bench.readings(3), [[0, 0], [1, 1], [2, 2]])


def test_steps_that_the_rig_ended_before_the_reply_record_the_input_that_it_held(connect, kind):
    rig, bench = connect(kind, {"timeout": 60}, inputs=1, realtime=True)
    rig.send(0, 0)
    bench.step(10)
    arrived(rig, bench, (1, 1), (2, 2), (3, 3))
    first, second, third = (bench.step(u).applied for u in (11, 12, 13))
    assert first == second == 10 and third is None
    assert [rig.reply() for _ in range(4)] == [[10], [11], [12], [13]]


def test_a_burst_is_kept_while_the_driver_is_busy(connect, kind):
    rig, bench = connect(kind)
    for first in range(0, 12_000, 200):  # more than the system's buffer holds, in parts that fit any
        arrived(rig, bench, *[(k, -k) for k in range(first, first + 200)])
    assert_array_equal(bench.readings(12_000)[:, 0], np.arange(12_000))


def test_overflow_is_reported_and_keeps_later_steps_in_place(connect, kind, monkeypatch):
    monkeypatch.setattr(live, "_QUEUE_BYTES", 3 * 272)
    rig, bench = connect(kind)
    arrived(rig, bench, *[(k, k) for k in range(6)])
    assert_array_equal(bench.readings(6)[:, 0], [0, 1, 2, nan, nan, nan])
    rig.send(6, 6)
    assert_array_equal(bench.readings(1), [[6, 6]])
    assert len(bench.said("over 3 samples behind")) == 1


def test_values_that_stand_for_no_reading_are_gaps_and_no_faults(connect, kind):
    rig, bench = connect(kind, {"missing": [-9999, 327.67]})
    rig.send(-9999, 1)
    rig.send(2, np.float32(327.67))
    assert_array_equal(bench.readings(2), [[nan, 1], [2, nan]])
    assert not bench.warnings and not bench.source.garbled


@pytest.mark.parametrize("seconds", [0, 0.0002])
def test_a_short_wait_is_not_rounded_up(connect, kind, seconds):
    _, bench = connect(kind)
    times = []
    for _ in range(50):
        began = time.perf_counter()
        assert not bench.source.wait(seconds)
        times.append(time.perf_counter() - began)
    assert seconds <= min(times) < 0.0009
