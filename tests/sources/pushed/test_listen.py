"""Python classes with `listen`."""

import json
import threading
import time
from pathlib import Path
from textwrap import dedent

import numpy as np
import pytest
from cluster import until
from filterpy.kalman import KalmanFilter
from numpy import nan
from numpy.testing import assert_array_equal

import hopsight
from hopsight import Refused, RunFailed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PERIOD = 0.05
HANDING_OVER = """
    class Sensor:
        def __init__(self, calls): self.calls = calls
        def listen(self, emit): self.calls.append(emit)
        def apply(self, u): self.calls.append(u[0])
        def close(self): self.calls.append("closed")
"""
SOURCE = {"type": "python", "object": "sensor.py:Sensor"}


def scenario(code, changes=(), own=False):
    Path("sensor.py").write_text(dedent(code).lstrip("\n"))
    plant = {"A": [[0.9, 0], [0, 0.9]], "Q": 1, "period": PERIOD}
    agents = {"a": {"measures": ["x1", "x2"], "R": 1e-4}, "b": {}}
    (agents["a"] if own else plant)["source"] = SOURCE
    return hopsight.load(hopsight.Scenario(plant, agents, "line"), dict(changes))


@pytest.fixture
def listening(bench):
    """Gives the bench, `emit`, and what the object was called with."""

    def make(changes=(), inputs=0, code=HANDING_OVER):
        spec = scenario(code, changes).plant.source
        calls = spec.options.setdefault("parameters", {}).setdefault("calls", [])
        rig = bench(spec, inputs=inputs, period=PERIOD, realtime=True)
        rig.source.start()
        rig.source.due = lambda step: time.time() - time.monotonic() + rig.source._origin + step * PERIOD
        until(lambda: calls, 10)
        return rig, calls.pop(0), calls

    return make


def test_each_value_goes_to_the_step_of_its_time_and_is_not_repeated(listening):
    rig, emit, _ = listening()
    due = rig.source.due
    emit({"a.1": 1}, time=due(-0.4))
    emit({"x2": 2, "b": 7}, time=due(2.4))
    emit([3, None], time=due(2.6))
    emit(np.array([5.0, 6.0]), time=due(-0.6))
    assert_array_equal(rig.readings(5), [[1, nan], [nan, nan], [nan, 2], [3, nan], [nan, nan]])
    emit({"x1": 8, "x2": 9}, time=due(2))
    [(age, late)] = rig.source.take_late()
    assert age == 3
    assert_array_equal(late, [[8], [nan]])
    assert time.time() >= due(4.5) and rig.source.garbled == 0


@pytest.mark.parametrize(("offset", "words"), [(3600, "3600 s ahead of"), (-120, "120 s behind")])
def test_a_clock_that_is_off_is_named_with_its_offset(listening, offset, words):
    rig, emit, _ = listening()
    for _ in range(50):
        emit({"x2": 1}, time=time.time() + offset)
    assert np.isnan(rig.readings(2)).all() and rig.source.garbled == 50
    assert len(rig.warnings) == 1 and f"the times of a.2 of sensor.py:Sensor are {words}" in rig.warnings[0]


@pytest.mark.parametrize(
    ("values", "time", "words"),
    [
        ({"a.3": 1}, None, "'a.3', which is not the title"),
        ({"x1": "ERR"}, None, "'ERR' as a.1, which is not a number"),
        ([1, 2, 3], None, "3 values for 2 readings"),
        ([np.inf, None], None, "too large"),
        ([1, 2], "noon", "the time 'noon'"),
    ],
)
def test_a_bad_value_is_a_gap_that_is_counted_and_quoted_once(listening, values, time, words):
    rig, emit, _ = listening()
    for _ in range(3):
        emit(values, time=time)
    assert np.isnan(rig.readings(2)).all() and rig.source.garbled == 3
    assert len(rig.warnings) == 1 and words in rig.warnings[0]


def test_inputs_are_applied_and_the_rig_may_report_the_true_one(listening):
    rig, emit, calls = listening({"plant.B": [[1], [0]], "plant.input.constant": 1}, inputs=1)
    emit({"input_1": 0.5}, time=rig.source.due(1))
    assert [rig.step(u).applied[0, 0] for u in (1, 2, 3)] == [1, 0.5, 0.5]
    rig.close(safe=-1)
    assert calls == [1, 2, 3, -1, "closed"]


def test_feedback_that_nothing_applies_is_warned_of(listening):
    steered = {"plant.B": [[1], [0]], "plant.input": {"feedback": [[-0.1, 0]], "from": "a"}}
    rig, *_ = listening(steered, inputs=1, code=HANDING_OVER.replace("apply", "set"))
    rig.step()
    assert rig.said("Give the class a method apply")


FAILING = """
    class Sensor:
        def __init__(self, calls): self.calls = calls
        async def listen(self, emit):
            self.calls.append(emit)
            if "closed" not in self.calls:
                raise OSError("no board")
            emit([1, 2])
        def close(self): self.calls.append("closed")
"""


def test_an_exception_in_listen_ends_the_run_with_its_line(listening):
    rig, *_ = listening(code=FAILING)
    with pytest.raises(
        RunFailed, match=r"Sensor failed in listen, in .*sensor\.py, line 6: OSError: no board"
    ):
        rig.readings(100)


