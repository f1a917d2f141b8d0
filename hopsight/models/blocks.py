"""Readings as they travel: one block of numbers, and a list of what it holds."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import accumulate, compress
from typing import NamedTuple

import msgpack


class Entry(NamedTuple):
    """One reading in a block."""

    source: str
    age: int  # in steps, counted from the block's step
    size: int  # its numbers in one run


class BlockContents:
    """What a block holds. It recurs in step after step, and equals only itself, so it is a cheap key."""

    __slots__ = ("current", "entries", "oldest", "only_source", "packed", "size", "starts", "widest")

    def __init__(self, entries: Iterable[Entry]) -> None:
        self.entries = tuple(entries)
        *self.starts, self.size = accumulate([entry.size for entry in self.entries], initial=0)
        self.oldest = max([entry.age for entry in self.entries], default=0)
        self.widest = max([entry.size for entry in self.entries], default=0)
        self.current = frozenset([entry.source for entry in self.entries if not entry.age])
        sources = {entry.source for entry in self.entries}
        self.only_source = sources.pop() if len(sources) == 1 else None
        self.packed: bytes = msgpack.packb(self.entries)


class Block(NamedTuple):
    """Some readings, less their offsets. NaN is a gap."""

    step: int
    contents: BlockContents
    numbers: bytes  # float64, with a row per output and a column per run

    def parts(self) -> list[bytes]:
        """The numbers of each entry."""
        width = len(self.numbers) // (self.contents.size or 1)
        places = zip(self.contents.starts, self.contents.entries, strict=True)
        return [self.numbers[width * start : width * (start + entry.size)] for start, entry in places]

    def only(self, chosen: Sequence[bool]) -> Block:
        """These of its entries."""
        if all(chosen):
            return self
        contents = BlockContents(compress(self.contents.entries, chosen))
        return Block(self.step, contents, b"".join(compress(self.parts(), chosen)))


NO_READINGS = Block(0, BlockContents(()), b"")
