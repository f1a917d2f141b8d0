"""Messages to and from bytes. A frame is the MessagePack array [version, run, kind, sender, body],
or between neighbours that both know it, a block frame.

Whatever bytes come in, `decode` returns a message that is safe to use or raises `BadMessage`.
"""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import msgpack
import numpy as np

from ..health.notice import Notice
from ..models.blocks import Block, BlockContents, Entry
from ..network.messages import Message, Relay
from ..util.memo import Memo
from ..util.serialization import from_plain, to_plain
from .block_frames import MARK, BlockFrames
from .checks import BadMessage, MessageChecks, is_modest, require_finite, require_matrix
from .messages import KIND_OF, KINDS, LAST_STEP, Feedback, SetUp, Step, Ticks

VERSION = 1
RUN_ID_LENGTH = 12
_LONGEST_FIELDS = 2**18  # of a notice, as JSON
_MARK = bytes([MARK])


class Codec:
    """Writes one process's frames, and reads those of its peers."""

    def __init__(self, run: str, name: str, states: int) -> None:
        self._run = run
        self._name = name
        self._states = states
        self._pack = msgpack.Packer().pack
        self._checks = MessageChecks(states)
        self._contents: Memo[tuple[tuple[str, int, int], ...], BlockContents] = Memo()
        self.blocks = BlockFrames(run, name, self._checks)

    def encode(self, message: object) -> bytes:
        return self._pack((VERSION, self._run, KIND_OF[type(message)], self._name, to_plain(message)))

    def encode_ticks(self, step: int, count: int, data: bytes, time: float) -> bytes:
        """As `encode` of such Ticks, in a fraction of the time."""
        body = {"step": step, "count": count, "data": data, "time": time}
        return self._pack((VERSION, self._run, "ticks", self._name, body))

    def encode_step(self, step: int, message: Message | None) -> bytes:
        body = None
        if message is not None:
            sent, heard, block, values, update = message
            if update is not None and update.infos:  # the receiver may be of an earlier release
                update = replace(update, issued={}, model={})
            body = sent, heard, _listed(block), values, to_plain(update)
        return self._pack((VERSION, self._run, "step", self._name, (step, body)))

    def encode_relay(self, frame: Relay) -> bytes:
        body = frame.step, frame.phase, frame.last, _listed(frame.readings), frame.absent
        return self._pack((VERSION, self._run, "relay", self._name, body))

    def decode(self, frame: bytes) -> tuple[str, Any]:
        """The sender that the frame claims, and its message."""
        try:
            if frame.startswith(_MARK):
                return self.blocks.decode(frame)
            version, run, kind, sender, body = msgpack.unpackb(frame, use_list=False)
            if version != VERSION:
                raise BadMessage(f"it is of protocol version {version!r:.20}, and this is {VERSION}")
            if run != self._run:
                raise BadMessage("it belongs to another run")
            if type(sender) is not str:
                raise BadMessage("its sender is not text")
            if kind == "ticks" and (ticks := _plain_ticks(body)) is not None:
                return sender, ticks
            if kind == "step":
                return sender, self._step(*body)
            return sender, self._relay(*body) if kind == "relay" else self._control(kind, body)
        except (ValueError, TypeError, OverflowError, RecursionError, msgpack.UnpackException) as error:
            raise BadMessage(f"it is malformed ({str(error)[:120]!r})") from None

    def _step(self, step: Any, body: Any) -> Step:
        if type(step) is not int or not 0 <= step < LAST_STEP:
            raise BadMessage("its step is not a whole number in range")
        if body is None:
            return Step(step, None)
        sent, heard, readings, values, update = body
        if type(sent) is not int or type(heard) is not int or not -1 <= heard <= sent <= step or sent < 0:
            raise BadMessage("its step numbers contradict each other")
        if type(values) is not bytes:
            raise BadMessage("its values are of the wrong type")
        require_finite(values)
        checked = self._block(readings, sent)
        update = None if update is None else self._checks.update(update, sent)
        return Step(step, Message(sent, heard, checked, values, update))

    def _relay(self, step: Any, phase: Any, last: Any, readings: Any, absent: Any) -> Relay:
        if (
            type(step) is not int
            or type(phase) is not int
            or not (0 <= step < LAST_STEP and 0 < phase < 2**31)
        ):
            raise BadMessage("its step or its phase is not a whole number in range")
        if (
            type(last) is not bool
            or type(absent) is not tuple
            or any(type(name) is not str for name in absent)
        ):
            raise BadMessage("its mark or its absent sources are of the wrong type")
        return Relay(step, phase, last, self._block(readings, step), absent)

    def _block(self, readings: Any, newest: int) -> Block:
        """From a list of readings. Of one that is there twice, the first counts."""
        if type(readings) is not tuple:
            raise BadMessage("its readings are of the wrong type")
        parts: dict[tuple[str, int], bytes] = {}
        for source, taken, data, gaps in readings:
            if type(source) is not str or type(taken) is not int or not 0 <= taken <= newest:
                raise BadMessage("a reading has no source, or is from the future")
            if not data or len(data) % 8 or (gaps != () and not _are_gaps(gaps, len(data) // 8)):
                raise BadMessage("a reading's values or gaps do not fit")
            require_finite(b"" + data)
            if gaps:
                values = np.frombuffer(data).copy()
                values[list(gaps)] = np.nan
                data = values.tobytes()
            parts.setdefault((source, newest - taken), data)
        entries = tuple([(source, age, len(data) // 8) for (source, age), data in parts.items()])
        contents = self._contents.get(entries)
        if contents is None:
            contents = self._contents.keep(entries, BlockContents(map(Entry._make, entries)), len(entries))
        return Block(newest, contents, b"".join(parts.values()))

    def _control(self, kind: Any, body: Any) -> Any:
        if kind not in KINDS:
            raise BadMessage(f"its kind {kind!r:.20} is unknown")
        message: Any = from_plain(KINDS[kind], body)
        for name in ("step", "steps", "round", "count", "time"):
            if not 0 <= (getattr(message, name, 0) or 0) < LAST_STEP:
                raise BadMessage(f"its {name} is out of range")
        if isinstance(message, SetUp):
            for info in message.said.infos:
                self._checks.check_info(info)
            for array in message.said.design.values():
                require_finite(array.tobytes())
        elif isinstance(message, Notice):
            if len(message.kind) + len(json.dumps(message.fields, allow_nan=False)) > _LONGEST_FIELDS:
                raise BadMessage("its kind and fields are too long")
        elif isinstance(message, Feedback) and message.estimate is not None:
            require_matrix(np.frombuffer(message.estimate), (self._states,))
        return message


def _plain_ticks(body: Any) -> Ticks | None:
    """In real time they come in every step. None leaves them to the checks that all other messages get."""
    match body:
        case {"step": int(step), "count": int(count), "data": bytes(data), "time": float(time)} if (
            len(body) == 4
        ):
            if 0 <= min(step, count) <= max(step, count) < LAST_STEP and 0 <= time < LAST_STEP:
                return Ticks(step, count, data, time)
    return None


def _listed(block: Block) -> list[tuple[str, int, bytes, list[int]]]:
    """As earlier releases have readings: each by itself, with 0 for a gap."""
    readings = []
    for (source, age, size), data in zip(block.contents.entries, block.parts(), strict=True):
        gaps = []
        if not is_modest(data):
            values = np.frombuffer(data)
            gaps = np.flatnonzero(np.isnan(values)).tolist()
            data = np.nan_to_num(values).tobytes()
        if len(gaps) < size:
            readings.append((source, block.step - age, data, gaps))
    return readings


def _are_gaps(gaps: Any, size: int) -> bool:
    if type(gaps) is not tuple or not all(type(row) is int and 0 <= row < size for row in gaps):
        return False
    return len(set(gaps)) == len(gaps) < size
