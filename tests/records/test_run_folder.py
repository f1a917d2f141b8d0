"""A run folder opens with all that was stored, however its run ended."""

import json
import os
import resource
from pathlib import Path

import numpy as np
import pytest
from cluster import COMMAND, Started, command, sets
from lab import do, need

import hopsight

ENDLESS = {"run.steps": None, "plant.A": np.diag([0.9, 0.8, 0.7, 0.6]).tolist()}
FORMAT_1 = Path(__file__).with_name("format-1")


def assert_is_the_start_of_the_endless_run(run):
    whole = hopsight.simulate(hopsight.load("line3", ENDLESS | {"run.steps": run.steps}))
    stored = np.isfinite(run.estimates)
    assert run.steps > 100 and stored[:, :100].all()
    np.testing.assert_array_equal(run.estimates[stored], whole.estimates[stored])


@pytest.mark.parametrize("action", ["run", "simulate"])
def test_an_earlier_run_is_never_overwritten(action):
    before = hopsight.simulate("line3", "out").summary
    result = command(action, "line3", "--out", "out")
    assert result.returncode == 2 and "exists already" in result.stderr
    assert hopsight.open_run("out").summary == before


def test_runs_in_the_same_second_get_folders_of_their_own():
    scenario = hopsight.load("line3", {"run.steps": 1})
    folders = {hopsight.simulate(scenario).folder for _ in range(3)}
    assert len(folders) == 3 and {folder.parent.name for folder in folders} == {"runs"}


def test_the_error_is_the_mean_over_the_second_half():
    run = hopsight.simulate("line3")
    errors = np.sum((run.estimates - run.truth) ** 2, axis=2)[:, 250:].mean(axis=1)
    assert [agent["mse"] for agent in run.summary["agents"].values()] == pytest.approx(errors)


def test_a_killed_simulation_is_not_shown_as_running(tmp_path):
    with Started("simulate", "line3", *sets(ENDLESS), out=tmp_path / "out") as started:
        started.wait_for_step(300)
        assert hopsight.open_run("out").status == "running"
        started.process.kill()
        started.finish()
    run = hopsight.open_run("out")
    assert run.status == "failed" and "killed" in run.summary["reason"]
    assert_is_the_start_of_the_endless_run(run)
    assert command("export", "out", "out.npz").returncode == 0


def test_a_tilde_is_the_home_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    scenario = hopsight.load("line3", {"run.steps": 2})
    hopsight.simulate(scenario, "~/x").export("~/x.csv")
    assert sorted(os.listdir("home")) == ["x", "x.csv"] and not os.path.exists("~")
    with pytest.raises(hopsight.Refused, match="exists already"):
        hopsight.simulate(scenario, "~/x")


@pytest.mark.parametrize("action", ["run", "simulate"])
@pytest.mark.system
def test_a_full_disk_gets_a_message_and_keeps_the_steps_so_far(action):
    need("unshare", "mount")
    os.mkdir("small")
    script = 'mount -t tmpfs -o size=400k none small; "$@" 2>said; echo $?; cp -r small/out kept'
    words = COMMAND, action, "line3", *sets(ENDLESS), "--out", "small/out"
    assert do("unshare", "--mount", "sh", "-c", script, "-", *words) == "1\n"
    assert "The disk is full" in (said := Path("said").read_text()) and "Traceback" not in said
    assert json.loads(Path("kept/summary.json").read_text())["status"] == "failed"
    assert_is_the_start_of_the_endless_run(hopsight.open_run("kept"))


def test_a_write_that_fails_gets_a_message():
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    result = command("simulate", "line3", *sets(ENDLESS), "--out", "out", preexec_fn=limit_files)
    assert result.returncode == 1 and "Writing failed (File too large)" in result.stderr
    assert_is_the_start_of_the_endless_run(hopsight.open_run("out"))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["ring11", "switching6_noisy"])
def test_the_stored_scenario_runs_again_wherever_the_folder_is_moved(name):
    hopsight.simulate(
        hopsight.load(name, {"run.steps": 20, "faults": [{"links": "all", "loss": 0.2}]}), "out"
    )
    moved = Path("out").rename("moved")
    again = hopsight.simulate(moved / "scenario.yaml")
    np.testing.assert_array_equal(again.estimates, hopsight.open_run(moved).estimates)


def test_a_folder_of_format_1_opens_whole():
    stored, again = hopsight.open_run(FORMAT_1 / "run"), hopsight.simulate(FORMAT_1 / "run/scenario.yaml")
    assert (stored.status, stored.steps, stored.agents) == ("completed", 12, ["a1", "a2", "a3"])
    for part in ("estimates", "std", "truth", "inputs"):
        np.testing.assert_allclose(getattr(stored, part), getattr(again, part), rtol=1e-9, atol=1e-9)
