"""How a node waits for its neighbours: in lockstep for every frame, and in real time until a deadline."""

from __future__ import annotations

from abc import ABC, abstractmethod

from hopsight.agent.hops_within_step import LockstepRelay, Outgoing, RealtimeRelay
from hopsight.agent.routing import PATIENCE
from hopsight.agent.runner import AgentRunner
from hopsight.network.messages import Inbox, Relay
from hopsight.wire.endpoint import Endpoint
from hopsight.wire.loop import ANY_FRAME, Routine

from .clocks import Idle, NodeClock
from .mailbox import Mailbox

_GRACE = 0.3  # of a period


class StepExchange(ABC):
    """A node's traffic with its neighbours in each step."""

    def __init__(
        self, endpoint: Endpoint, mailbox: Mailbox, runner: AgentRunner, clock: NodeClock, idle: Idle
    ) -> None:
        self._endpoint = endpoint
        self._mailbox = mailbox
        self._frames = mailbox.frames
        self._runner = runner
        self._clock = clock
        self._idle = idle

    @abstractmethod
    def inbox(self, step: int) -> Routine[Inbox | None]:
        """The messages that ended the step before, or None if the run ends first."""

    @abstractmethod
    def relay(self, step: int, behind: bool) -> Routine[bool]:
        """Passes readings on within the step, and waits for none if `behind`. False if the run ends first."""

    def _send(self, outgoing: Outgoing) -> None:
        for name, frame in outgoing:
            self._endpoint.transport.send_relay(name, frame)


class LockstepExchange(StepExchange):
    """Waits for every frame, so that the numbers do not depend on timing."""

    def __init__(
        self, endpoint: Endpoint, mailbox: Mailbox, runner: AgentRunner, clock: NodeClock, idle: Idle
    ) -> None:
        super().__init__(endpoint, mailbox, runner, clock, idle)
        self._relay = LockstepRelay(runner.agent, runner.links)

    def inbox(self, step: int) -> Routine[Inbox | None]:
        frames = self._frames
        before = step - 1
        awaited = self._runner.links.awaited(step)
        inbox = []
        for name in awaited:
            held = frames.held[name]
            while before not in held:
                if step >= self._mailbox.plant.last_step:
                    return None
                if not (yield ANY_FRAME):
                    missing = [
                        j for j in awaited if frames.taken[j] < before and before not in frames.held[j]
                    ]
                    self._idle(missing, False)
            frames.taken[name] = before
            if (message := held.pop(before)) is not None:
                inbox.append((name, message))
        return inbox

    def relay(self, step: int, behind: bool) -> Routine[bool]:
        queues = self._frames.relays
        phases = self._relay.phases(step)
        try:
            phase = next(phases)
            while True:
                self._send(phase.outgoing)
                for name in phase.awaited:
                    while not queues[name]:
                        if self._runner.next_step >= self._mailbox.plant.last_step:
                            return False
                        if not (yield ANY_FRAME):
                            self._idle([j for j in phase.awaited if not queues[j]], False)
                phase = phases.send([queues[name].popleft() for name in phase.awaited])
        except StopIteration:
            return True


class RealtimeExchange(StepExchange):
    """Goes on with what has come by the clock's deadline. What comes later is a late reading."""

    def __init__(
        self, endpoint: Endpoint, mailbox: Mailbox, runner: AgentRunner, clock: NodeClock, idle: Idle
    ) -> None:
        super().__init__(endpoint, mailbox, runner, clock, idle)
        self._first_step = runner.next_step
        self._last_relayed = 0.0
        self._relay = RealtimeRelay(runner.agent, runner.links)
        if runner.agent.spec.options.hops_per_step != 1:
            self._frames.on_relay = self._pass_on
            for name, early in self._frames.relays.items():
                while early:
                    self._pass_on(name, early.popleft())

    def inbox(self, step: int) -> Routine[Inbox | None]:
        frames = self._frames
        deadline = self._clock.neighbour_deadline
        for name in self._runner.links.awaited(step):
            held = frames.held[name]
            if (
                step - max(frames.taken[name], self._first_step) > PATIENCE
                and max(held, default=-1) < step - PATIENCE
            ):
                continue  # it is silent or far behind, and waiting would only make us late too
            while (not held or max(held) < step - 1) and (yield from self._await(deadline)):
                pass
        inbox = []
        for name, held in frames.held.items():
            for sent in sorted(held):
                if sent >= step:
                    break
                frames.taken[name] = sent
                if (message := held.pop(sent)) is not None:
                    inbox.append((name, message))
        return inbox

    def relay(self, step: int, behind: bool) -> Routine[bool]:
        relay = self._relay
        self._send(relay.start(step))
        for source, taken in () if behind else relay.expected(step):
            while not relay.has(source, taken) and (yield from self._await(self._relay_deadline())):
                pass
        relay.hand_over(step)
        return True

    def _relay_deadline(self) -> float:
        """The clock's deadline, or somewhat later while readings are still coming in."""
        deadline = self._clock.deadline
        grace = _GRACE * self._runner.agent.spec.model.period
        return min(max(deadline, self._last_relayed + grace), deadline + grace)

    def _pass_on(self, sender: str, frame: Relay) -> None:
        self._last_relayed = self._endpoint.now
        self._send(self._relay.take(self._runner.next_step, sender, frame))

    def _await(self, deadline: float) -> Routine[bool]:
        """False once the deadline has passed and nothing more is there."""
        in_time = self._endpoint.now < deadline
        return (yield deadline) or in_time
