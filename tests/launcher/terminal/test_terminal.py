"""What the terminal shows of a run and of a check."""

import io
import time
from pathlib import Path

import numpy as np
import pytest
from rich.console import Console

import hopsight
from hopsight.analysis.run_metadata import describe
from hopsight.analysis.verification import verify
from hopsight.records.writing.recorder import Recorder
from hopsight.simulation.simulate import record_simulation
from launcher.terminal.progress import LiveView
from launcher.terminal.tables import print_check, print_run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class LastPicture(LiveView):
    def show(self, run):
        self._console = Console(file=(text := io.StringIO()), width=80)
        self._console.print(self.picture(run))
        self.lines = text.getvalue().splitlines()


def test_the_live_table_shows_the_health_the_input_and_the_time():
    plant = {"A": 0.5, "B": 1, "Q": 0.01, "period": 0.25, "input": {"feedback": -0.1, "from": "good"}}
    agents = {"good": {"C": 1, "R": 1}, "bad": {"C": 1, "R": 1}, "relay": {}}
    faults = [{"agent": "bad", "stuck": [100, 200]}]
    scenario = hopsight.Scenario(plant, agents, "line", run={"steps": 200}, faults=faults)
    run = record_simulation(scenario, None, view := LastPicture())
    header, _, _, good, bad, relay, inputs, footer = view.lines
    assert "predicted" in footer and "step 200 of 200 (50 s)" in header
    assert (good.split()[-1], relay.split()[-1]) == ("healthy", "–")
    assert bad.split()[-3:] == ["stuck", f"{run.events[0]['step'] / 4:g}", "s"]
    assert inputs.split() == ["input:", f"{run.inputs[-1, 0]:.4g}"]


def test_the_closing_table_says_which_estimate_it_shows_and_gives_each_state(capsys):
    run = hopsight.simulate(hopsight.load("line3", {"run.steps": 50, "observer.estimate": "filtered"}))
    print_run(run)
    said = capsys.readouterr().out
    by_state = [f"{rmse:.4g}" for rmse in run.summary["agents"]["a2"]["rmse"].values()]
    assert ["a2", *by_state] in [line.split() for line in said.splitlines()]
    assert "the filtered estimate" in said and "no truth" not in said


def test_a_narrow_terminal_breaks_no_number(monkeypatch):
    run = hopsight.simulate(hopsight.load("line3", {"faults": [{"agent": "a1", "spike": 99, "at": 499}]}))
    narrow = Console(file=io.StringIO(), width=44)
    monkeypatch.setattr("launcher.terminal.tables.console", lambda: narrow)
    print_run(run)
    cells = narrow.file.getvalue().split()
    for agent in run.summary["agents"].values():
        assert {
            f"{value:.4g}" for value in (agent["mse"], agent["limit_mse"], *agent["rmse"].values())
        } <= set(cells)
    assert {"outliers", "outlier", "healthy"} <= set(cells)


def test_a_run_that_lost_a_host_says_so_last(capsys):
    recorder = Recorder(describe(verify(hopsight.load("line3"))), None, LiveView())
    recorder.begin(time.monotonic())
    recorder.lost_hosts["h2"] = "Host h2 is gone."
    print_run(recorder.finish("completed"))
    said = capsys.readouterr().out
    assert "Completed without host h2: " in said and said.endswith("Host h2 is gone.\n")


def test_check_says_what_each_choice_would_gain(capsys):
    print_check(hopsight.check("line3"))
    said = capsys.readouterr().out
    assert "mean limit is 0.5421" in said
    assert "0.3916 with observer.estimate: filtered" in said
    assert "0.4124 with network.hops_per_step: all" in said
    assert "0.322 with observer.estimate: filtered and network.hops_per_step: all" in said


def test_check_promises_no_gain_for_another_method(capsys):
    print_check(hopsight.check(hopsight.load("line3", {"observer.method": "subspace-lq"})))
    assert "which relay-kalman reaches and subspace-lq may not" in capsys.readouterr().out


def test_check_says_how_a_recording_was_read(capsys):
    rows = [f"{k / 2},{'' if k % 4 == 1 else np.sin(k)},0" for k in range(20)]
    Path("log.csv").write_text("\n".join(["time,[red]T,\x1b[2Jnote", *rows]))
    source = {"type": "replay", "file": "log.csv", "rename": {"[red]T": "a"}}
    plant = {"A": 0.5, "Q": 1, "period": 0.5, "source": source}
    print_check(hopsight.check(hopsight.Scenario(plant, {"a": {"C": 1, "R": 1}})))
    said = capsys.readouterr().out
    for words in (
        "plant.source: log.csv",
        "'[red]T' is reading of a",
        "over 9.5 s, in steps 0 to 19",
        "25% for a",
    ):
        assert words in said
    assert "not used" in said and "\x1b" not in said
