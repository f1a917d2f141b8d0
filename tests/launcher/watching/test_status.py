"""`status` on stored folders, and on those that a recorder is writing."""

import json
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from cluster import ROOT, until

import hopsight
from hopsight.analysis.run_metadata import describe
from hopsight.analysis.verification import verify
from hopsight.health.kinds import processes
from hopsight.records.series import newest_runs
from hopsight.records.writing.progress import ProgressListener
from hopsight.records.writing.recorder import Recorder
from hopsight.records.writing.rotation import Retention
from launcher.cli import commands
from launcher.watching.monitor import Monitor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LOOP = {
    "plant": {
        "A": 0.9,
        "B": 1,
        "Q": 0.1,
        "period": 0.1,
        "source": {"type": "udp", "listen": "127.0.0.1:5005"},
        "input": {"feedback": [[-0.5]], "from": "a1"},
    },
    "agents": {"a1": {"C": 1, "R": 0.1}, "a2": {"C": 1, "R": 0.1}},
    "network": {"topology": "line"},
    "run": {"clock": "realtime", "steps": None, "unattended": True},
}


def status(folder):
    """The exit status, the JSON and the text."""
    as_json, text = (
        CliRunner().invoke(commands, ["status", str(folder), *flag]) for flag in (["--json"], [])
    )
    assert as_json.exit_code == text.exit_code and isinstance(text.exception, SystemExit | None)
    content = json.loads(as_json.stdout)
    assert content["ok"] == (text.exit_code == 0) == (not content["problems"])
    return text.exit_code, content, text.output


def simulated(out="run", **changes):
    return hopsight.simulate(hopsight.load("line3", {"run.steps": 80} | changes), out)


def edit(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def age(folder, seconds, pattern="**/*"):
    for path in Path(folder).glob(pattern):
        os.utime(path, (time.time() - seconds,) * 2)


@pytest.fixture
def recorder():
    """Of an unattended loop that has taken 25 steps, in folders of 10."""
    metadata = describe(verify(hopsight.Scenario(**LOOP)))
    recorder = Recorder(metadata, Path("runs"), ProgressListener(), retention=Retention(10, None, True))
    recorder.begin(time.monotonic())
    for step in range(25):
        for process, width in metadata.description.widths.items():
            recorder.rows(process, step, np.full(width, float(step)).tobytes())
    recorder.summarise()
    until(lambda: (now := Monitor(Path("runs")).status())["ok"] and now["step"] == 24)
    yield recorder
    if recorder.began is not None:
        recorder.finish("interrupted")


def test_it_gives_the_newest_estimates_of_a_run_that_is_all_right():
    run = simulated()
    code, content, text = status("run")
    assert (code, content["step"], content["loop"]) == (0, 79, None) and text.startswith("OK")
    for index, agent in enumerate(content["agents"].values()):
        assert (agent["state"], agent["health"], agent["last_heard"]) == ("up", "healthy", 79)
        assert agent["x"] == dict(zip(run.states, run.estimates[index, -1], strict=True))
        assert agent["std"] == dict(zip(run.states, run.std[index, -1], strict=True))


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"faults": [{"agent": "a3", "crash": 40}]}, "a3 is down, since"),
        ({"faults": [{"agent": "a2", "stuck": [30, 900]}]}, "The sensor of a2 is not healthy (stuck), since"),
        ({"requirements.max_mse": 1e-6}, "requirements.max_mse is not met"),
    ],
)
def test_what_is_wrong_comes_first(changes, problem):
    simulated(**changes)
    code, content, text = status("run")
    assert code == 1 and any(problem in sentence for sentence in content["problems"])
    assert text.startswith("NOT OK") and text.index(problem) < text.index("agents:")


def test_what_has_passed_is_shown_and_does_not_count():
    simulated(**{"run.steps": 400}, faults=[{"agent": "a2", "crash": 10, "restart": 40}])
    code, _, text = status("run")
    assert code == 0 and "cut off from a2" in text


def test_a_link_that_is_silent_is_a_remark():
    simulated(**{"network.topology": "ring"}, faults=[{"links": ["a1 -> a2"], "down": [20, 900]}])
    code, content, _ = status("run")
    assert code == 0 and content["links"] == [{"from": "a1", "to": "a2", "state": "silent"}]


