"""Messages to and from bytes. A frame is the MessagePack array [version, run, kind, sender, body].

Whatever bytes come in, `decode` returns a message that is safe to use or raises `BadMessage`.
"""

from __future__ import annotations

import json
from collections import deque
from dataclasses import astuple
from functools import partial
from typing import Any

import msgpack
import numpy as np

from ..health.notice import Notice
from ..models.readings import Reading
from ..network.messages import LinkStateUpdate, Message, Relay
from ..network.view import DOWN, AgentInfo
from ..util.arrays import LARGEST_VALUE, Array
from ..util.serialization import from_plain, to_plain
from .messages import KIND_OF, KINDS, Feedback, SetUp, Step

VERSION = 1
RUN_ID_LENGTH = 12
_RECENT_UPDATES = 8
_LONGEST_FIELDS = 2**18  # of a notice, as JSON
_LAST_STEP = 2**53
# An agent stops itself at LARGEST_VALUE, so what it sends on the way there must still pass.
_LARGEST_ON_WIRE = LARGEST_VALUE * 1e50
_MODEST_TOP_BYTES = bytes([*range(0x5E), *range(0x80, 0xDE)])  # of the numbers within ±2⁴⁸¹
_as_reading = partial(tuple.__new__, Reading)  # Reading._make, without its time in Python


class BadMessage(Exception):
    """A peer's fault, never ours."""


class Codec:
    """Writes one process's frames, and reads those of its peers."""

    def __init__(self, run: str, name: str, states: int) -> None:
        self._run = run
        self._name = name
        self._states = states
        self._pack = msgpack.Packer().pack
        # An update is repeated until it is heard, and reading it anew would slow a late node further.
        self._recent_updates: deque[tuple[bytes, LinkStateUpdate]] = deque(maxlen=_RECENT_UPDATES)

    def of(self, sender: str) -> Codec:
        """One that writes what that process would."""
        return Codec(self._run, sender, self._states)

    def encode(self, message: object) -> bytes:
        return self._pack((VERSION, self._run, KIND_OF[type(message)], self._name, to_plain(message)))

    def encode_step(self, step: int, message: Message | None) -> bytes:
        body: Any = message
        if message is not None and (update := message.update) is not None:
            body = message.step, message.heard, message.readings, message.values, to_plain(update)
        return self._pack((VERSION, self._run, "step", self._name, (step, body)))

    def encode_relay(self, frame: Relay) -> bytes:
        return self._pack((VERSION, self._run, "relay", self._name, frame))

    def decode(self, frame: bytes) -> tuple[str, Any]:
        """The sender that the frame claims, and its message."""
        try:
            version, run, kind, sender, body = msgpack.unpackb(frame, use_list=False)
            if version != VERSION:
                raise BadMessage(f"it is of protocol version {version!r:.20}, and this is {VERSION}")
            if run != self._run:
                raise BadMessage("it belongs to another run")
            if type(sender) is not str:
                raise BadMessage("its sender is not text")
            if kind == "step":
                return sender, self._step(*body)
            return sender, _relay(*body) if kind == "relay" else self._control(kind, body)
        except (ValueError, TypeError, OverflowError, RecursionError, msgpack.UnpackException) as error:
            raise BadMessage(f"it is malformed ({str(error)[:120]!r})") from None

    def _step(self, step: Any, body: Any) -> Step:
        if type(step) is not int or not 0 <= step < _LAST_STEP:
            raise BadMessage("its step is not a whole number in range")
        if body is None:
            return Step(step, None)
        sent, heard, readings, values, update = body
        if type(sent) is not int or type(heard) is not int or not -1 <= heard <= sent <= step or sent < 0:
            raise BadMessage("its step numbers contradict each other")
        if type(values) is not bytes:
            raise BadMessage("its values are of the wrong type")
        checked = _readings(readings, sent, values)
        update = None if update is None else self._update(update, sent)
        return Step(step, Message(sent, heard, checked, values, update))

    def _update(self, body: Any, sent: int) -> LinkStateUpdate:
        update = self._built_update(body)
        n = self._states
        for reported, delays in update.links.values():
            if not 0 <= reported <= sent or not all(0 < delay <= DOWN for delay in delays.values()):
                raise BadMessage("a report on links is out of range")
        for info in update.infos:
            self._check_info(info)
        for array, shape in ((update.estimate, (n, 1)), (update.root, (n, n))):
            if array is not None:
                _require_matrix(array, shape)
        return update

    def _built_update(self, body: Any) -> LinkStateUpdate:
        packed = self._pack(body)  # as values, a malformed 2.0 would equal a known 2
        for known, update in self._recent_updates:
            if known == packed:
                return update
        update = from_plain(LinkStateUpdate, body)
        if _is_routing_only(update):
            self._recent_updates.appendleft((packed, update))
        return update

    def _control(self, kind: Any, body: Any) -> Any:
        if kind not in KINDS:
            raise BadMessage(f"its kind {kind!r:.20} is unknown")
        message: Any = from_plain(KINDS[kind], body)
        for name in ("step", "steps", "round", "count", "time"):
            if not 0 <= (getattr(message, name, 0) or 0) < _LAST_STEP:
                raise BadMessage(f"its {name} is out of range")
        if isinstance(message, SetUp):
            for info in message.said.infos:
                self._check_info(info)
            for array in message.said.design.values():
                _require_finite(array.tobytes())
        elif isinstance(message, Notice):
            if len(message.kind) + len(json.dumps(message.fields, allow_nan=False)) > _LONGEST_FIELDS:
                raise BadMessage("its kind and fields are too long")
        elif isinstance(message, Feedback) and message.estimate is not None:
            _require_matrix(np.frombuffer(message.estimate), (self._states,))
        return message

    def _check_info(self, info: AgentInfo) -> None:
        p = len(info.C)
        _require_matrix(info.C, (p, self._states))
        _require_matrix(info.R, (p, p))
        np.linalg.cholesky(info.R)  # its LinAlgError is a ValueError
        if info.every < 1 or len(info.nonlinear) > p:
            raise BadMessage("a sensor's period or its nonlinear outputs do not fit")
        for output in info.nonlinear:
            if not all(0 <= state < self._states for state in output.states):
                raise BadMessage("a nonlinear output does not fit the states")
            output.check()  # its BadKey is a ValueError
            numbers = [value for value in astuple(output) if not isinstance(value, str)]
            _require_finite(np.hstack(numbers).astype(float).tobytes())


