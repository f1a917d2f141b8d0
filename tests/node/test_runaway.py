"""An unstable plant whose server is away for longer than float64 can follow its prediction."""

import json
import signal
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from cluster import Started, command, free_ports, until

import hopsight

RIG = "class Rig:\n    def step(self, u):\n        return [1.0, 1.0]\n"


@pytest.mark.system
def test_an_unattended_node_drops_an_estimate_that_has_run_away(tmp_path):
    Path("rig.py").write_text(RIG)
    scenario = {
        "plant": {
            "A": [[2, 0], [0, 0.5]],
            "Q": 1,
            "period": 0.05,
            "source": {"type": "python", "object": "rig.py:Rig"},
        },
        "agents": {"a1": {"measures": ["x1"], "R": 1e-6}, "a2": {"measures": ["x2"], "R": 1e-6}},
        "network": {"topology": "line"},
        "hosts": {"local": {"ports": free_ports(4)}},
        "run": {"clock": "realtime", "steps": None, "unattended": True},
    }
    Path("unstable.yaml").write_text(json.dumps(scenario))
    assert command("deploy", "unstable.yaml", "--out", "site").returncode == 0
    with ExitStack() as stack:

        def start(role, name, **options):
            return stack.enter_context(Started(role, f"site/local/{name}.yaml", **options))

        def newest_estimate():
            """Of x1, which is twice the reading while all is well."""
            runs = [hopsight.open_run(path.parent) for path in tmp_path.glob("out/*/summary.json")]
            return runs[0].estimates[0, -15, 0] if runs and runs[0].steps > 15 else np.nan

        node = start("node", "a1")
        start("node", "a2")
        collector = start("collect", "collect", out=tmp_path / "out")
        plant = start("plant", "plant")
        until(lambda: abs(newest_estimate() - 2) < 1e-3)
        plant.process.kill()
        node.wait_for_text("its estimate has run away")
        until(lambda: newest_estimate() == 0)
        start("plant", "plant").wait_for_text("where the nodes are")
        until(lambda: abs(newest_estimate() - 2) < 1e-3)
        collector.process.send_signal(signal.SIGTERM)
        assert collector.finish() == 130
    (folder,) = tmp_path.glob("out/*/")
    assert 1e8 < np.nanmax(hopsight.open_run(folder).estimates) < 1e13
