import socket
import struct
import sys
import time
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from rigs import UdpRig

from hopsight import Refused
from hopsight.sources.base import SourceSpec
from hopsight.sources.live.datagrams import Datagrams
from hopsight.sources.live.udp import Udp
from hopsight.sources.live.udp_senders import PortHolder
from hopsight.sources.samples import Bad, SampleLayout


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


def test_a_second_rig_at_the_same_address_waits_until_the_first_is_quiet(connect):
    rig, bench = connect("udp", {"timeout": 0.5}, inputs=1)
    with closing(UdpRig()) as second:
        second.address = rig.address
        rig.send(0, 0)
        for k in (1, 2, 3):
            rig.send(k, k)
            second.send(8, 9)
        assert_array_equal(bench.readings(4)[:, 0], [0, 1, 2, 3])
        assert not bench.source.wait(0.05) and second.reply(0) is None
        assert bench.said(f"ignored a datagram from 127.0.0.1:{second.socket.getsockname()[1]}")
        time.sleep(0.5)
        second.send(8, 9)
        assert_array_equal(bench.readings(1), [[8, 9]])
        assert second.reply() == [0]


def test_a_rig_that_draws_a_new_port_for_each_datagram_loses_none():
    holder = PortHolder(timeout=3)
    ports = np.random.default_rng(0).integers(32_768, 61_000, 50_000).tolist()
    assert any(port in ports[k - 15 : k] for k, port in enumerate(ports))
    assert all(holder.admits(port, now) for now, port in enumerate(ports))


@pytest.mark.skipif(sys.platform != "linux", reason="needs a second loopback address")
@pytest.mark.parametrize("everywhere", ["0.0.0.0", "[::]"])
def test_the_reply_leaves_from_the_address_that_the_rig_wrote_to(bench, everywhere):
    try:
        listening = bench(SourceSpec("udp", {"listen": f"{everywhere}:0"}), inputs=1)
    except Refused:
        pytest.skip("this machine has no IPv6")
    listening.source.start()
    with closing(UdpRig()) as rig:
        rig.address = ("127.0.0.5", int(listening.source.describe().rpartition(":")[2]))
        rig.socket.connect(rig.address)  # so it hears no other address
        rig.send(1, 2)
        listening.step(7)
        assert rig.reply(2) == [7]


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
    bench.until_said("set number_type: float32")
    rig.write(b"33#@33#@")  # 2.55 twice, whose bytes happen to be letters
    assert not bench.source.wait(0.1)
    assert "set number_type: float32" in str(bench.source.waited_in_vain(5))


@pytest.mark.parametrize(("order", "mark"), [("little", "<"), ("big", ">")])
@pytest.mark.parametrize(("number_type", "letter"), [("float64", "d"), ("float32", "f")])
def test_samples_and_replies_in_each_format(connect, order, mark, number_type, letter):
    options = {"byte_order": order, "number_type": number_type, "counter": True}
    rig, bench = connect("udp", options, inputs=1)
    rig.write(struct.pack(f"{mark}3{letter}", 0, 2.5, np.nan))
    sample = bench.step(0.1)
    (got,) = struct.unpack(mark + letter, rig.socket.recv(100))
    assert_array_equal(sample.readings, [[2.5], [np.nan]])
    assert got == pytest.approx(0.1) and got == (0.1 if sample.applied is None else sample.applied)


@pytest.mark.parametrize("number_type", ["float64", "float32"])
@pytest.mark.parametrize(("order", "right", "wrong"), [("little", "<", ">"), ("big", ">", "<")])
def test_the_other_byte_order_is_noticed_and_the_right_one_is_not_doubted(number_type, order, right, wrong):
    def faults(values, mark):
        datagrams = Datagrams(SampleLayout(1, False), {"byte_order": order, "number_type": number_type})
        read = [
            datagrams.read(value.astype(np.dtype(number_type).newbyteorder(mark)).tobytes())
            for value in values
        ]
        return [isinstance(sample, Bad) and sample.cause for sample in read]

    draw = np.random.default_rng(0)
    assert "set byte_order" in faults(np.array([[2.5]]), wrong)[0]
    for size in (1e-6, 1e-3, 1, 300, 5e6):
        for _ in range(10):
            values = size * (1 + 0.1 * draw.standard_normal((30, 1)))
            assert not any(faults(values, right))
            assert all(faults(values, wrong)[15:])
    assert not any(faults(0.5 ** np.arange(1000.0)[:, None], right))  # a plant that comes to rest


def test_inputs_go_to_the_reply_port_and_so_does_the_safe_input(connect):
    with closing(UdpRig()) as listener:
        port = listener.socket.getsockname()[1]
        rig, bench = connect("udp", {"reply": f"127.0.0.1:{port}"}, inputs=1)
        rig.send(0, 0)
        bench.step(3)
        bench.close(safe=-1)
        assert [listener.reply(), listener.reply(), rig.reply(0)] == [[3], [-1], None]


@pytest.mark.parametrize(
    ("reply", "inputs", "words"),
    [
        ("5006", 1, "HOST:PORT"),
        ("localhost:5005", 1, "no rig can listen"),
        ("127.0.0.1:5006", 0, "none to send"),
    ],
)
def test_a_reply_that_cannot_work_is_refused_early(reply, inputs, words):
    with pytest.raises(Refused, match=words):
        Udp.validate(SourceSpec("udp", {"listen": "127.0.0.1:5005", "reply": reply}), 1, inputs, 1)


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