def _relay(step: Any, phase: Any, last: Any, readings: Any, absent: Any) -> Relay:
    if type(step) is not int or type(phase) is not int or not (0 <= step < _LAST_STEP and 0 < phase < 2**31):
        raise BadMessage("its step or its phase is not a whole number in range")
    if type(last) is not bool or type(absent) is not tuple or any(type(name) is not str for name in absent):
        raise BadMessage("its mark or its absent sources are of the wrong type")
    return Relay(step, phase, last, _readings(readings, step), absent)


def _readings(readings: Any, newest: int, values: bytes = b"") -> tuple[Reading, ...]:
    """The message's other `values` are checked with their numbers."""
    if type(readings) is not tuple:
        raise BadMessage("its readings are of the wrong type")
    numbers = [values]
    for source, taken, data, gaps in readings:
        if type(source) is not str or type(taken) is not int or not 0 <= taken <= newest:
            raise BadMessage("a reading has no source, or is from the future")
        if len(data) % 8 or (gaps != () and not _are_gaps(gaps, len(data) // 8)):
            raise BadMessage("a reading's values or gaps do not fit")
        numbers.append(data)
    _require_finite(b"".join(numbers))
    return tuple(map(_as_reading, readings))


def _is_routing_only(update: LinkStateUpdate) -> bool:
    return not update.infos and update.estimate is None and update.root is None


def _are_gaps(gaps: Any, size: int) -> bool:
    if type(gaps) is not tuple or not all(type(row) is int and 0 <= row < size for row in gaps):
        return False
    return len(set(gaps)) == len(gaps) < size


def _require_matrix(array: Array, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise BadMessage(f"a matrix has the shape {array.shape}, not {shape}")
    _require_finite(array.tobytes())


def is_modest(numbers: bytes) -> bool:
    """Whether all are finite and of an ordinary size. It looks at one byte of each, and needs no NumPy."""
    return not numbers[7::8].translate(None, _MODEST_TOP_BYTES)


def _require_finite(data: bytes) -> None:
    if (len(data) % 8 or not is_modest(data)) and not np.abs(np.frombuffer(data)).max() < _LARGEST_ON_WIRE:
        raise BadMessage("it holds a number that is not finite")