def test_many_agents_that_are_down_fit_one_screen():
    agents = {f"n{number}": {"C": 1, "R": 1} for number in range(40)}
    faults = [{"agent": name, "crash": 5} for name in list(agents)[10:]]
    scenario = hopsight.Scenario(
        {"A": 0.5, "Q": 1}, agents, {"topology": "line"}, faults=faults, run={"steps": 20}
    )
    hopsight.simulate(scenario, "run")
    code, _, text = status("run")
    assert code == 1 and len(text.splitlines()) <= 24 and "30 down" in text


def test_a_loop_on_the_safe_input_is_a_problem_until_it_steers_again(recorder):
    recorder.notice("plant", processes.safe_input("a1", 20).at(24))
    recorder.summarise()
    until(lambda: Monitor(Path("runs")).status()["loop"] == "safe")
    assert "the rig gets the safe input" in status("runs")[1]["problems"][0]
    recorder.notice("plant", processes.loop_closed("a1").at(25))
    recorder.summarise()
    until(lambda: Monitor(Path("runs")).status()["ok"])


def test_a_collector_that_writes_no_more_is_a_problem(recorder):
    age("runs", 6, "*/data/*")
    assert "has stopped growing" in status("runs")[1]["problems"][0]
    age("runs", 60)
    content = status("runs")[1]
    assert content["stale"] and "collector has stopped writing" in content["problems"][0]
    recorder.finish("interrupted")
    recorder.began = None
    assert "journalctl --user-unit" in status("runs")[1]["problems"][0]


def test_the_curves_go_on_across_folders_and_a_new_folder_is_no_problem(recorder):
    monitor = Monitor(Path("runs"), fresh_seconds=0)
    for step in range(25, 42):
        for process, width in recorder.description.widths.items():
            recorder.rows(process, step, np.full(width, float(step)).tobytes())
            assert monitor.status()["problems"] == []
        recorder.keep_up()
    until(lambda: monitor.view({})["curves"]["panels"][0]["estimate"] == list(range(42)))
    assert monitor.status()["agents"]["a1"]["x"] == {"x1": 41}


def test_the_newest_folder_goes_by_its_number():
    first = simulated("runs/line3-999999-20300101-000000", **{"run.steps": 5}).folder
    set_back = simulated("runs/line3-1000000-19700101-000000").folder
    age(set_back, 10**6)
    (first / "run.json").touch()
    assert newest_runs(Path("runs").absolute(), 5) == [set_back, first] and status("runs")[1]["step"] == 79
    with pytest.raises(hopsight.Refused, match="newest run inside it is runs/line3-1000000"):
        hopsight.open_run("runs")


@pytest.mark.parametrize(
    ("spoil", "code", "message"),
    [
        (shutil.rmtree, 2, "does not exist"),
        (lambda run: shutil.rmtree(run) or run.mkdir(), 2, "is empty"),
        (lambda run: shutil.rmtree(run) or run.touch(), 2, "is a file"),
        (lambda run: (run / "run.json").unlink(), 2, "holds no run"),
        (lambda run: (run / "run.json").write_text(""), 2, "run.json cannot be read"),
        (lambda run: (run / "summary.json").write_text(""), 1, "damaged, in summary.json"),
        (lambda run: (run / "summary.json").unlink(), 1, "has failed"),
        (lambda run: os.truncate(run / "data/west.f64", 101), 1, "damaged, in data/west.f64"),
        (lambda run: edit(run / "summary.json", requirements=5), 2, "is damaged"),
        (lambda run: shutil.rmtree(run / "data"), 1, "damaged"),
        (lambda run: (run / "events.jsonl").write_bytes(b'\xff\0\n{"step": []}\n[1'), 0, "OK"),
    ],
)
def test_a_folder_that_is_missing_or_damaged_gets_a_message(spoil, code, message):
    shutil.copytree(ROOT / "tests/records/format-2/run", "run")
    monitor = Monitor(Path("run"), fresh_seconds=0)
    assert monitor.status()["ok"]
    spoil(Path("run"))
    found, _, text = status("run")
    assert found == code and message in text
    assert monitor.view({})["status"]["ok"] == (code == 0)


@pytest.mark.parametrize("number", [1, 2])
def test_folders_of_earlier_releases_are_shown(number):
    folder = ROOT / f"tests/records/format-{number}/run"
    run = hopsight.open_run(folder)
    view = Monitor(folder).view({})
    assert list(view["newest"]["x"].values()) == run.estimates[0, -1].tolist()
    assert view["curves"]["panels"][0]["estimate"][-1] == run.estimates[0, -1, 0]
