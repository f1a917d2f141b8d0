"""`agents.NAME.output`: what a listener gets."""

import json
import re
import socket
import subprocess
import sys

import numpy as np
import pytest
from cluster import ROOT

import hopsight


@pytest.fixture
def listener():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as listening:
        listening.bind(("127.0.0.1", 0))
        listening.settimeout(5)
        yield listening


def scenario(port, form, **changes):
    output = {"type": "udp", "to": f"127.0.0.1:{port}", "format": form}
    return hopsight.load(
        "line3", {"agents.a2.output": output, "run.steps": 30, "plant.period": 0.5} | changes
    )


@pytest.mark.parametrize("start", [hopsight.run, hopsight.simulate])
def test_each_prediction_comes_as_json(listener, start):
    run = start(scenario(listener.getsockname()[1], "json"))
    for step in range(1, 30):
        assert json.loads(listener.recv(65_536)) == {
            "agent": "a2",
            "step": step,
            "time": step / 2,
            "x": dict(zip(run.states, run.estimates[1, step], strict=True)),
            "std": dict(zip(run.states, run.std[1, step], strict=True)),
            "age": 1,
        }


def test_each_filtered_estimate_comes_as_numbers(listener):
    run = hopsight.run(scenario(listener.getsockname()[1], "float64", **{"observer.estimate": "filtered"}))
    rows = np.array([np.frombuffer(listener.recv(65_536), "<f8") for _ in range(30)])
    np.testing.assert_array_equal(rows, np.column_stack([np.arange(30), run.estimates[1]]))


def test_a_listener_that_is_gone_holds_nothing_up(listener):
    port = listener.getsockname()[1]
    listener.close()
    run = hopsight.run(scenario(port, "json"))
    assert run.status == "completed" and not run.summary["warnings"]


def test_the_manuals_listener_prints_the_estimates(listener):
    port = listener.getsockname()[1]
    listener.close()
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/output.md").read_text(), re.DOTALL)[1]
    code = code.replace("9000", str(port)).replace("listener.settimeout(5)", "print(flush=True)")
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as program:
        try:
            program.stdout.readline()
            run = hopsight.simulate(scenario(port, "json"))
            assert program.stdout.readline() == f"1 {run.estimates[1, 1, 0]}\n"
        finally:
            program.kill()
