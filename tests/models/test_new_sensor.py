"""A new kind of sensor is one file and one line. docs/extending.md has the file."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from cluster import ROOT, command
from filterpy.kalman import ExtendedKalmanFilter
from releases import command_of, copy_of_today

SCENARIO = {
    "plant": {"A": [[0.99, 0.1], [-0.1, 0.99]], "Q": 0.001, "states": ["vx", "vy"], "x0": [5, 0]},
    "agents": {"wheel": {"speed": {"states": ["vx", "vy"]}, "R": 0.01}, "cam": {"measures": "vx", "R": 1}},
    "network": {"topology": "line", "hops_per_step": "all"},
    "observer": {"estimate": "filtered", "x0": [5, 0.02], "P0": 0.001},
    "run": {"steps": 120},
}


def extended_filter(readings):
    filter = ExtendedKalmanFilter(2, 2)
    filter.x = np.array([5.0, 0.02])
    filter.P = 0.001 * np.eye(2)  # so narrow that one plain update holds
    filter.F = np.array(SCENARIO["plant"]["A"])
    filter.Q = 0.001 * np.eye(2)
    filter.R = np.diag([0.01, 1.0])
    for y in readings:
        filter.update(
            y, lambda x: np.array([x / np.hypot(*x), [1, 0]]), lambda x: np.array([np.hypot(*x), x[0]])
        )
        yield filter.x.copy()
        filter.predict()


@pytest.mark.system
def test_a_sensor_that_reads_a_speed():
    tree = copy_of_today()
    guide = (ROOT / "docs/extending.md").read_text("utf-8")
    code = next(
        code for code in re.findall(r"```python\n(.*?)```", guide, re.DOTALL) if "class Speed" in code
    )
    (tree / "hopsight/models/nonlinear/speed.py").write_text(code, "utf-8")
    table = tree / "hopsight/models/nonlinear/__init__.py"
    table.write_text(table.read_text().replace("\n}", '\n    "speed": "speed:Speed",\n}'))
    Path("s.yaml").write_text(json.dumps(SCENARIO))

    for job in ("run", "simulate"):
        for words in ((job, "s.yaml", "--out", job), ("export", job, f"{job}.npz")):
            result = command_of(tree, *words)
            assert result.returncode == 0, result.stderr
        data = np.load(f"{job}.npz")
        expected = list(extended_filter(np.hstack([data["y_wheel"], data["y_cam"]])))
        for agent in range(2):
            np.testing.assert_allclose(data["estimates"][agent], expected, atol=1e-9)
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["format"] == 3 and 0.5 < summary["agents"]["wheel"]["innovations"][0] < 2
    for words in (("report", "run"), ("fit", "run"), ("compare", "s.yaml", "--runs", 2)):
        result = command_of(tree, *words)
        assert result.returncode == 0, result.stderr
    assert "agents.wheel.speed: unknown key" in command("check", "s.yaml").stderr
