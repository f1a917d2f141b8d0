"""A broken run is never called healthy: its state, its verdicts, and its loop."""

import json
import os
import socket
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cluster import COMMAND, assert_same_numbers, command

import hopsight
from hopsight.analysis.run_metadata import describe
from hopsight.analysis.verification import verify
from hopsight.health.kinds import devices, network, processes, sensors
from hopsight.health.standing import Standing
from hopsight.network.counts import Counts
from hopsight.records.writing.progress import ProgressListener
from hopsight.records.writing.recorder import Recorder
from hopsight.records.writing.rotation import Retention

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ONLY_RELAY = Path(__file__).with_name("cases") / "only_relay.yaml"
NOISE = np.random.default_rng(0).standard_normal(600)
PROCESSES = ("plant", "a", "b")


def simulated(scenario, changes=()):
    return hopsight.simulate(hopsight.load(scenario, changes))


def replayed(readings, every=None, **sections):
    plant = {"A": 0.0, "Q": 0.5, "source": {"type": "replay", "readings": readings}}
    return hopsight.Scenario(plant, {"a": {"C": 1, "R": 0.5, "every": every}}, **sections)


def verdict(run):
    (only,) = run.summary["requirements"]
    return only


class Site:
    """The recorder of an unattended run at 10 Hz, whose time is simulated."""

    def __init__(self, monkeypatch, rotate_steps=None):
        self.seconds = 0.0
        monkeypatch.setattr(time, "monotonic", lambda: self.seconds)
        agents = {name: {"C": 1, "R": 1} for name in "ab"}
        sections = {"run": {"clock": "realtime"}, "requirements": {"max_gap_share": 1}}
        scenario = hopsight.Scenario({"A": 0.5, "Q": 1, "period": 0.1}, agents, "line", **sections)
        described = describe(verify(scenario))
        self._metadata = replace(described, description=replace(described.description, steps=None))
        retention = Retention(rotate_steps, unattended=True)
        self.recorder = Recorder(self._metadata, Path("out"), ProgressListener(), retention=retention)
        self.recorder.begin(0.0)

    def feed(self, steps, names=PROCESSES):
        for step in steps:
            self.seconds += 0.1
            for name in names:
                self.recorder.rows(
                    name, step, NOISE[step:][: self._metadata.description.widths[name]].tobytes()
                )
            self.recorder.keep_up()

    def folders(self):
        self.recorder.finish("interrupted")
        return [hopsight.open_run(file.parent).summary for file in sorted(Path("out").glob("*/run.json"))]


def states(summary):
    return {name: (one["state"], one["last_heard"], one["health"]) for name, one in summary["agents"].items()}


def test_an_agent_is_down_after_three_seconds_and_up_again_with_its_first_row(monkeypatch):
    site = Site(monkeypatch)
    site.feed(range(20), ["plant", "a"])
    assert site.recorder.state.state("b") == "never seen"
    site.feed(range(20, 40))
    site.feed(range(40, 68), ["plant", "a"])
    assert site.recorder.state.state("b") == "up"
    site.feed(range(68, 75), ["plant", "a"])
    assert site.recorder.state.state("b") == "down"
    site.feed(range(75, 80))
    site.seconds += 60  # the collector itself was held up
    site.feed([80], ["plant"])
    (summary,) = site.folders()
    assert states(summary) == dict.fromkeys("ab", ("up", 79, "healthy"))


def test_a_new_collector_learns_what_still_holds(monkeypatch):
    first = Site(monkeypatch)
    first.feed(range(30))
    first.recorder.notice("a", sensors.stuck("the sensor of a", 1.0, 11).at(25))
    first.folders()
    second = Site(monkeypatch)
    second.feed(range(100, 150), ["plant", "a"])
    summary = second.folders()[-1]
    assert states(summary) == {"a": ("up", 149, "stuck"), "b": ("down", 29, "unknown")}
    assert summary["reason"].startswith("b is down, and was last heard in step 29.")
    assert "stuck" in summary["warnings"][0] and not summary["requirements"][0]["met"]

    third = Site(monkeypatch)
    node = Standing()
    node.take(sensors.quiet("a", 170).at(190))
    third.recorder.notice("a", node.recap())
    third.feed(range(200, 220))
    assert states(third.folders()[-1]) == {"a": ("up", 219, "silent"), "b": ("up", 219, "healthy")}


def test_a_rotated_folder_names_its_holes_and_carries_on_what_holds(monkeypatch):
    site = Site(monkeypatch, rotate_steps=100)
    site.feed(range(40))
    site.recorder.notice("a", sensors.stuck("the sensor of a", 1.0, 11).at(35))
    site.feed(range(40, 60), ["plant", "a"])
    site.feed(range(60, 250))
    first, second, _ = site.folders()
    assert (first["status"], first["reason"]) == ("completed", "It lacks the rows of b in steps 40 to 59.")
    assert second["reason"] is None and second["warning_counts"] == {"stuck": 1}
    assert states(second) == {"a": ("up", 199, "stuck"), "b": ("up", 199, "healthy")}


