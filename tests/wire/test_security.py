"""Strangers and bad messages, on a cluster that the test deploys on loopback."""

import struct
import time
from contextlib import ExitStack
from socket import create_connection

import msgpack
import psutil
import pytest
import zmq
from cluster import Started, assert_same_numbers, command, free_ports, sets, until
from ruamel.yaml import YAML

import hopsight

pytestmark = pytest.mark.system


@pytest.fixture
def context():
    context = zmq.Context()
    context.linger = 0
    yield context
    context.destroy(0)


def connect(context, peer, keys=None):
    socket = context.socket(zmq.PUSH)
    socket.sndtimeo = 5_000
    if keys:
        socket.curve_serverkey, socket.curve_publickey, socket.curve_secretkey = peer["key"].encode(), *keys
    socket.connect(f"tcp://{peer['address']}")
    return socket


def test_strangers_and_bad_messages_change_no_estimate(tmp_path, context):
    assert (
        command("deploy", "line3", *sets({"hosts.local.ports": free_ports(5)}), "--out", "site").returncode
        == 0
    )
    site = tmp_path / "site/local"
    a1 = YAML(typ="safe").load(site / "a1.yaml")["wire"]
    a1_keys = a1["key"].encode(), (site / "a1.key").read_bytes().strip()

    def frame(sender, step=3, value=1e6, run=a1["run"], version=1):
        message = [step, -1, [[sender, step, struct.pack("<d", value), []]], b"", None]
        return msgpack.packb([version, run, "step", sender, [step, message]])

    def keyless_client_is_counted():
        """A client with no key may hang up before its greeting arrives, and is then not counted."""
        reason, deadline = "it has no key", time.monotonic() + 5
        with connect(context, target) as client:
            client.send(frame("a1"))
            until(lambda: reason in a2.output or time.monotonic() > deadline)
        return reason in a2.output

    with ExitStack() as stack:
        a2, target = stack.enter_context(Started("node", site / "a2.yaml")), a1["peers"]["a2"]
        a2.wait_for_text("listens on")
        a2.until(keyless_client_is_counted)
        for keys, sender, reason in [
            (zmq.curve_keypair(), "a1", "a key that is none of our peers'"),
            (a1_keys, "a3", "from a1, as it claims to be from 'a3'"),
        ]:
            with connect(context, target, keys) as client:
                client.send(frame(sender))
                a2.wait_for_text(reason)
        bad = [
            b"",
            b"\xc1",
            b"x" * 2 * a1["largest"],
            frame("a1", value=float("nan")),
            frame("a1", step=10**9),
        ]
        bad += [frame("a1", run="another"), frame("a1", version=2)]
        client = connect(context, target, a1_keys)
        for content in bad * 30:
            client.send(content)
        a2.wait_for_text("(123 so far)")
        others = [stack.enter_context(Started("node", site / f"{name}.yaml")) for name in ("a1", "a3")]
        others.append(stack.enter_context(Started("plant", site / "plant.yaml")))
        collector = stack.enter_context(Started("collect", site / "collect.yaml", out=tmp_path / "out"))
        assert [process.finish() for process in (collector, a2, *others)] == [0] * 5
        assert a2.output.count("rejected") < 8
    run = hopsight.open_run(tmp_path / "out")
    assert_same_numbers(run, hopsight.simulate("line3"))
    assert run.summary["agents"]["a2"]["rejected"] >= 3 + 7 * 30
    secrets = [path.read_bytes().strip() for path in site.glob("*.key")]
    assert not any(secret in path.read_bytes() for path in run.folder.rglob("*.*") for secret in secrets)


@pytest.mark.parametrize("encryption", [True, False])
def test_a_launched_cluster_speaks_curve_unless_told_not_to(tmp_path, encryption):
    changes = {"network.encryption": encryption, "run.clock": "realtime"}
    with Started("run", "line3", *sets(changes), out=tmp_path / "out") as run:
        for pid in (run.pid("a1"), run.pid("plant"), run.process.pid):
            (listener,) = [c.laddr for c in psutil.Process(pid).net_connections() if c.status == "LISTEN"]
            assert mechanism_of(listener) == (b"CURVE" if encryption else b"NULL")


def mechanism_of(address):
    """From the greeting of ZeroMQ's own protocol."""
    with create_connection(address, timeout=10) as connection:
        connection.sendall(b"\xff" + bytes(8) + b"\x7f\x03")
        return connection.makefile("rb").read(32)[12:].rstrip(b"\0")
