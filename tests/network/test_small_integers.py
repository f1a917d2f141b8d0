"""Where NumPy's integers have 32 bits, as on an older Raspberry Pi."""

import numpy as np

from hopsight.health.alarm import Alarm
from hopsight.network.graph import Phase
from hopsight.network.schedule import arrival_ages


def narrowed(function):
    return lambda *given: (made := function(*given)).astype(np.int32 if made.dtype == int else made.dtype)


def use_32_bits(monkeypatch):
    for name in ("arange", "zeros", "flatnonzero", "append"):
        monkeypatch.setattr(np, name, narrowed(getattr(np, name)))


def test_the_ages_on_a_schedule(monkeypatch):
    schedule = Phase(2, (("a", "b"), ("b", "c"))), Phase(3, (("c", "d"),))

    def ages():
        return {name: ages.tolist() for name, ages in arrival_ages(list("abcd"), schedule, "d", None).items()}

    expected = ages()
    use_32_bits(monkeypatch)
    assert ages() == expected and expected["a"] == [2, 1, 5, 4, 3]


def test_an_alarm_after_two_billion_steps(monkeypatch):
    first = 2**31 - 10
    readings = np.random.default_rng(0).normal(size=(30, 1))
    readings[20] = 50
    use_32_bits(monkeypatch)
    alarm = Alarm("a", np.ones(1), None, first)
    assert [notice.step for notice in alarm.watch(first, readings, readings, np.zeros((30, 1)))] == [
        first + 20
    ]
