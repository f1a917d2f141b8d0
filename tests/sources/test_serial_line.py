import os
import socket
from contextlib import closing

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal
from rigs import PortServer

from hopsight import Refused
from hopsight.sources.base import SourceSpec
from hopsight.sources.live.line_framing import LineFraming
from hopsight.sources.samples import Bad, SampleLayout
from hopsight.util.patience import Unavailable


def read(*parts):
    """A number among the parts is a pause of so many seconds."""
    lines, now, found = LineFraming(SampleLayout(2, False), timeout=1.0), 0.0, []
    for part in parts:
        if part == "start":
            lines.outdate()
        elif isinstance(part, bytes):
            found += lines.feed(part, now)
        else:
            lines.silent(now := now + part)
    return [item.kind if isinstance(item, Bad) else item.tolist() for item in found]


LINES = {
    "any ending": ([b"1,2\n3,4\r\n\n 5 , +6e0 \r"], [[1, 2], [3, 4], [5, 6]]),
    "in pieces": ([b"1.", 0.01, b"5,2", 0.01, b"5\n"], [[1.5, 25]]),
    "slow, and only whole makes sense": ([b"1.5,", 2, b"25\n"], [[1.5, 25]]),
    "cut, and only the rest makes sense": ([b"1.5,2", 0.5, b"3,4\n"], ["partial", [3, 4]]),
    "cut in the first number": ([b"1", 0.5, b"3,4\n5,6\n"], ["partial", [5, 6]]),
    "cut with no pause": ([b"1.5,23,4\n"], ["size"]),
    "cut, then a banner's newline": ([b"1.5,2", 2, b"\r\nboot\n3,4\n"], ["partial", "text", [3, 4]]),
    "begun before the start": ([b"1", "start", b"3,4\n5,6\n"], [[5, 6]]),
    "a prompt before the start": ([b"ready> ", "start", b"3,4\n"], ["partial", [3, 4]]),
    "not numbers": ([b"1_0,2\nx,y\n1;2\n\xfe\x80\n"], ["text", "text", "text", "noise"]),
    "a comma after every value": ([b"1,2,\n1,2,3,\n"], [[1, 2], "size"]),
    "tabs or spaces": ([b"1\t-2\n3 4e0\nRig 2\n"], [[1, -2], [3, 4], "text"]),
    "no ending": ([b"1" * 500, b"1" * 500, b",2\n3,4\n"], ["endless", [3, 4]]),
}


@pytest.mark.parametrize(("parts", "expected"), LINES.values(), ids=LINES)
def test_lines(parts, expected):
    assert read(*parts) == expected


def test_an_empty_cell_is_a_gap():
    assert_array_equal(read(b",2\n1,\n"), [[nan, 2], [1, nan]])


def test_a_line_cut_by_a_restart_does_not_merge_with_the_next(connect):
    rig, bench = connect("serial", {"timeout": 0.6})
    rig.write(b"1,2\n7")
    bench.step()
    bench.until_said("gone quiet")
    rig.write(b"3,4\n5,6\n")
    assert_array_equal(bench.readings(2), [[nan, nan], [5, 6]])
    assert bench.said("a partial line, '7'")


def test_a_port_that_is_opened_in_the_middle_of_a_line_skips_it(connect, monkeypatch):
    import serial

    monkeypatch.setattr(serial.Serial, "in_waiting", 1)
    rig, bench = connect("serial")
    rig.write(b"25,2\n1.25,3\n")
    assert_array_equal(bench.readings(1), [[1.25, 3]])


def test_an_unplugged_rig_is_reported_and_taken_up_again(connect):
    rig, bench = connect("serial", inputs=1)
    rig.write(b"1,2\n7")
    bench.step()
    rig.close()
    assert np.isnan(bench.step().readings).all()
    assert not bench.source.wait(0.25)
    rig.plug()
    bench.until_said("plugged in again")
    rig.send(3, 4)
    assert_array_equal(bench.step(5).readings, [[3], [4]])
    assert rig.reply() == [5]
    assert len(bench.said("was unplugged")) == len(bench.said("is back")) == 1


