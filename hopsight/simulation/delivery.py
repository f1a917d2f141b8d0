"""The links of a simulation: messages handed from agent to agent, and counted as on the wire."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from functools import partial

from ..agent.hops_within_step import LockstepRelay, Phases, RelayPhase
from ..agent.runner import AgentRunner, Outbox
from ..models.readings import Reading
from ..network.graph import Link
from ..network.messages import Inbox, Message, Relay
from ..wire.codec import RUN_ID_LENGTH, Codec


class Delivery:
    """Carries the messages between `runners`, which agents may leave and rejoin.

    `senders` has each agent's function for sending the messages that end a step.
    """

    def __init__(self, runners: Mapping[str, AgentRunner], states: int, runs: int) -> None:
        self.bytes_sent = dict.fromkeys(runners, 0)
        self.senders = {name: partial(self._send, name) for name in self.bytes_sent}
        self._runs = runs
        self._runners = runners
        self._codecs = {name: Codec("0" * RUN_ID_LENGTH, name, states) for name in self.bytes_sent}
        self._inboxes: dict[str, Inbox] = {name: [] for name in self.bytes_sent}

    def take_inboxes(self) -> dict[str, Inbox]:
        """What was sent at the end of the last step."""
        inboxes = self._inboxes
        self._inboxes = {name: [] for name in inboxes}
        return inboxes

    def repeat(self, steps: int, data_of: Callable[[str, int], bytes]) -> None:
        """So many more steps had messages like the last. `data_of` gives a source's reading of a step."""
        for inbox in self._inboxes.values():
            for place, (sender, message) in enumerate(inbox):
                self.bytes_sent[sender] += self._repeated_size(sender, message, steps)
                last = _shifted(message, steps)
                readings = [old._replace(data=data_of(old.source, old.step)) for old in last.readings]
                inbox[place] = sender, last._replace(readings=readings)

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
                self.bytes_sent[name] += len(self._codecs[name].encode_relay(one_run))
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

    def _send(self, sender: str, step: int, outbox: Outbox) -> None:
        encode = self._codecs[sender].encode_step
        size = 0
        for receiver, message in outbox.items():
            if message is not None:
                self._inboxes[receiver].append((sender, message))
            size += len(encode(step, message if self._runs == 1 else self._cut(sender, message)))
        self.bytes_sent[sender] += size

    def _repeated_size(self, sender: str, message: Message, steps: int) -> int:
        def size(shift: int) -> int:
            return len(self._codecs[sender].encode_step(message.step + shift, _shifted(message, shift)))

        # A frame grows only where one of its step numbers needs another byte.
        return steps * size(1) if size(1) == size(steps) else sum(map(size, range(1, steps + 1)))

    def _cut(self, sender: str, message: Message | None) -> Message | None:
        """As large as it would be on the wire, where there is only one run."""
        if message is None:
            return None
        # A part of some methods' values, such as a covariance, is the same for all runs.
        common = getattr(self._runners[sender].agent.observer, "common_bytes", 0) if message.values else 0
        values = message.values[: common + (len(message.values) - common) // self._runs]
        return Message(message.step, message.heard, self._one_run(message.readings), values, message.update)

    def _one_run(self, readings: Iterable[Reading]) -> list[Reading]:
        return [
            Reading(source, k, data[: len(data) // self._runs], gaps) for source, k, data, gaps in readings
        ]


def _shifted(message: Message, steps: int) -> Message:
    readings = [Reading(source, taken + steps, data, gaps) for source, taken, data, gaps in message.readings]
    return message._replace(step=message.step + steps, heard=message.heard + steps, readings=readings)
