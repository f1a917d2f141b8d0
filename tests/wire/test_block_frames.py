"""Block frames: what they carry, what they cost, and whatever else may come in their place."""

import re
import struct

import msgpack
import numpy as np
import pytest
from cluster import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

from hopsight.models.blocks import Block, BlockContents, Entry
from hopsight.models.readings import Readings
from hopsight.network.messages import LinkStateUpdate, Message, Relay
from hopsight.wire.codec import Codec
from hopsight.wire.config import Peer, WireConfig
from hopsight.wire.messages import Step
from hopsight.wire.transport import Transport

RUN = "5f3a9c0e71b2"
OURS = Codec(RUN, "a2", 2)


def block(step, *readings):
    """Each reading is its source, its age and its numbers."""
    contents = BlockContents(Entry(source, age, len(values)) for source, age, values in readings)
    return Block(step, contents, np.concatenate([[], *(values for *_, values in readings)]).tobytes())


SPARSE = np.where(np.arange(40) % 19 == 3, 1.5, np.nan)
USUAL = block(7, ("a2", 0, [-0.25]), ("a3", 1, [1.0, np.nan]))
FRAMES = [
    OURS.blocks.encode_step(7, Message(7, 6, USUAL, b"", None)),
    OURS.blocks.encode_step(9, Message(7, 6, block(7, ("a4", 2, SPARSE)), bytes(8), None)),
    OURS.blocks.encode_step(7, Message(7, -1, USUAL, b"", LinkStateUpdate({"a2": (3, {"a1": 2})}, ("a1",)))),
    OURS.blocks.encode_step(8, None),
    OURS.blocks.encode_relay(Relay(7, 2, True, USUAL)),
    OURS.blocks.encode_relay(Relay(8, 1, False, USUAL, ("a4",))),
]


def received(frame):
    """The message, or None if the frame was counted as rejected. An agent's window takes any that passes."""
    config = WireConfig("a1", RUN, "", {"a2": Peer("")}, largest=10_000)
    transport = Transport(config, 2, lambda notice: None)
    _, message = transport.unpack("", frame)
    assert transport.rejected == (message is None)
    carrier = message.message if isinstance(message, Step) else message
    if isinstance(carrier, Message | Relay):
        window = Readings("a1", 0)
        window.arrange({"a1": 1, "a2": 1, "a3": 2, "a4": 40}, 5, 5)
        for step in range(9):
            window.begin(step, b"")
        window.put(carrier.readings)
        assert not (np.abs(window.values) > 1e150).any()
    return message


def test_the_example_of_the_doc_is_what_is_written():
    digits = re.search(r"^    (c100[0-9a-f \n]+)", (ROOT / "docs/protocol.md").read_text(), re.MULTILINE)[1]
    label = msgpack.packb([RUN, "a2", [["a2", 0, 1], ["a3", 1, 2]]])
    by_hand = struct.pack("<BBqiqIIII", 0xC1, 0, 7, 0, 6, len(label), 24, 0, 0) + label + USUAL.numbers
    assert bytes.fromhex(digits) == by_hand == FRAMES[0]


@pytest.mark.parametrize("frame", FRAMES, ids=range(len(FRAMES)))
def test_both_forms_of_a_frame_carry_the_same(frame):
    message = received(frame)
    if isinstance(message, Step):
        assert OURS.blocks.encode_step(*message) == frame
        assert OURS.blocks.encode_step(*received(OURS.encode_step(*message))) == frame
    else:
        assert OURS.blocks.encode_relay(message) == frame
        assert OURS.encode_relay(received(OURS.encode_relay(message))) == OURS.encode_relay(message)


def test_absent_outputs_cost_a_bit_each():
    def size(values):
        return len(OURS.blocks.encode_step(7, Message(7, 6, block(7, ("a4", 0, values)), b"", None)))

    assert size(SPARSE) == size([1.5, 1.5]) + 40 // 8


@given(st.lists(st.tuples(st.integers(1, 20), st.floats(0, 1)), max_size=20), st.integers(0, 99))
def test_the_size_that_simulate_counts_is_that_of_the_frame(sensors, seed):
    random = np.random.default_rng(seed)
    readings = [
        (f"a{age}", 9 * age, np.where(random.random(size) < gaps, np.nan, 1.0))
        for age, (size, gaps) in enumerate(sensors)
    ]
    present = np.array([[np.isfinite(values).sum() for *_, values in readings]], int)
    sent = block(500, *(reading for reading, count in zip(readings, present[0], strict=True) if count))
    counted = OURS.blocks.step_sizes(list(block(500, *readings).contents.entries), present)
    assert counted.tolist() == [len(OURS.blocks.encode_step(500, Message(500, 0, sent, b"", None)))]


@pytest.mark.parametrize("frame", FRAMES, ids=range(len(FRAMES)))
def test_a_frame_that_is_cut_short_anywhere_is_counted_and_dropped(frame):
    assert [size for size in range(len(frame)) if received(frame[:size]) is not None] == []


@settings(max_examples=150)
@given(
    st.sampled_from(FRAMES), st.binary(min_size=1) | st.sampled_from([b"\x80", b"\x91\xa1a", bytes(10_000)])
)
def test_a_frame_that_is_too_long_is_counted_and_dropped(frame, more):
    assert received(frame + more) is None


@settings(max_examples=150)
@given(st.binary(max_size=200))
def test_a_random_frame_is_counted_and_dropped(data):
    assert received(b"\xc1" + data) is None


@settings(max_examples=400)
@given(st.sampled_from(FRAMES), st.integers(0, 10**6), st.binary(min_size=1, max_size=8))
def test_a_damaged_frame_is_dropped_or_does_no_harm(frame, place, damage):
    place %= len(frame)
    received(frame[:place] + damage + frame[place + len(damage) :])


@pytest.mark.parametrize(
    "readings",
    [[("a2", 0, [np.inf])], [("a2", 0, [1e300])], [("a2", 8, [1])], [("a2", -1, [1])], [("a2", 0, [1])] * 2],
    ids=str,
)
def test_readings_that_cannot_be_are_dropped(readings):
    assert received(OURS.blocks.encode_step(7, Message(7, 6, block(7, *readings), b"", None))) is None
