"""What neighbours say to each other, in set-up and in each step."""

from __future__ import annotations

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..model import Array
from .spec import Card

# (source, step at which it was taken, float64 values, rows that are gaps and hold 0).
# A bare tuple of bytes, because every agent handles every reading in every step.
Reading = tuple[str, int, bytes, tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class Round:
    """One round of set-up on one link. Each stage of set-up reads only its own field."""

    cards: tuple[Card, ...] = ()
    design: dict[str, Array] = field(default_factory=dict)
    wants: tuple[str, ...] | None = None


# Yields a round for some neighbours (the rest get an empty one), and is sent every neighbour's round.
Rounds = Generator[Mapping[str, Round], Mapping[str, Round], None]
EMPTY_ROUND = Round()


@dataclass(frozen=True, eq=False)
class News:
    """Routing state, repeated on a link until the other side has heard it.

    `links` maps an agent to the step of its last report and the delays that it sees on its in-links.
    `joining` asks for `cards` and an `estimate`, whose covariance is root' root.
    """

    links: dict[str, tuple[int, dict[str, int]]] = field(default_factory=dict)
    wants: tuple[str, ...] = ()
    joining: bool = False
    cards: tuple[Card, ...] = ()
    estimate: Array | None = None
    root: Array | None = None


class Message(NamedTuple):
    """What an agent sends on one link at the end of `step`.

    `heard` is the step of the latest message that it has from the receiver, or −1.
    """

    step: int
    heard: int
    readings: list[Reading] | tuple[Reading, ...]
    values: bytes
    news: News | None


@dataclass(frozen=True)
class Notice:
    """Something that a process has to tell its user. `level` is info or warning."""

    step: int
    level: str
    text: str


def hold_rounds(talks: Mapping[str, Rounds], cards: Mapping[str, Card]) -> None:
    """Take several agents through their rounds in this process."""
    neighbours = {name: cards[name].neighbours for name in talks}
    said = {name: first for name, talk in talks.items() if (first := next(talk, None)) is not None}
    while said:
        answers = {}
        for name in said:
            heard = {other: said[other].get(name, EMPTY_ROUND) for other in neighbours[name]}
            try:
                answers[name] = talks[name].send(heard)
            except StopIteration:
                continue
        said = answers