def test_in_an_unattended_run_it_is_made_anew(listening):
    rig, _, calls = listening({"run.unattended": True}, code=FAILING)
    until(lambda: rig.step().readings[0, 0] == 1 or rig.source.take_late(), 10)
    assert calls[0] == "closed" and rig.said("line 6: OSError: no board. The source is made anew")


def test_a_loop_that_would_go_on_for_ever_ends_with_the_run():
    assert hopsight.simulate(scenario(TIMES, {"run.steps": 3})).status == "completed"
    until(lambda: "hopsight listen" not in [thread.name for thread in threading.enumerate()], 5)


@pytest.mark.parametrize(
    ("code", "is_pushed"),
    [
        ("from sensor_base import Base as B\nclass Sensor(B): pass", True),
        ("import sensor_base\ndef Sensor(): return sensor_base.Base()", True),
        ("from sensor_base import Base as Sensor", True),
        ("import sensor_base\nclass Sensor(sensor_base.Base):\n  def step(self): pass", False),
        ("import sensor_base\nclass Sensor:\n  def step(self): sensor_base.Base()", False),
    ],
)
def test_listen_is_found_without_running_the_file(code, is_pushed):
    Path("sensor_base.py").write_text("raise SystemExit\nclass Base:\n  def listen(self, emit): pass")
    assert scenario(code).realtime == is_pushed


def test_a_listen_that_the_text_does_not_show_is_refused_with_the_remedy(bench):
    with pytest.raises(Refused, match=r"Write `def listen"):
        bench(scenario("Sensor = type('Sensor', (), {'listen': print})").plant.source)


def test_a_step_that_blocks_in_real_time_is_told_of_listen(bench):
    spec = scenario("import time\nclass Sensor:\n  def step(self): time.sleep(0.04)").plant.source
    for realtime in (False, True):
        rig = bench(spec, period=0.02, realtime=realtime)
        rig.readings(3)
        assert len(rig.said("write listen(self, emit)")) == realtime


# Each value is its own time. Output 1 is prompt, and output 2 comes in bunches.
TIMES = """
    import time

    class Sensor:
        def listen(self, emit):
            gathered = []
            while True:
                time.sleep(0.07)
                now = time.time()
                emit({"x1": now % 1000}, time=now)
                if len(gathered) > 3:
                    for old in gathered:
                        emit({"x2": old % 1000}, time=old)
                    gathered.clear()
                gathered.append(now)
"""


@pytest.mark.system
@pytest.mark.parametrize(("own", "hops"), [(False, 1), (True, "all")], ids=["plant", "node"])
def test_in_a_cluster_values_are_stored_at_their_times_and_all_reach_the_neighbour(own, hops):
    changes = {"run.steps": 50, "plant.A": np.eye(2), "plant.Q": 100, "observer.P0": 1e8}
    changes["network.hops_per_step"] = hops
    run = hopsight.run(scenario(TIMES, changes, own))
    readings = run.readings["a"][5:40]
    due = run.summary["started"] + PERIOD * np.arange(5, 40)
    off = (readings - due[:, None] + 500) % 1000 - 500
    assert np.isfinite(readings).mean() > 0.4 and np.nanmax(np.abs(off)) < PERIOD / 2 + 0.02
    assert_array_equal(readings[:, 0], readings[:, 1])
    # The late output reaches the neighbour too, though the other had come in time.
    assert np.median(np.abs(run.estimates[1, 15:45, 1] - run.estimates[1, 15:45, 0])) < 0.45
    kinds = [json.loads(line)["kind"] for line in (run.folder / "events.jsonl").read_text().splitlines()]
    assert not {"beyond-window", "late-unused", "clock-off"} & set(kinds)


@pytest.mark.parametrize("own", [False, True], ids=["plant", "node"])
def test_an_agent_can_give_the_input_that_it_measures(own):
    code = "import time\nclass Sensor:\n  def listen(self, emit): emit({'valve': 'on'}, time.time() + 0.1)"
    valve = {"plant.B": [[1], [0]], "plant.inputs": ["valve"], "agents.a.inputs": ["valve"], "run.steps": 10}
    x = hopsight.simulate(scenario(code, valve, own)).estimates[0, :, 0]
    assert x[0] == 0 and x[-1] == pytest.approx(0.9 * x[-2] + 1)


@pytest.mark.parametrize("own", [False, True], ids=["plant", "node"])
@pytest.mark.parametrize("more", [{}, {"observer.resend": True, "network.hops_per_step": "all"}], ids=str)
def test_outputs_that_come_one_by_one_give_every_agent_the_filter_of_all_of_them(own, more):
    code = """
        import time

        class Sensor:
            def listen(self, emit):
                times = [time.time() + 0.02 * step for step in range(2, 8)]
                for title in ("x1", "x2"):
                    for count, taken in enumerate(times):
                        emit({title: count + 1}, time=taken)
                    time.sleep(0.2)
    """
    changes = {"plant.period": 0.02, "run.steps": 30, "observer.window": 30, "observer.P0": 1, "agents.c": {}}
    run = hopsight.simulate(scenario(code, changes | more, own))
    central = KalmanFilter(2, 2)
    central.F, central.H, central.R = 0.9 * np.eye(2), np.eye(2), 1e-4 * np.eye(2)
    for y in run.readings["a"][:-1]:
        central.update(None if np.isnan(y).any() else y)
        central.predict()
    assert np.isfinite(run.readings["a"]).sum() >= 10
    np.testing.assert_allclose(run.estimates[:, -1], [central.x[:, 0]] * 3)
