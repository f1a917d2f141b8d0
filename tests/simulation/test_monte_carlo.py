"""`compare`: its runs, intervals, NEES, sweeps and workers."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from cluster import Started, assert_all_end, command, sets
from scipy import stats

import hopsight
from hopsight.simulation import monte_carlo
from hopsight.simulation.scoring import _Whitener

LOSSY = {"faults": [{"links": "all", "loss": 0.6}]}


def pair(steps=40, **sections):
    agents = {"a": {"C": 1, "R": 1}, "b": {"C": 1, "R": 4}}
    return hopsight.Scenario({"A": 0.9, "Q": 1}, agents, "line", run={"steps": steps}, **sections)


class Zero(hopsight.Method):
    """Its error is the state itself."""

    def step(self, y, u, inbox):
        self.covariance = 2.0
        return 0.0, {}


class Twin(Zero):
    pass


class Heard(hopsight.Method):
    """Its estimate is 1 after a step in which it heard its neighbour."""

    def step(self, y, u, inbox):
        return float(len(inbox)), {}


class AlsoHeard(Heard):
    def step(self, y, u, inbox):
        return float(len(inbox)), {"more": np.zeros(5)}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimate", ["predicted", "filtered"])
def test_one_run_is_the_run_of_simulate_also_under_faults(estimate):
    faults = [{"links": "all", "loss": 0.3}, {"agent": "b", "crash": 22, "restart": 27}]
    scenario = pair(faults=faults, observer={"estimate": estimate})
    result = hopsight.compare(scenario, methods=["relay-kalman"])
    figures = result["relay-kalman"]
    run = hopsight.simulate(scenario)
    errors = (run.estimates - run.truth)[..., 0] ** 2
    assert figures["curve"] == pytest.approx(np.nanmean(errors, axis=0).tolist())
    assert figures["nees"] == pytest.approx(np.nanmean(errors / run.std[..., 0] ** 2, axis=0)[20:].mean())
    assert figures["mse_interval"] is None and estimate in result._repr_html_().replace(
        "prediction", "predicted"
    )


@pytest.mark.parametrize("faults", [[], LOSSY["faults"]], ids=["as columns", "one by one"])
def test_the_interval_is_students_over_the_runs(faults, monkeypatch):
    monkeypatch.setattr(monte_carlo, "usable_cores", lambda: 1)
    readings = []

    class Spy(Zero):
        def start(self):
            readings.append(seen := [])
            self.seen = seen

        def step(self, y, u, inbox):
            self.seen.append(y[0])
            return super().step(y, u, inbox)

    sections = {"agents.a.R": 1e-18, "agents.b.R": 1e-18, "faults": faults}
    figures = hopsight.compare(hopsight.load(pair(), sections), 6, methods=[Spy])["Spy"]
    states = np.unique(np.round([seen for seen in readings if seen], 5) + 0.0, axis=0)
    by_run = (states[:, 20:] ** 2).mean(axis=1)
    assert len(by_run) == 6 and figures["nees"] == pytest.approx(by_run.mean() / 2, rel=1e-4)
    expected = stats.t.interval(0.95, 5, by_run.mean(), stats.sem(by_run))
    assert figures["mse_interval"] == pytest.approx(np.clip(expected, 0, None), rel=1e-4)


def test_each_run_has_its_own_losses_and_every_method_the_same():
    still = hopsight.load(pair(), {"plant.noise": "none", **LOSSY})
    result = hopsight.compare(still, 30, methods=[Heard, AlsoHeard])
    assert result["Heard"]["curve"] == result["AlsoHeard"]["curve"]
    # With one pattern for all runs, each step would be 0, 0.5 or 1.
    assert result["Heard"]["curve"][2:] == pytest.approx([0.4] * 38, abs=0.22)


def test_the_figures_do_not_depend_on_the_cores_or_the_other_methods(monkeypatch):
    monkeypatch.setattr(monte_carlo, "usable_cores", lambda: 3)
    before = psutil.Process().children()
    together = hopsight.compare(pair(**LOSSY), 5, methods=[Zero, "relay-kalman", Twin])
    assert psutil.Process().children() == before
    monkeypatch.setattr(monte_carlo, "usable_cores", lambda: 1)
    alone = hopsight.compare(pair(**LOSSY), 5, methods=["relay-kalman"])
    assert alone["relay-kalman"] == together["relay-kalman"] and together["Zero"] == together["Twin"]


def test_the_bytes_do_not_depend_on_the_runs():
    methods = ["relay-kalman", "icf", "diffusion", "consensus-kalman", "subspace-poles", AlsoHeard]
    one, many = (hopsight.compare(pair(), runs, methods=methods) for runs in (1, 3))
    assert [each["bytes_per_step"] for each in many.values()] == [
        each["bytes_per_step"] for each in one.values()
    ]


def test_nees_leaves_out_what_is_known_exactly_in_any_units():
    root = np.array([[1e-9, 0, 0], [0, 1e9, 0], [0, 0, 0]])
    assert _Whitener(root).square(np.array([[2e-9], [3e9], [0.0]]), np.ones((3, 1))) == pytest.approx(13)


def test_a_covariance_that_has_collapsed_has_no_nees():
    class Certain(hopsight.Method):
        def step(self, y, u, inbox):
            self.covariance = 0.0
            return 0.0, {}

    with pytest.warns(UserWarning, match="its covariance is zero where its error is not"):
        assert hopsight.compare(pair(), methods=[Certain])["Certain"]["nees"] is None


def test_a_run_meets_the_same_noise_alone_and_as_a_column():
    scenario = hopsight.load(pair(70, **LOSSY), {"plant.P0": 4})
    swept = hopsight.compare(scenario, 3, methods=["relay-kalman"], sweep={"faults[0].loss": [0, 1e-12]})
    together, alone = (entry["methods"]["relay-kalman"] for entry in swept["sweep"])
    assert alone["curve"] == pytest.approx(together["curve"])
    assert alone["mse_interval"] == pytest.approx(together["mse_interval"])


def test_runs_beyond_one_seeds_share_have_noise_of_their_own(monkeypatch):
    two = hopsight.compare(pair(**LOSSY), 2, methods=[Zero])["Zero"]["mse"]
    monkeypatch.setattr(monte_carlo, "_MOST_RUNS_PER_SEED", 2)
    assert hopsight.compare(pair(**LOSSY), 4, methods=[Zero])["Zero"]["mse"] != pytest.approx(two)


def test_under_faults_the_table_says_so_and_ranks_by_what_was_measured():
    changes = sets({"faults": [{"links": "all", "loss": 0.8}], "run.steps": 30})
    words = ["compare", "line3", *changes, "--methods", "subspace-lq,fixed-information,relay-kalman"]
    methods = json.loads(command(*words, "--json").stdout)["methods"]
    text = command(*words).stdout
    assert sorted(methods, key=text.index) == sorted(methods, key=lambda name: methods[name]["mse"])
    assert "Faults are on (2 links: 80% loss)" in text and "over limit" not in text


def test_a_sweep_is_a_comparison_for_each_value():
    changes = LOSSY | {"run.steps": 30}
    words = ["--runs", 2, "--methods", "relay-kalman", "--sweep", "faults[0].loss=[0, 0.3]"]
    swept = json.loads(command("compare", "line3", *sets(changes), *words, "--json").stdout)["sweep"]
    assert [(entry["value"], entry["faults"]) for entry in swept] == [(0, []), (0.3, ["2 links: 30% loss"])]
    scenario = hopsight.load("line3", changes | {"faults[0].loss": 0.3})
    expected = hopsight.compare(scenario, 2, methods=["relay-kalman"])["relay-kalman"]
    assert swept[1]["methods"]["relay-kalman"]["curve"] == pytest.approx(expected["curve"])


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"runs": 0}, "`runs` is 0"),
        ({"runs": 2.5}, "whole number"),
        ({"methods": ["relay-kalmen"]}, "`methods`: 'relay-kalmen' is unknown. Did you mean 'relay-kalman'"),
        ({"methods": []}, "`methods` is empty"),
        ({"methods": [Zero()]}, "give the class Zero itself"),
        ({"methods": [Zero, type("Zero", (Zero,), {})]}, "two methods are called Zero"),
        ({"sweep": {"plant.Q": 1}}, "one key and a list"),
        ({"sweep": {"plant.Q": []}}, "0 values"),
        ({"sweep": {"faults[0].loss": [0]}}, "no such fault. Add it first"),
        ({"sweep": {"plant.q": [1]}}, "unknown key"),
        ({"sweep": {"run.steps": [10**9, -1]}}, "run.steps"),
    ],
)
def test_a_bad_request_is_refused_in_the_words_of_python(arguments, said):
    with pytest.raises(hopsight.Refused, match=said) as refusal:
        hopsight.compare(pair(), **arguments)
    assert "--" not in str(refusal.value)


def test_a_method_that_fails_is_named_and_the_others_go_on():
    class Broken(hopsight.Method):
        def step(self, y, u, inbox):
            return 1 / (self.step_number - 5), {}

    scenario = pair(observer={"method": Broken}, **LOSSY)
    with pytest.warns(UserWarning, match="Broken has no figures"):
        result = hopsight.compare(scenario, 3, methods=[Broken, Zero])
    assert result["Broken"]["failed"] and result["Zero"]["mse"] > 0
    assert "In run 1 of 3: Broken failed at agent a in step 5" in result["Broken"]["refused"]


def test_the_scenarios_own_method_is_among_the_default_ones_and_its_warnings_are_passed_on():
    scenario = hopsight.load(pair(10, observer={"method": Zero}), {"agents.b.C": None})
    with pytest.warns(UserWarning, match="only estimates and relays"):
        result = hopsight.compare(scenario)
    assert isinstance(result, dict) and result["Zero"]["decay"] is None and result["relay-kalman"]["decay"]


def test_the_window_is_checked_whatever_method_the_file_names():
    scenario = hopsight.load("switching6", {"observer.method": "switching", "observer.window": 2})
    refusal = hopsight.compare(scenario, methods=["relay-kalman"])["relay-kalman"]["refused"]
    assert "observer.window" in refusal and "readings wait up to" in refusal


def test_a_script_needs_no_main_guard():
    Path("script.py").write_text(
        "import hopsight\nprint('once')\n"
        "print(*hopsight.compare('two_agents', methods=['relay-kalman', 'subspace-poles']))"
    )
    result = subprocess.run(
        [sys.executable, "script.py"], capture_output=True, text=True, timeout=60, check=True
    )
    assert result.stdout == "once\nrelay-kalman subspace-poles\n"


@pytest.mark.skipif(monte_carlo.usable_cores() < 2, reason="there are no workers on one core")
@pytest.mark.parametrize(
    ("victim", "sign", "status"), [(0, "SIGINT", 130), (0, "SIGKILL", -9), (1, "SIGKILL", 1)]
)
def test_no_worker_is_left_behind(victim, sign, status):
    with Started("compare", "line3", *sets(LOSSY), "--runs", 5000, "--methods", "relay-kalman") as started:
        started.until(lambda: len(started.family()) > 2)
        os.kill(started.family()[victim].pid, getattr(signal, sign))
        assert started.finish() == status and "Traceback" not in started.output
        assert_all_end(started.family())


@pytest.mark.system
@pytest.mark.timeout(600)
def test_at_heavy_loss_the_intervals_of_five_seeds_overlap_and_the_default_is_consistent():
    seeds = {"run.seed": range(5)}
    swept = hopsight.compare(hopsight.load("line3", LOSSY), 12, methods=["relay-kalman"], sweep=seeds)
    figures = [entry["methods"]["relay-kalman"] for entry in swept["sweep"]]
    lows, highs = zip(*(each["mse_interval"] for each in figures), strict=True)
    assert max(lows) < min(highs)
    assert [each["nees"] for each in figures] == pytest.approx([1] * 5, rel=0.1)
