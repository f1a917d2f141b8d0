"""Step frames that differ from an earlier one only in their step and their numbers, with no decoding.

A form is cut from what the codec itself writes for a message whose steps and numbers are marks. The
marks are runs of 0xC1, which is no type in MessagePack and no byte in UTF-8.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from operator import itemgetter
from struct import Struct

import msgpack

from ..models.readings import Reading
from ..network.messages import Message
from .codec import Codec, is_modest

_MARKED_STEP = 0xC1C1C1C1_7FFFFFFF
_MARK = re.compile(rb"(\xcf\xc1{4}\x7f.{3}|\xc1{8,})", re.DOTALL)


class _Template:
    """`template % pick(pool)` is a frame, where the pool holds the packed `steps` and then numbers.

    `places` are those of the message's readings among the numbers. `numbers` reads them from a frame, for
    as long as its steps pack to the same lengths.
    """

    def __init__(
        self, codec: Codec, step: int, message: Message, steps: Sequence[bytes], places: Sequence[int]
    ) -> None:
        shift = _MARKED_STEP - step
        marks = [
            Reading(name, taken + shift, b"\xc1" * len(y), gaps) for name, taken, y, gaps in message.readings
        ]
        marked = Message(message.step + shift, message.heard + shift, marks, b"", None)
        parts = _MARK.split(codec.encode_step(marked.step, marked))
        texts, slots, later_places = parts[::2], [], iter(places)
        layout = f"{len(texts[0])}x"
        for mark, text in zip(parts[1::2], texts[1:], strict=True):
            if mark[0] == 0xCF:
                slots.append(age := _MARKED_STEP - int.from_bytes(mark[1:]))
                layout += f"{len(steps[age]) + len(text)}x"
            else:
                slots.append(len(steps) + next(later_places))
                layout += f"{len(mark)}s{len(text)}x"
        self.head, self.numbers, self.pick = texts[0], Struct(layout), itemgetter(*slots)
        self.template = b"%b".join(text.replace(b"%", b"%%") for text in texts)


class FrameTemplates:
    """The frames of `step`, in which the readings `fresh` came and `outbox` went, for the steps after it."""

    def __init__(
        self,
        codec: Codec,
        step: int,
        fresh: Sequence[Reading],
        inbox: Sequence[tuple[str, Message]],
        outbox: Mapping[str, Message],
    ) -> None:
        oldest = max([2, *(step - reading.step for reading in fresh)])
        places = {reading[:2]: place for place, reading in enumerate(fresh)}
        self._pack = msgpack.Packer().pack
        self._steps = steps = tuple(self._pack(step - age) for age in range(oldest + 1))
        self._incoming = [
            _Template(codec.of(sender), step, message, steps, range(len(message.readings)))
            for sender, message in inbox
        ]
        self._outgoing = [
            _Template(codec, step, message, steps, [places[reading[:2]] for reading in message.readings])
            for message in outbox.values()
        ]
        self.heads = {sender: form.head for (sender, _), form in zip(inbox, self._incoming, strict=True)}

    def relay(self, step: int, y: bytes, frames: Sequence[bytes]) -> tuple[bytes, list[bytes]] | None:
        """The numbers that came in the next step, and the frames to send. None if a frame is not as usual."""
        steps = self._steps = (self._pack(step), *self._steps[:-1])
        numbers: tuple[bytes, ...] = (y,) if y else ()
        for index, form in enumerate(self._incoming):
            if len(frame := frames[index]) != form.numbers.size:
                return None
            theirs = form.numbers.unpack(frame)
            if form.template % form.pick(steps + theirs) != frame:
                return None
            numbers += theirs
        arrived, pool = b"".join(numbers), steps + numbers
        if not is_modest(arrived):
            return None
        return arrived, [form.template % form.pick(pool) for form in self._outgoing]
