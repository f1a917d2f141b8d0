"""Samples that start with the rig's own step number."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

CASES = {
    "a loss": ([5, 6, 8, 9], [0, 1, nan, 2, 3], 0, "1 sample of"),
    "a repeat": ([0, 1, 1, 1, 1, 2], [0, 1, 5], 0, "came twice"),
    "old repeats": ([0, 1, 2, 3, 1, 2, 4], [0, 1, 2, 3, 6], 0, "came twice"),
    "a restart": ([500, 501, 0, 1, 2], [0, 1, 2, 3, 4], 0, "from 501 to 0"),
    "an early restart": ([0, 1, 2, 0, 1, 2, 3], [0, 1, 2, 3, 4, 5, 6], 0, "from 2 to 0"),
    "a wild number": ([0, 1, 1e12, 3], [0, 1, nan, 3], 1, "stray counter 1000000000000"),
    "a less wild number": ([0, 1, 300, 3], [0, 1, nan, 3], 1, "stray counter 300"),
    "a wild first number": ([9e9, 1, 2], [0, 1, 2], 0, "restart"),
    "a new numbering": ([0, 1e9, 1e9 + 1], [0, 1, 2], 0, "restart"),
    "a long loss": ([0, 101, 102], [0, *[nan] * 100, 1, 2], 0, "100 samples of"),
    "an overflow": ([65534, 65535, 1, 2], [0, 1, nan, 2, 3], 0, "before its number 1"),
    "a signed overflow": ([32766, 32767, -32767], [0, 1, nan, 2], 0, "1 sample of"),
    "no number": ([0, nan, 2.5, 3], [0, nan, nan, 3], 2, "not a step number"),
}


@pytest.mark.parametrize(("numbers", "expected", "garbled", "words"), CASES.values(), ids=CASES)
def test_the_counter_places_each_sample(connect, kind, numbers, expected, garbled, words):
    rig, bench = connect(kind, {"counter": True}, outputs=1, period=1)
    for position, number in enumerate(numbers):
        rig.send(number, numbers.index(number) if "twice" in words else position)
    assert_array_equal(bench.readings(len(expected))[:, 0], expected)
    assert not bench.source.wait(0)
    assert bench.source.garbled == garbled
    assert bench.said(words), bench.warnings


def test_gaps_made_by_the_clock_are_not_made_again(connect):
    rig, bench = connect("udp", {"counter": True}, outputs=1, period=0.005, realtime=True)
    rig.send(0, 10)
    before = bench.readings(5)
    rig.send(7, 17)
    assert_array_equal(np.vstack([before, bench.readings(3)])[:, 0], [10, *[nan] * 6, 17])


def test_a_sample_whose_step_is_gone_is_handed_over_late_and_is_answered(connect):
    rig, bench = connect("udp", {"counter": True}, outputs=1, inputs=1, period=0.005, realtime=True)
    rig.send(0, 10)
    for u in range(3):
        bench.step(u)
    for number in (1, 2, 3):
        rig.send(number, 10 + number)
    assert bench.step(3).readings == 13
    assert [(age, readings.item()) for age, readings in bench.source.take_late()] == [(3, 11), (2, 12)]
    assert [rig.reply() for _ in range(6)] == [[0], [1], [2], [2], [2], [3]]


def test_the_rig_s_number_of_the_next_step_is_known(connect):
    rig, bench = connect("udp", {"counter": True}, outputs=1)
    assert bench.source.next_number is None
    rig.send(700, 1)
    rig.send(702, 1)
    bench.step()
    assert bench.source.next_number == 701


def test_a_lost_step_gets_no_reply_and_records_the_input_that_the_rig_held(connect, kind):
    rig, bench = connect(kind, {"counter": True}, outputs=1, inputs=1)
    rig.send(0, 0)
    bench.step(10)
    rig.send(2, 0)
    assert bench.step(11).applied == 10
    assert bench.step(12).applied is None
    assert [rig.reply(), rig.reply()] == [[10], [12]]


def test_a_rig_that_waits_for_each_reply_gets_through_a_restart(connect, kind):
    rig, bench = connect(kind, {"counter": True}, outputs=1, inputs=1)
    rig.send(70, 1)
    bench.step(10)
    assert rig.reply() == [10]
    rig.send(0, 2)
    assert rig.reply() == [10]
    rig.send(1, 3)
    doubted, confirming = bench.step(11), bench.step(12)
    assert (doubted.readings, doubted.applied, confirming.readings) == (2, 10, 3)
    assert rig.reply() == [12]