def test_while_it_is_unplugged_the_rig_holds_its_last_input(connect):
    rig, bench = connect("serial", inputs=1, realtime=True)
    rig.send(1, 2)
    bench.step(5)
    rig.close()
    assert [bench.step(u).applied for u in (6, 7)] == [5, 5]
    bench.close()
    assert bench.said("safe input could not be sent")


def test_a_rig_that_does_not_read_blocks_nothing_and_gets_whole_lines(connect):
    rig, bench = connect("serial", inputs=50)
    sent = []
    for k in range(300):
        rig.send(0, 0)
        applied = bench.step(k + 1 / 64).applied
        if applied is None:
            sent.append(k + 1 / 64)
        else:
            assert (applied == sent[-1]).all()
    assert len(sent) < 300 and len(bench.said("does not take its inputs")) == 1
    assert [rig.reply() for _ in sent] == [[u] * 50 for u in sent]


def test_the_safe_input_gets_past_inputs_that_were_never_read(connect):
    rig, bench = connect("serial", inputs=50)
    for _ in range(300):
        rig.send(0, 0)
        bench.step(1 / 64)
    bench.close(safe=-1)
    assert b",".join([b"-1.0"] * 50) in iter(rig.line, None)


@pytest.mark.parametrize(
    ("u", "line"),
    [
        (1.5e-7, b"0.00000015"),
        (-np.e, b"-2.71828183"),
        (9.9999999999, b"10.0"),
        (123456789.4, b"123456789"),
        (-1e12, b"-999999999"),
        (1e-30, b"0.0"),
    ],
)
def test_a_reply_has_nine_digits_at_most_and_agents_learn_what_was_sent(connect, u, line):
    rig, bench = connect("serial", inputs=1)
    rig.send(0, 0)
    applied = bench.step(u).applied
    assert rig.line() == line
    assert (u if applied is None else applied) == float(line)
    assert bool(bench.said("over 9 digits")) == (abs(u) > 1e9)


def test_a_word_spoils_only_its_own_cell(connect):
    rig, bench = connect("serial")
    rig.write(b"ovf,2\r\n3,-ovf,\r\n")
    assert_array_equal(bench.readings(2), [[nan, 2], [3, nan]])
    assert bench.said("a word, such as ovf, in place of reading 1")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # pyserial's own, about its thread
@pytest.mark.parametrize("scheme", ["socket", "rfc2217"])
def test_a_port_on_the_network(bench, scheme):
    with closing(PortServer(scheme)) as server:
        listening = bench(SourceSpec("serial", {"port": server.url}), inputs=1)
        listening.source.start()
        server.connection.sendall(b"1,2\n3,4\n")
        assert [listening.step(u).readings[0] for u in (5, 6)] == [1, 3]
        listening.close(safe=7)
    assert server.received == b"5.0\n6.0\n7.0\n"


def test_a_url_that_cannot_be_opened_is_refused_for_what_it_is(bench):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(Unavailable, match="Check that its server runs"):
            bench(SourceSpec("serial", {"port": f"socket://127.0.0.1:{unused.getsockname()[1]}"}))
    with pytest.raises(Refused, match="Write it as socket://HOST:PORT"):
        bench(SourceSpec("serial", {"port": "tcp://127.0.0.1:1"}))


def test_a_port_that_cannot_be_opened_is_refused(connect, bench, tmp_path):
    with pytest.raises(Refused, match="no such device"):
        bench(SourceSpec("serial", {"port": str(tmp_path / "absent")}))
    (tmp_path / "file").touch()
    with pytest.raises(Refused, match="Check port and baud"):
        bench(SourceSpec("serial", {"port": str(tmp_path / "file")}))
    rig, _ = connect("serial")
    with pytest.raises(Refused, match="another program has it open"):
        bench(SourceSpec("serial", rig.options))


def test_a_port_that_this_user_may_not_open_names_the_group(bench, connect):
    rig, first = connect("serial")
    first.close()
    device = os.ttyname(rig.ends[1])
    os.chmod(device, 0)
    user = os.geteuid()
    os.seteuid(user or 65_534)  # root may open anything
    try:
        with pytest.raises(Refused, match=r"permission denied.*usermod -aG dialout"):
            bench(SourceSpec("serial", {"port": device}))
    finally:
        os.seteuid(user)
