"""The codec against docs/protocol.md, and against whatever else may come."""

import contextlib
import dataclasses
import json
import re
import struct

import msgpack
import numpy as np
import pytest
from cluster import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

from hopsight.models.blocks import NO_READINGS, Block, BlockContents, Entry
from hopsight.network.messages import LinkStateUpdate, Message, Relay
from hopsight.network.view import AgentInfo
from hopsight.util.serialization import keys_of
from hopsight.wire.codec import BadMessage, Codec
from hopsight.wire.messages import KINDS, Step

RUN = "5f3a9c0e71b2"
DOC = (ROOT / "docs/protocol.md").read_text()
EXAMPLES = re.findall(r"^\| `(\[1, .*)` \| `([0-9a-f ]+)` \|$", DOC, re.MULTILINE)


def numbers(*values):
    return struct.pack(f"<{len(values)}d", *values)


def decode(frame):
    return Codec(RUN, "me", 2).decode(frame)


def encode(sender, message):
    codec = Codec(RUN, sender, 2)
    if isinstance(message, Relay):
        return codec.encode_relay(message)
    return codec.encode_step(*message) if isinstance(message, Step) else codec.encode(message)


def with_update():
    info = AgentInfo("a2", np.eye(2), np.eye(2), ("a1",), ("a1",))
    update = LinkStateUpdate({"a2": (3, {"a1": 2})}, ("a1",), True, (info,), np.ones((2, 1)), np.eye(2))
    return Codec(RUN, "a2", 2).encode_step(
        7, Message(7, 6, Block(7, BlockContents([Entry("a2", 0, 2)]), numbers(1, np.nan)), numbers(3), update)
    )


@pytest.mark.parametrize(("text", "digits"), EXAMPLES, ids=range(len(EXAMPLES)))
def test_the_examples_of_the_doc_are_what_the_codec_reads_and_writes(text, digits):
    frame = bytes.fromhex(digits)
    marked = re.sub(r"<(.*?)>", r'{"numbers": [\1]}', text)
    meant = json.loads(marked, object_hook=lambda map: numbers(*map["numbers"]) if "numbers" in map else map)
    assert msgpack.unpackb(frame) == meant
    sender, message = decode(frame)
    assert encode(sender, message) == frame


def test_the_doc_has_every_field_of_every_kind():
    assert len(EXAMPLES) == 7
    for kind, message in KINDS.items():
        fields = re.search(rf"^\| `{kind}` \| [^|]*→[^|]* \| (.*) \|$", DOC, re.MULTILINE)[1]
        for field in dataclasses.fields(message):
            optional = not (field.default is field.default_factory is dataclasses.MISSING)
            assert f"`{keys_of(message).by_field[field.name].name}{' = ' if optional else '`'}" in fields


def test_an_update_survives_the_wire():
    update = decode(with_update())[1].message.update
    assert (update.links, update.wants, update.joining) == ({"a2": (3, {"a1": 2})}, ("a1",), True)
    np.testing.assert_array_equal(update.infos[0].C, np.eye(2))


def test_a_repeated_update_is_read_once_and_still_checked_against_its_step():
    codec = Codec(RUN, "me", 2)

    def read(step, delay):
        message = Message(step, 0, NO_READINGS, b"", LinkStateUpdate({"a2": (5, {"a1": delay})}))
        return codec.decode(Codec(RUN, "a2", 2).encode_step(step, message))[1].message.update

    first = read(7, 2)
    assert read(8, 3).links == {"a2": (5, {"a1": 3})}
    assert read(9, 2) is first and first.links == {"a2": (5, {"a1": 2})}
    with pytest.raises(BadMessage, match="out of range"):
        read(4, 2)
    with pytest.raises(BadMessage, match="malformed"):
        read(9, 2.0)


def step(message):
    return [1, RUN, "step", "a2", [7, message]]


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        ([2, RUN, "hello", "a2", {"life": "x"}], "protocol version 2"),
        ([1, "other", "hello", "a2", {"life": "x"}], "another run"),
        ([1, RUN, "greet", "a2", {}], "unknown"),
        ([1, RUN, "hello", "a2", {}], "lacks life"),
        ([1, RUN, "credit", "a2", {"step": -1}], "out of range"),
        ([1, RUN, "ticks", "a2", {"step": 1, "count": 1, "data": b"", "time": float("nan")}], "out of range"),
        ([1, RUN, "feedback", "a2", {"step": 1, "estimate": numbers(1, float("inf"))}], "not finite"),
        ([1, RUN, "feedback", "a2", {"step": 1, "estimate": numbers(1)}], "shape"),
        ([1, RUN, "relay", "a2", [7, 0, True, [], []]], "phase"),
        ([1, RUN, "relay", "a2", [7, 1, True, [], [3]]], "wrong type"),
        ([1, RUN, "relay", "a2", [7, 1, True, [["a2", 8, numbers(1), []]], []]], "future"),
        (step([8, 6, [], b"", None]), "contradict"),
        (step([7, 6, [["a2", 8, numbers(1), []]], b"", None]), "future"),
        (step([7, 6, [["a2", 7, numbers(float("nan")), []]], b"", None]), "not finite"),
        (step([7, 6, [["a2", 7, numbers(1e300), []]], b"", None]), "not finite"),
        (step([7, 6, [["a2", 7, numbers(1, 2), [2]]], b"", None]), "gaps"),
        (step([7, 6, [["a2", 7, "12345678", []]], b"", None]), "malformed"),
        (step([7, 6, [], numbers(*[1] * 200, float("nan")), None]), "not finite"),
        (step([7, 6, [], b"123", None]), "malformed"),
        (step([7, 6, [], b"", {"links": {"a3": [99, {}]}}]), "out of range"),
    ],
)
def test_a_bad_message_is_refused_with_its_reason(frame, reason):
    with pytest.raises(BadMessage, match=reason):
        decode(msgpack.packb(frame))


FRAMES = [bytes.fromhex(digits) for _, digits in EXAMPLES] + [with_update()]
LEAVES = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary()
VALUES = st.recursive(LEAVES, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=6)


def survives(frame):
    """Any other exception fails the test. What is let through must be fit to send on."""
    with contextlib.suppress(BadMessage):
        assert type(msgpack.unpackb(encode(*decode(frame)))[3]) is str


@given(st.binary())
def test_any_bytes(frame):
    survives(frame)


@settings(max_examples=600)
@given(st.sampled_from(FRAMES), st.integers(0, 10**6), st.binary(max_size=4), st.integers(0, 4))
def test_a_damaged_frame(frame, place, inserted, removed):
    place %= len(frame)
    survives(frame[:place] + inserted + frame[place + removed :])


@settings(max_examples=600)
@given(
    st.sampled_from(FRAMES), st.lists(st.integers(0, 50), min_size=8, max_size=8), st.integers(0, 8), VALUES
)
def test_any_value_in_any_field(frame, path, depth, value):
    content = holder = msgpack.unpackb(frame)
    key = 4
    for choice in path[:depth]:
        if isinstance(inner := holder[key], list | dict) and inner:
            holder, key = (
                inner,
                (list(inner) if isinstance(inner, dict) else range(len(inner)))[choice % len(inner)],
            )
    holder[key] = value
    survives(msgpack.packb(content))