def test_a_message_that_comes_in_the_next_folder_makes_no_count_negative(monkeypatch):
    site = Site(monkeypatch, rotate_steps=100)
    for steps, lost in ((range(50), 1), (range(50, 150), 1), (range(150, 160), 0)):
        site.recorder.processes["a"].lives["life"] = Counts(lost=lost)
        site.feed(steps)
    assert [summary["agents"]["a"]["lost"] for summary in site.folders()] == [1, 0]


def test_each_kind_of_warning_is_kept_and_the_gravest_come_first(monkeypatch):
    site = Site(monkeypatch)
    site.feed(range(10))
    for step in range(100):
        site.recorder.notice("a", sensors.quiet("a", step).at(step))
    site.recorder.notice("b", sensors.lost(["b"], False).at(200))
    (summary,) = site.folders()
    assert summary["warning_counts"] == {"quiet": 100, "lost": 1} and len(summary["warnings"]) == 31
    assert "lost: " in summary["warnings"][0] and "(100 of this kind in all)" in summary["warnings"][-2]


def test_good_news_is_no_warning():
    good = (devices.rig_back, devices.plugged_in, network.link_back, processes.host_back, processes.restarted)
    assert {kind.level for kind in (*good, processes.loop_closed, processes.heard_again)} == {"info"}


def test_a_scripted_crash_is_down_and_costs_no_requirement():
    run = simulated("line3", {"faults": [{"agent": "a1", "crash": 400}], "requirements.max_innovations": 2})
    assert states(run.summary)["a1"] == ("down", 399, "unknown")
    assert run.unmet == [] and run.summary["reason"] is None
    assert "a1 is down, as the script says" in run._repr_html_()


def test_a_sensor_that_falls_silent_meets_no_requirement():
    run = hopsight.simulate(replayed(np.where(np.arange(160) < 95, NOISE[:160], np.nan)))
    assert run.summary["agents"]["a"]["gap_share"] == 65 / 160
    readings = np.where(np.arange(160) < 95, NOISE[:160], np.nan)
    (unmet,) = hopsight.simulate(replayed(readings, requirements={"max_innovations": 2})).unmet
    assert "The sensor of a fell silent in step 95" in unmet


def test_a_silence_like_an_earlier_one_and_a_recording_that_ends_are_no_loss():
    required = {"requirements": {"max_innovations": 2}}
    assert (
        hopsight.simulate(replayed(np.where(np.arange(600) % 100 < 60, NOISE, np.nan), **required)).unmet
        == []
    )
    agents = {
        name: {"C": 1, "R": 0.5, "source": {"type": "replay", "readings": readings}}
        for name, readings in (("a", NOISE), ("b", -NOISE[:450]))
    }
    required["requirements"]["max_innovations"] = 9
    assert hopsight.simulate(hopsight.Scenario({"A": 0.0, "Q": 0.5}, agents, "line", **required)).unmet == []


def test_the_gaps_of_a_slow_sensor_are_its_missed_turns():
    steps = np.arange(600)
    readings = np.where((steps % 5 == 3) & ((steps < 100) | (steps >= 250)), NOISE, np.nan)
    run = hopsight.simulate(replayed(readings, every=5, requirements={"max_gap_share": 0.2}))
    assert (verdict(run)["value"], verdict(run)["met"]) == (0.25, False)


def test_a_log_of_gaps_says_that_the_limit_is_of_none():
    scenario = replayed(np.where(np.random.default_rng(0).random(600) < 0.78, np.nan, NOISE))
    assert "The limit is that of sensors with no gaps" in hopsight.check(scenario).warnings[-1]
    assert "of the readings of a were missing" in hopsight.simulate(scenario)._repr_html_()


def test_a_bench_can_fail_heavy_loss_and_its_table_shows_it():
    lossy = ("--set", "faults=[{links: all, loss: 0.9}]")
    result = command(
        "simulate", "line3", *lossy, "--set", "requirements.max_rmse={x1: 0.4, x2: 50}", "--out", "out"
    )
    assert result.returncode == 1 and "of the messages between agents were lost" in result.stdout
    run = hopsight.open_run("out")
    errors = np.sqrt(np.mean((run.estimates - run.truth)[:, 250:, 0] ** 2, axis=1))
    assert (verdict(run)["state"], verdict(run)["value"]) == ("x1", pytest.approx(errors.max()))
    assert run.summary["format"] == 3
    assert simulated("line3", {"requirements.max_rmse": 1}).unmet == []


def test_alarms_count_whether_printed_or_not():
    readings = NOISE + 50 * (np.arange(600) % 20 == 15)
    run = hopsight.simulate(replayed(readings, requirements={"max_alarms": 29}))
    assert (verdict(run)["value"], verdict(run)["met"]) == (30, False)
    assert run.summary["warning_counts"]["outlier"] < 15
    assert hopsight.simulate(replayed(NOISE, requirements={"max_alarms": 0})).unmet == []


