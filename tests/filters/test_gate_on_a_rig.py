"""The C pendulum, with one wild reading of its angle."""

import socket
import subprocess

import pytest
from cluster import ROOT, Started, sets
from lab import do, need

PENDULUM = ROOT / "examples/pendulum"


@pytest.mark.system
@pytest.mark.parametrize(("gate", "verdict"), [(4, "stood for 10.00 s"), (None, "fell after")])
def test_the_pendulum_stands_through_a_spike_only_with_a_gate(tmp_path, gate, verdict):
    need("cc", root=False)
    do("cc", "-O2", "-o", "rig", PENDULUM / "rig.c", "-lm")
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    changes = {
        "plant.source.listen": f"127.0.0.1:{port}",
        "observer.gate": gate,
        "faults": [{"agent": "pole", "spike": 1e6, "at": 200}],
    }
    with Started("run", PENDULUM / "scenario.yaml", *sets(changes), out=tmp_path / "out") as run:
        run.wait_for_text("ready for")
        rig = subprocess.run(["./rig", str(port), "500", "50"], capture_output=True, timeout=60, check=False)
        run.finish()
    assert verdict in rig.stdout.decode()
