import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from hopsight import Refused
from hopsight.sources.base import SourceSpec
from hopsight.sources.line_framing import Lines
from hopsight.sources.samples import Bad, Layout


def read(*parts):
    """A number among the parts is a pause of so many seconds."""
    lines, now, found = Lines(Layout(2, False), timeout=1.0), 0.0, []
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
    "not numbers": ([b"1_0,2\novf,2\n1;2\n\xfe\x80\n"], ["text", "text", "text", "noise"]),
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
        applied = bench.step(k + 1 / 3).applied
        if applied is None:
            sent.append(k + 1 / 3)
        else:
            assert (applied == sent[-1]).all()
    assert len(sent) < 300 and len(bench.said("does not take its inputs")) == 1
    assert [rig.reply() for _ in sent] == [[u] * 50 for u in sent]


def test_the_safe_input_gets_past_inputs_that_were_never_read(connect):
    rig, bench = connect("serial", inputs=50)
    for _ in range(300):
        rig.send(0, 0)
        bench.step(1 / 3)
    bench.close(safe=-1)
    assert b",".join([b"-1.0"] * 50) in iter(rig.line, None)


def test_replies_have_no_exponent(connect):
    rig, bench = connect("serial", inputs=1)
    rig.send(0, 0)
    bench.step(1.5e-7)
    assert rig.line() == b"0.00000015"


def test_a_port_that_cannot_be_opened_is_refused(connect, bench, tmp_path):
    with pytest.raises(Refused, match="no such device"):
        bench(SourceSpec("serial", {"port": str(tmp_path / "absent")}))
    (tmp_path / "file").touch()
    with pytest.raises(Refused, match="Check port and baud"):
        bench(SourceSpec("serial", {"port": str(tmp_path / "file")}))
    rig, _ = connect("serial")
    with pytest.raises(Refused, match="another program has it open"):
        bench(SourceSpec("serial", rig.options))
