"""Step frames that differ from an earlier one only in their step and their numbers, with no decoding.

A template is cut from what the codec itself writes for a message whose steps and numbers are marks. The
marks are runs of 0xC1, which is no type in MessagePack and no byte in UTF-8.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from operator import itemgetter
from struct import Struct

import msgpack

from ..models.readings import Reading
from ..network.messages import Inbox, Message
from .codec import Codec, is_modest

_MARKED_STEP = 0xC1C1C1C1_7FFFFFFF
_WHOLE_NUMBER = 0xCF  # MessagePack's type of a large step
_MARK = re.compile(rb"(\xcf\xc1{4}\x7f.{3}|\xc1{8,})", re.DOTALL)


class _Template:
    """One link's frame with its steps and numbers left open.

    `text % pick(pool)` is a frame, where the pool holds the packed `steps` and then numbers. `places` are
    those of the message's readings among the numbers. `numbers` reads them from a frame, for as long as its
    steps pack to the same lengths.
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
        texts = parts[::2]
        slots = []
        later_places = iter(places)
        layout = f"{len(texts[0])}x"
        for mark, text in zip(parts[1::2], texts[1:], strict=True):
            if mark[0] == _WHOLE_NUMBER:
                age = _MARKED_STEP - int.from_bytes(mark[1:])
                slots.append(age)
                layout += f"{len(steps[age]) + len(text)}x"
            else:
                slots.append(len(steps) + next(later_places))
                layout += f"{len(mark)}s{len(text)}x"
        self.head = texts[0]
        self.numbers = Struct(layout)
        self.pick = itemgetter(*slots)
        self.text = b"%b".join(text.replace(b"%", b"%%") for text in texts)


class FrameTemplates:
    """The frames of `step`, in which the readings `fresh` came and `outbox` went, for the steps after it."""

    def __init__(
        self, codec: Codec, step: int, fresh: Sequence[Reading], inbox: Inbox, outbox: Mapping[str, Message]
    ) -> None:
        oldest = max([2, *(step - reading.step for reading in fresh)])
        places = {(reading.source, reading.step): place for place, reading in enumerate(fresh)}
        self._pack = msgpack.Packer().pack
        self._steps = steps = tuple(self._pack(step - age) for age in range(oldest + 1))
        incoming = {
            sender: _Template(codec.of(sender), step, message, steps, range(len(message.readings)))
            for sender, message in inbox
        }
        self._incoming = list(incoming.values())
        self._outgoing = [
            _Template(codec, step, message, steps, [places[r.source, r.step] for r in message.readings])
            for message in outbox.values()
        ]
        self.heads = {sender: template.head for sender, template in incoming.items()}

    def relay(self, step: int, y: bytes, frames: Sequence[bytes]) -> tuple[bytes, list[bytes]] | None:
        """The numbers that came in the next step, and the frames to send. None if a frame is not as usual."""
        steps = self._steps = (self._pack(step), *self._steps[:-1])
        numbers: tuple[bytes, ...] = (y,) if y else ()
        for index, template in enumerate(self._incoming):
            if len(frame := frames[index]) != template.numbers.size:
                return None
            theirs = template.numbers.unpack(frame)
            if template.text % template.pick(steps + theirs) != frame:
                return None
            numbers += theirs
        arrived = b"".join(numbers)
        if not is_modest(arrived):
            return None
        pool = steps + numbers
        return arrived, [template.text % template.pick(pool) for template in self._outgoing]
