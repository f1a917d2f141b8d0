"""What the commands print."""

import json
import os
import pty
import re
import select
import signal
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
from cluster import COMMAND, command, sets
from ruamel.yaml import YAML

import hopsight
from hopsight.observers import METHODS
from hopsight.scenario.examples import all_examples


def in_a_terminal(*arguments, stop_at):
    """All that is drawn on 80 × 24, less the colours. The text `stop_at` gets a Ctrl-C."""
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
    process = subprocess.Popen([COMMAND, *arguments], stdout=theirs, stderr=theirs, env=environment)
    os.close(theirs)
    drawn = b""
    try:
        while select.select([ours], [], [], 60)[0] and (data := os.read(ours, 65536)):
            if stop_at not in drawn and stop_at in drawn + data:
                process.send_signal(signal.SIGINT)
            drawn += data
    except OSError:  # how Linux says that the other end has closed
        pass
    finally:
        os.close(ours)
        process.kill()
        process.wait(10)
    return re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", drawn.decode())


def test_check_prints_json_alone_and_its_warnings_apart():
    result = command("check", "ring11_unstable", "--set", "observer.method=subspace-lq", "--json")
    verdict = json.loads(result.stdout)
    assert "times its limit" in result.stderr and {"method", "central_mse", "decay"} <= verdict.keys()
    assert verdict["agents"]["a1"].keys() == {"limit_mse", "predicted_mse", "sources", "hop_dimensions"}


def test_check_prints_the_hop_table():
    assert re.search(
        r"a1 +0\.587153 +0\.587153 +1\.00× +1: a2; 2: a3 via a2", command("check", "line3").stdout
    )


def test_compare_goes_on_past_a_method_that_does_not_apply():
    methods = json.loads(command("compare", "line3", "--runs", "20", "--json").stdout)["methods"]
    assert list(methods) == list(METHODS) and "continuous" in methods["switching"]["refused"]
    assert methods["subspace-lq"]["over_limit"] == pytest.approx(4.83, abs=0.005)
    assert methods["subspace-lq"]["mse"] == pytest.approx(methods["subspace-lq"]["predicted_mse"], rel=0.2)


def test_a_long_comparison_shows_a_bar():
    words = [*sets({"faults": [{"links": "all", "loss": 0.3}]}), "--runs", "5000"]
    drawn = in_a_terminal("compare", "line3", *words, stop_at=b"Comparing [")
    assert re.search(r"Comparing \[[#.]+\] \d+% in", drawn) and "Interrupted" in drawn


def test_one_run_of_compare_is_the_run_of_simulate():
    figures, run = hopsight.compare("two_agents")["subspace-poles"], hopsight.simulate("two_agents")
    agents = run.summary["agents"].values()
    assert figures["mse"] == pytest.approx(sum(agent["mse"] for agent in agents) / 2)
    assert figures["bytes_per_step"] == sum(agent["bytes_sent"] for agent in agents) / 2 / run.steps


def test_an_example_is_copied_out_but_never_over_a_file():
    assert [line.split()[0] for line in command("examples").stdout.splitlines()] == list(all_examples())
    assert command("examples", "line3").returncode == 0
    Path("line3.yaml").write_text("mine")
    assert command("examples", "line3").returncode == 2 and Path("line3.yaml").read_text() == "mine"


def test_an_example_with_code_is_a_folder_and_its_copy_wins():
    assert command("examples", "tanks").stdout == "Wrote tanks/rig.py\nWrote tanks/scenario.yaml\n"
    assert Path("tanks/rig.py").exists() and command("examples", "tanks").returncode == 2
    copy = Path("tanks/scenario.yaml")
    copy.write_text(copy.read_text().replace("steps: 400", "steps: 7"))
    assert hopsight.load("tanks").steps == 7


@pytest.mark.parametrize("action", ["run", "simulate"])
def test_with_json_stdout_is_the_summary_though_a_rig_prints_and_a_requirement_is_unmet(action):
    result = command(
        action, "tanks", *sets({"run.steps": 4, "requirements.max_mse": 1e-9}), "--json", "--out", "out"
    )
    assert result.returncode == 1 and "max_mse" in result.stderr
    assert json.loads(result.stdout) == json.loads(Path("out/summary.json").read_text())


def test_with_json_a_failed_run_prints_its_summary():
    result = command(
        "simulate", "line3", "--set", "plant.A=[[9,0,0,0],[0,0,0,0],[0,0,0,0],[0,0,0,0]]", "--json"
    )
    summary = json.loads(result.stdout)
    assert result.returncode == 1 and summary["status"] == "failed" and "float64" in summary["reason"]


def test_the_schema_takes_every_example_and_no_unknown_key():
    validator = jsonschema.Draft202012Validator(json.loads(command("schema").stdout))
    for path in all_examples().values():
        validator.validate(content := YAML(typ="safe").load(path))
    assert not validator.is_valid(content | {"netwrok": {}})


def test_the_shell_completes_commands_and_examples():
    assert "_HOPSIGHT_COMPLETE" in command("completion", "bash").stdout
    asked = {"_HOPSIGHT_COMPLETE": "bash_complete", "COMP_WORDS": "hopsight run li", "COMP_CWORD": "2"}
    assert command(env=os.environ | asked).stdout == "plain,line3\n"


def test_version_and_help_load_no_numerical_library():
    words = [sys.executable, "-X", "importtime", "-m", "hopsight", "--version"]
    result = subprocess.run(words, capture_output=True, text=True, timeout=60, check=True)
    assert hopsight.__version__ in result.stdout and "click" in result.stderr and "numpy" not in result.stderr


def test_the_live_view_fits_the_terminal_with_many_agents_and_shows_names_as_text():
    scenario = {
        "plant": {"A": 0.5, "Q": 1, "period": 0.05},
        "agents": {f"n{index}": {"C": 1, "R": 1} for index in range(30)},
        "run": {"steps": 1000, "clock": "realtime"},
    }
    Path("[red]x.yaml").write_text(json.dumps(scenario))
    drawn = in_a_terminal("run", "[red]x.yaml", stop_at=b"30 running")
    frames = drawn.split("[red]x: relay-kalman")[1:-1]
    assert frames and max(frame.count("\n") for frame in frames) < 24
    assert "30 running" in drawn and "Shown are the 17 that fare worst" in drawn and "Interrupted" in drawn


def test_with_no_terminal_the_output_is_plain():
    result = command("simulate", "line3", *sets({"faults": [{"links": "all", "loss": 0.3}]}))
    assert "\x1b" not in result.stdout + result.stderr and "lost" in result.stdout
