import socket
import struct
import sys
from contextlib import closing

import pytest
from numpy.testing import assert_array_equal
from rigs import UdpRig

from hopsight import Refused
from hopsight.sources.base import SourceSpec
from hopsight.sources.udp import Udp


@pytest.fixture
def other():
    if sys.platform != "linux":
        pytest.skip("needs a second loopback address")
    with closing(UdpRig("127.0.0.2")) as rig:
        yield rig


def test_it_keeps_to_the_first_good_sender(connect, other):
    rig, bench = connect("udp", inputs=1)
    other.address = rig.address
    other.write(b"hello")
    rig.send(1, 2)
    other.send(8, 9)
    rig.send(3, 4)
    assert_array_equal(bench.readings(2), [[1, 2], [3, 4]])
    assert bench.said("ignored a datagram from 127.0.0.2")
    assert rig.reply() == [0] and other.reply(0) is None


def test_it_keeps_to_the_configured_sender(connect, other):
    rig, bench = connect("udp", {"sender": "127.0.0.2"})
    other.address = rig.address
    rig.send(1, 2)
    other.send(8, 9)
    assert_array_equal(bench.readings(1), [[8, 9]])


def test_replies_and_the_safe_input_follow_the_rig_to_a_new_port(connect):
    rig, bench = connect("udp", inputs=1)
    for u in (1, 2):
        rig.send(0, 0)
        bench.step(u)
        assert rig.reply() == [u]
        rig.restart()
    rig.send(0, 0)
    bench.close(safe=-1)
    assert rig.reply() == [-1]


def test_the_safe_input_reaches_a_rig_even_if_the_run_never_started(connect):
    rig, bench = connect("udp", start=False, inputs=1)
    rig.send(0, 0)
    bench.close(safe=-1)
    assert rig.reply() == [-1]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts them")
def test_datagrams_that_the_system_drops_are_reported(connect):
    rig, bench = connect("udp")
    bench.source._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
    with bench.source._lock:  # as if the whole process stood still
        for k in range(200):
            rig.send(k, k)
    kept = 0
    while bench.source.wait(0.05):
        kept += len(bench.readings(1))
    assert bench.said(f"lost {200 - kept} datagrams")


def test_single_precision_is_named(connect):
    rig, bench = connect("udp")
    rig.write(struct.pack("<2f", 1, 2))
    bench.until_said("float32")


def test_a_port_is_refused_while_it_is_taken(connect):
    rig, bench = connect("udp")
    same = {"listen": f"127.0.0.1:{rig.address[1]}"}
    with pytest.raises(Refused, match=f"{same['listen']}.*another port"):
        connect("udp", same)
    bench.close()
    assert same["listen"] in connect("udp", same)[1].source.describe()


@pytest.mark.parametrize("listen", ["5005", ":5005", "localhost", "a:b", "a:70000", "udp://a:1", "::1:5"])
def test_a_malformed_address_is_refused_early(listen):
    with pytest.raises(Refused, match="HOST:PORT"):
        Udp.validate(SourceSpec("udp", {"listen": listen}), 1, 0, 1)


def test_a_sender_is_an_address_with_no_port():
    Udp.validate(SourceSpec("udp", {"listen": "[::1]:5005", "sender": "::1"}), 1, 0, 1)
    with pytest.raises(Refused, match="no port"):
        Udp.validate(SourceSpec("udp", {"listen": "127.0.0.1:5005", "sender": "127.0.0.1:7"}), 1, 0, 1)
