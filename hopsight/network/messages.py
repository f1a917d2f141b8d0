"""What neighbours say to each other, in set-up and in each step."""

from __future__ import annotations

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

from ..models.blocks import NO_READINGS, Block
from ..util.arrays import Array
from ..util.serialization import Key, keyed
from .view import AgentInfo


@keyed
@dataclass(frozen=True, eq=False)
class Round:
    """One round of set-up on one link. Each stage of set-up reads only its own field."""

    infos: Annotated[tuple[AgentInfo, ...], Key("cards")] = ()
    design: Annotated[dict[str, Array], Key("design")] = field(default_factory=dict)
    wants: Annotated[tuple[str, ...] | None, Key("wants")] = None
    model: Annotated[dict[str, int], Key("model", since=3)] = field(default_factory=dict)  # its digests


# Yields a round for some neighbours (the rest get an empty one), and is sent every neighbour's round.
Rounds = Generator[Mapping[str, Round], Mapping[str, Round], None]
EMPTY_ROUND = Round()


@keyed
@dataclass(frozen=True, eq=False)
class LinkStateUpdate:
    """Routing state, repeated on a link until the other side has heard it.

    `links` maps an agent to the step of its last report and the delays that it sees on its in-links.
    `joining` asks for `infos` and an `estimate`, whose covariance is root' root. With `infos` come the step
    at which each was `issued`, and the digests of the sender's `model`.
    """

    links: Annotated[dict[str, tuple[int, dict[str, int]]], Key("links")] = field(default_factory=dict)
    wants: Annotated[tuple[str, ...], Key("wants")] = ()
    joining: Annotated[bool, Key("joining")] = False
    infos: Annotated[tuple[AgentInfo, ...], Key("cards")] = ()
    estimate: Annotated[Array | None, Key("estimate")] = None
    root: Annotated[Array | None, Key("root")] = None
    inputs: Annotated[Array | None, Key("inputs", since=3)] = None  # the last values of the measured ones
    issued: Annotated[dict[str, int], Key("issued", since=3)] = field(default_factory=dict)
    model: Annotated[dict[str, int], Key("model", since=3)] = field(default_factory=dict)


class Message(NamedTuple):
    """What an agent sends on one link at the end of `step`.

    `heard` is the step of the latest message that it has from the receiver, or −1.
    """

    step: int
    heard: int
    readings: Block
    values: bytes
    update: LinkStateUpdate | None


Inbox = list[tuple[str, Message]]  # each with its sender


class Relay(NamedTuple):
    """Readings that cross a link within a step, where there are several hops per step."""

    step: int
    phase: int  # from 1; with a limit on the hops per step, it counts those that the readings have made
    last: bool  # in lockstep: no more follow on this link in this step
    readings: Block = NO_READINGS
    absent: tuple[str, ...] = ()  # in lockstep: sources whose readings of this step will not follow


def hold_rounds(talks: Mapping[str, Rounds], infos: Mapping[str, AgentInfo]) -> None:
    """Take several agents through their rounds in this process."""
    neighbours = {name: infos[name].neighbours for name in talks}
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
