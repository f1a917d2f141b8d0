"""Every key that a run folder or an export holds. Programs of users read them, so none may change."""

import json
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import hopsight
from hopsight.analysis.run_metadata import describe
from hopsight.analysis.verification import verify
from hopsight.records.writing.progress import ProgressListener
from hopsight.records.writing.recorder import Recorder

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FORMAT_1 = Path(__file__).with_name("format-1") / "run"
FORMAT_2 = Path(__file__).with_name("format-2") / "run"

RUN = (
    "format name method states period u0 steps realtime live model_is_exact has_deviations agents plant_host"
)
RUN += " links faults requirements warnings"
RUN_AGENT = "host outputs C D y0 noise spread own_source limit_mse predicted_mse sources outages"
SUMMARY = "format status reason method estimate steps truth_steps setup_seconds steps_per_second"
SUMMARY += " missed_deadlines latency_seconds requirements warnings plant collector agents"
SUMMARY_AGENT = "pid host state last_heard last_heard_time"
SUMMARY_AGENT += " mse rmse limit_mse predicted_mse innovations innovation_samples outliers health"
SUMMARY_AGENT += " left_out gap_share silent_since bytes_sent lost late rejected restarts rows sources"


def read(file):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    return json.loads(Path(file).read_bytes(), parse_constant=refuse)


@pytest.fixture
def run():
    changes = {"run.steps": 12, "faults": [{"agent": "a1", "crash": 9}], "requirements.max_mse": 9}
    return hopsight.simulate(hopsight.load("line3", changes), "out")


def test_a_scenario_with_no_newer_key_is_described_as_in_format_1(run):
    content = read("out/run.json")
    assert list(content) == RUN.split() == list(read(FORMAT_1 / "run.json"))
    assert list(content["agents"]["a1"]) == RUN_AGENT.split()
    assert content["agents"]["a1"]["C"].keys() == {"shape", "data"}
    assert content["format"] == run.summary["format"] == 1


def test_the_summary(run):
    summary = read("out/summary.json")
    assert summary == run.summary
    assert list(summary) == SUMMARY.split()
    assert list(summary["agents"]["a1"]) == SUMMARY_AGENT.split()
    assert list(summary["agents"]["a1"]["sources"]["a2"]) == ["hops", "via"]
    assert list(summary["plant"]) == [
        "pid",
        "host",
        "state",
        "last_heard",
        "last_heard_time",
        "rejected",
        "rows",
    ]
    assert list(summary["collector"]) == ["rejected"]
    assert list(summary["requirements"][0]) == ["name", "allowed", "value", "agent", "met"]


def test_the_keys_that_only_some_summaries_have():
    metadata = describe(verify(hopsight.load("line3", {"run.clock": "realtime"})))
    recorder = Recorder(metadata, Path("out"), ProgressListener(), may_start_late=True)
    for process, width in metadata.description.widths.items():
        recorder.rows(process, 7, np.ones(width).tobytes())
    recorder.lost_hosts["far"] = "It is gone."
    recorder.finish("completed")
    summary = read("out/summary.json")
    assert summary.keys() - SUMMARY.split() == {"first_step", "lost_hosts", "started"}
    assert list(summary["latency_seconds"]) == ["median", "p99"]


def test_the_events(run):
    first = Path("out/events.jsonl").read_text().splitlines()[0]
    assert json.loads(first) == {
        "process": "a1",
        "step": 9,
        "level": "info",
        "text": "crashed, as the script says",
        "kind": "crashed",
        "time": pytest.approx(time.time(), abs=600),
    }


def test_the_exports(run):
    arrays = {"agents", "states", "period", "first_step", "estimate_kind", "time"}
    arrays |= {"estimates", "std", "truth", "inputs", "y_a1", "y_a2", "y_a3"}
    for file in "run.npz", "run.mat", "run.csv":
        run.export(file)
    assert set(np.load("run.npz")) == arrays
    assert {name for name in loadmat("run.mat") if not name.startswith("__")} == arrays
    by_state = [f"{agent}_{state}" for agent in run.agents for state in run.states]
    columns = ["step", "time", "true_x1", "true_x2", "true_x3", "true_x4", "a1", "a2", "a3"]
    columns += [f"{prefix}_{name}" for prefix in ("est", "std") for name in by_state]
    assert Path("run.csv").read_text().splitlines()[0].split(",") == columns


def test_a_folder_of_format_1_gains_the_newer_figures_and_keeps_its_own():
    run = hopsight.open_run(FORMAT_1)
    for name, written in read(FORMAT_1 / "summary.json")["agents"].items():
        agent = run.summary["agents"][name]
        assert agent | written == agent
        assert sum(rmse**2 for rmse in agent["rmse"].values()) == pytest.approx(written["mse"])
    assert (run.first_step, run.estimate_kind, run.damage) == (0, "predicted", [])


def test_a_folder_of_format_2_opens_whole():
    """It is the second folder of a run with rotation, filtered estimates, ranges and a slow sensor."""
    stored = hopsight.open_run(FORMAT_2)
    whole = hopsight.simulate(FORMAT_2 / "scenario.yaml")
    assert (stored.status, stored.first_step, stored.steps, stored.damage) == ("completed", 10, 10, [])
    assert stored.estimate_kind == "filtered"
    for part in ("estimates", "std"):
        np.testing.assert_allclose(getattr(stored, part), getattr(whole, part)[:, 10:], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(stored.time, whole.time[10:])
    np.testing.assert_allclose(stored.truth, whole.truth[10:], rtol=1e-9)


def test_the_keys_of_format_2():
    hopsight.simulate(FORMAT_2 / "scenario.yaml", "out")
    content = read("out/run.json")
    assert list(content) == [*RUN.split(), "estimate", "plane", "gate"]
    assert list(read(FORMAT_2 / "run.json")) == [*content, "first_step"]
    assert list(content["agents"]["east"]) == [*RUN_AGENT.split(), "every", "anchored"]
    assert list(content["agents"]["east"]["anchored"][0]) == ["kind", "states", "anchor", "scale", "offset"]
    assert content["format"] == read("out/summary.json")["format"] == 2


@pytest.mark.parametrize("file", ["run.json", "summary.json"])
def test_a_later_format_asks_for_an_upgrade(file):
    shutil.copytree(FORMAT_1, "out")
    Path("out", file).write_text('{"format": 99}')
    with pytest.raises(hopsight.Refused, match="Upgrade hopsight"):
        hopsight.open_run("out")