def test_the_closing_words_claim_no_more_than_was_tested():
    plant = {"A": 0.9, "B": 0.1, "Q": 1, "actual": {"B": 0.15}, "input": {"constant": 1}}
    scenario = hopsight.Scenario(plant, {"a": {"C": 1, "R": 1}}, run={"steps": 400})
    words = simulated(scenario, {"requirements.max_innovations": 2})._repr_html_()
    assert "Only their size was tested: a wrong B" in words and "bear" not in words


def test_a_spike_between_the_readings_of_a_slow_sensor():
    def warnings(step):
        changes = {"agents.a2.every": 5, "faults": [{"agent": "a2", "spike": 9, "at": step}]}
        return " ".join(hopsight.check(hopsight.load("line3", changes)).warnings)

    assert "does nothing" in warnings(52) and "does nothing" not in warnings(50)


def test_an_agent_that_steers_blind_is_named_before_and_in_the_run():
    assert "blind controller, the agent that steers, from step 100" in hopsight.check(ONLY_RELAY).warnings[0]
    run = simulated(ONLY_RELAY)
    (event,) = [event for event in run.events if event["kind"] == "steering-blind"]
    assert "plant.input.blind" in event["text"] and abs(event["time"] - time.time()) < 600
    assert (run.summary["loop"], run.summary["safe_steps"], run.summary["format"]) == ("steering", 0, 1)


def test_with_the_key_the_safe_input_comes_and_goes():
    faults = [{"agent": "relay", "crash": 100, "restart": 200}]
    changes = {"plant.input.blind": 5, "plant.input.safe": 1e-3, "requirements.max_safe_share": 0.2}
    assert simulated(ONLY_RELAY, changes).summary["loop"] == "safe"
    scenario = hopsight.load(ONLY_RELAY, changes | {"faults": faults})
    run = hopsight.run(scenario)
    assert_same_numbers(run, hopsight.simulate(scenario))
    safe = np.flatnonzero(run.inputs == 1e-3)
    assert safe[0] == 106 and 200 < safe[-1] < 220 and run.summary["loop"] == "steering"
    assert run.summary["safe_steps"] == len(safe) and verdict(run)["value"] == len(safe) / 400 > 0.2


@pytest.mark.parametrize(
    ("off", "is_blind"), [("used", True), ("unused", False), ("unstable", True), ("spare", False)]
)
def test_blind_goes_by_what_the_feedback_needs(off, is_blind):
    law = {"feedback": [[-0.3, 0, 0, -0.1]], "from": "used", "blind": 3}
    plant = {"A": np.diag([0.9, 0.9, 1.0, 0.8]), "B": np.eye(4, 1), "Q": 0.01, "input": law}
    measured = {"used": "x1", "unused": "x2", "unstable": "x3", "spare": "x4", "slow": "x4"}
    agents = {name: {"measures": state, "R": 0.01} for name, state in measured.items()}
    agents["slow"]["every"] = 10
    sections = {"faults": [{"agent": off, "sensor_off": [30]}], "run": {"steps": 60}}
    scenario = hopsight.Scenario(plant, agents, "line", **sections)
    assert (hopsight.simulate(scenario).summary["safe_steps"] > 0) == is_blind
    assert any("the agent that steers" in text for text in hopsight.check(scenario).warnings) == is_blind


def test_a_loop_that_holds_at_the_end():
    run = simulated(ONLY_RELAY, {"faults": [{"agent": "controller", "crash": 398}]})
    assert (run.summary["loop"], run.summary["safe_steps"]) == ("holding", 0)


@pytest.fixture
def udp_listener():
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(10)
        yield listener


def test_the_age_of_an_estimate(udp_listener):
    output = {"to": f"127.0.0.1:{udp_listener.getsockname()[1]}"}
    changes = {
        "agents.controller.output": output,
        "faults": [{"agent": "relay", "crash": 10}],
        "run.steps": 14,
    }
    simulated(ONLY_RELAY, changes)
    ages = [json.loads(udp_listener.recv(4096))["age"] for _ in range(14)]
    assert ages == [None, None, *[3] * 9, 4, 5, 6]


@pytest.mark.system
@pytest.mark.parametrize("how", ["closed", "full"])
def test_a_run_goes_on_with_no_stderr(how):
    if not os.path.exists("/dev/full"):
        pytest.skip("this system has no /dev/full")
    redirection = "2>&-" if how == "closed" else "2>/dev/full"
    words = ["sh", "-c", f'exec "$@" {redirection}', "sh", COMMAND, "run", str(ONLY_RELAY), "--out", "out"]
    assert subprocess.run(words, stdout=subprocess.DEVNULL, timeout=120, check=False).returncode == 0
    run = hopsight.open_run("out")
    assert (run.status, run.steps, run.damage) == ("completed", 400, [])
