"""The links of a simulation: messages handed from agent to agent, and counted as on the wire."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Mapping

import numpy as np

from ..agent.hops_within_step import LockstepRelay, Phases, RelayPhase
from ..agent.runner import AgentRunner, Outbox
from ..models.blocks import Block
from ..network.graph import Link
from ..network.messages import Inbox, Message, Relay
from ..wire.codec import RUN_ID_LENGTH, Codec
from .batches import FixedRoutes


class Delivery:
    """Carries the messages between `runners`, which agents may leave and rejoin."""

    def __init__(self, runners: Mapping[str, AgentRunner], states: int, runs: int) -> None:
        self.bytes_sent = dict.fromkeys(runners, 0)
        self._runs = runs
        self._runners = runners
        self._frames = {name: Codec("0" * RUN_ID_LENGTH, name, states).blocks for name in self.bytes_sent}
        self._routes: FixedRoutes | None = None
        self._inboxes: dict[str, Inbox] = {name: [] for name in self.bytes_sent}

    def take_inboxes(self) -> dict[str, Inbox]:
        """What was sent at the end of the last step."""
        inboxes = self._inboxes
        self._inboxes = {name: [] for name in inboxes}
        return inboxes

    def hand_over(self, count: int) -> None:
        """With one hop per step, in place of the readings in the messages of the batch just begun."""
        if self._routes is None:
            self._routes = FixedRoutes(
                {name: runner.agent for name, runner in self._runners.items()}, self._frames
            )
        for name, size in self._routes.hand_over(count).items():
            self.bytes_sent[name] += size

    def relay(self, step: int) -> None:
        """Takes all agents through a step's phases. Each goes on as soon as its frames are there."""
        on_links: dict[Link, deque[Relay]] = defaultdict(deque)
        waiting: dict[str, tuple[Phases, list[str]]] = {}
        woken: deque[str] = deque()

        def enter(name: str, phases: Phases, phase: RelayPhase) -> None:
            for receiver, frame in phase.outgoing:
                on_links[name, receiver].append(frame)
                woken.append(receiver)
                one_run = frame._replace(readings=self._one_run(frame.readings)) if self._runs > 1 else frame
                self.bytes_sent[name] += len(self._frames[name].encode_relay(one_run))
            waiting[name] = phases, phase.awaited
            woken.append(name)

        for name, runner in self._runners.items():
            phases = LockstepRelay(runner.agent, runner.links).phases(step)
            if (first := next(phases, None)) is not None:
                enter(name, phases, first)
        while woken:
            name = woken.popleft()
            if name in waiting and all(on_links[sender, name] for sender in waiting[name][1]):
                phases, awaited = waiting.pop(name)
                try:
                    enter(name, phases, phases.send([on_links[sender, name].popleft() for sender in awaited]))
                except StopIteration:
                    continue
        assert not waiting, f"{', '.join(waiting)} wait for each other in step {step}"

    def send(self, sender: str, step: int, outbox: Outbox) -> None:
        """The messages that end a step."""
        encode = self._frames[sender].encode_step
        for receiver, message in outbox.items():
            if message is not None:
                self._inboxes[receiver].append((sender, message))
            if self._routes is None:
                self.bytes_sent[sender] += len(
                    encode(step, message if self._runs == 1 else self._cut(sender, message))
                )

    def _cut(self, sender: str, message: Message | None) -> Message | None:
        """As large as it would be on the wire, where there is only one run."""
        if message is None:
            return None
        # A part of some methods' values, such as a covariance, is the same for all runs.
        common = getattr(self._runners[sender].agent.observer, "common_bytes", 0) if message.values else 0
        values = message.values[: common + (len(message.values) - common) // self._runs]
        return Message(message.step, message.heard, self._one_run(message.readings), values, message.update)

    def _one_run(self, block: Block) -> Block:
        return block._replace(numbers=np.frombuffer(block.numbers)[:: self._runs].tobytes())
