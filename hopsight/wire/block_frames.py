"""The frames between neighbours that both know format 3: a fixed head, a label, and then blocks of numbers.

The label says whose frame it is and which readings it holds. It recurs in step after step, and is read once.
"""

from __future__ import annotations

from struct import Struct
from typing import Any

import msgpack
import numpy as np

from ..models.blocks import NO_READINGS, Block, BlockContents, Entry
from ..network.messages import Message, Relay
from ..util.memo import Memo
from ..util.serialization import to_plain
from ..util.tuples import make
from .checks import MODEST_TOP_BYTES, BadMessage, MessageChecks, require_finite, require_finite_or_gaps
from .messages import LAST_STEP, Step

MARK = 0xC1  # with which no MessagePack begins
WIDE = 8  # a block with a reading of more numbers than this may leave out its gaps
_RELAY = 1
_LAST = 2
_WITHHELD = 4
_MASKED = 8
_MOST_NUMBERS = 2**24
# The mark, the flags, the step, that less the block's step, `heard` or the phase, and four sizes in bytes.
_HEAD = Struct("<BBqiqIIII")
_HEAD_SIZE = _HEAD.size


class BlockFrames:
    """Writes one process's block frames, and reads those of its neighbours."""

    def __init__(self, run: str, name: str, checks: MessageChecks) -> None:
        self._run = run
        self._checks = checks
        self._names: bytes = msgpack.packb((run, name, None))[:-1]  # the label, less its contents
        self._labels: Memo[bytes, tuple[str, BlockContents]] = Memo()

    def encode_step(self, step: int, message: Message | None) -> bytes:
        if message is None:
            return self._frame(_WITHHELD, step, step, -1, NO_READINGS, b"", b"")
        sent, heard, block, values, update = message
        news = b"" if update is None else msgpack.packb(to_plain(update))
        return self._frame(0, step, sent, heard, block, values, news)

    def encode_relay(self, frame: Relay) -> bytes:
        step, phase, last, block, absent = frame
        tail = msgpack.packb(absent) if absent else b""
        made = block.step if block.numbers else step
        return self._frame(_RELAY | _LAST * last, step, made, phase, block, b"", tail)

    def step_sizes(self, entries: list[Entry], present: np.ndarray) -> np.ndarray:
        """The bytes of plain step frames. For each, `present` counts the numbers of every entry."""
        held = present > 0
        sizes = np.array([entry.size for entry in entries], int)
        count = held.sum(axis=1)
        label = held @ np.array([len(msgpack.packb(entry)) for entry in entries], int)
        label += len(self._names) + 1 + 2 * (count > 15) + 2 * (count > 65535)
        whole = held @ sizes
        masked = (whole + 7) // 8 + 8 * present.sum(axis=1)
        numbers = np.where(held @ (sizes > WIDE), np.minimum(masked, 8 * whole), 8 * whole)
        return np.asarray(_HEAD_SIZE + label + numbers)

    def decode(self, frame: bytes) -> tuple[str, Step | Relay]:
        """Raises BadMessage, or one of the errors of malformed data."""
        if len(frame) < _HEAD_SIZE:
            raise BadMessage("it is cut short")
        _, flags, step, back, turn, label_size, numbers_size, values_size, tail_size = _HEAD.unpack_from(
            frame
        )
        start = _HEAD_SIZE + label_size
        middle = start + numbers_size
        end = middle + values_size
        if end + tail_size != len(frame):
            raise BadMessage("it is cut short, or too long")
        label = frame[_HEAD_SIZE:start]
        sender, contents = self._labels.get(label) or self._read_label(label)
        numbers = frame[start:middle]
        if flags & _MASKED:
            flags -= _MASKED
            numbers = _unmasked(numbers, contents.size)
        if len(numbers) != 8 * contents.size:
            raise BadMessage("its numbers do not fit its label")
        made = step - back
        if step >= LAST_STEP or back < 0 or made < contents.oldest:
            raise BadMessage("its step numbers are out of range")
        if numbers[7::8].translate(None, MODEST_TOP_BYTES):
            require_finite_or_gaps(numbers)
        block = make(Block, (made, contents, numbers))
        if flags:
            return sender, self._unusual(flags, step, turn, block, values_size, frame[end:])
        if not -1 <= turn <= made:
            raise BadMessage("its step numbers contradict each other")
        values = frame[middle:end]
        if values:
            require_finite(values)
        update = self._checks.update(_unpacked(frame[end:]), made) if tail_size else None
        return sender, make(Step, (step, make(Message, (made, turn, block, values, update))))

    def _unusual(
        self, flags: int, step: int, phase: int, block: Block, values: int, tail: bytes
    ) -> Step | Relay:
        if flags == _WITHHELD and not (block.numbers or values or tail):
            return Step(step, None)
        if flags not in (_RELAY, _RELAY | _LAST) or values or not 0 < phase < 2**31:
            raise BadMessage("its flags or its phase do not fit")
        absent = _unpacked(tail) if tail else ()
        if tail and (
            not absent or type(absent) is not tuple or any(type(name) is not str for name in absent)
        ):
            raise BadMessage("its absent sources are of the wrong type")
        return make(Relay, (step, phase, flags != _RELAY, block, absent))

    def _frame(
        self, flags: int, step: int, made: int, turn: int, block: Block, values: bytes, tail: bytes
    ) -> bytes:
        _, contents, numbers = block
        if contents.widest > WIDE and len(masked := _masked(numbers)) < len(numbers):
            flags |= _MASKED
            numbers = masked
        label_size = len(self._names) + len(contents.packed)
        head = _HEAD.pack(
            MARK, flags, step, step - made, turn, label_size, len(numbers), len(values), len(tail)
        )
        return b"".join((head, self._names, contents.packed, numbers, values, tail))

    def _read_label(self, label: bytes) -> tuple[str, BlockContents]:
        run, sender, listed = _unpacked(label)
        if run != self._run:
            raise BadMessage("it belongs to another run")
        if type(sender) is not str or type(listed) is not tuple:
            raise BadMessage("its label is of the wrong type")
        entries = [Entry(*entry) for entry in listed]
        for source, age, size in entries:
            if (type(source), type(age), type(size)) != (str, int, int) or age < 0 or size < 1:
                raise BadMessage("a reading has no source, no numbers, or is from the future")
        contents = BlockContents(entries)
        if len({entry[:2] for entry in entries}) < len(entries) or contents.size > _MOST_NUMBERS:
            raise BadMessage("it holds a reading twice, or too many numbers")
        return self._labels.keep(label, (sender, contents), len(entries) + len(label) // 64)


def _unpacked(data: bytes) -> Any:
    return msgpack.unpackb(data, use_list=False)


def _masked(numbers: bytes) -> bytes:
    """A bit for each number that is no gap, and then those numbers."""
    values = np.frombuffer(numbers)
    present = ~np.isnan(values)
    return np.packbits(present, bitorder="little").tobytes() + values[present].tobytes()


def _unmasked(data: bytes, size: int) -> bytes:
    mask_size = (size + 7) // 8
    present = np.unpackbits(np.frombuffer(data, np.uint8, mask_size), count=size, bitorder="little").view(
        bool
    )
    if len(data) != mask_size + 8 * np.count_nonzero(present):
        raise BadMessage("its numbers do not fit its mask")
    values = np.full(size, np.nan)
    values[present] = np.frombuffer(data[mask_size:])
    return values.tobytes()
