"""The short way through lockstep steps that are like the last in all but their numbers.

Where processes share a core, each step begins with cold caches, so it costs what its code touches. On the
fast path a node only passes frames on, and has its agent catch up in batches. At anything unusual it hands
the frames back, and the ordinary step deals with them.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Mapping

from hopsight.agent.runner import AgentRunner
from hopsight.network.messages import Message
from hopsight.util.arrays import Array
from hopsight.wire.frame_templates import FrameTemplates
from hopsight.wire.messages import BATCH
from hopsight.wire.transport import Transport

from .exchange import Inbox
from .mailbox import Mailbox

_MOST_FRAMES = 3  # a neighbour cannot be further ahead
_PATIENCE_SECONDS = 0.2  # after which the ordinary step takes over, and says whom it waits for


class FastPath:
    """Make it after a steady step, call `take_batch` while that says yes, and then `hand_back`."""

    def __init__(
        self,
        transport: Transport,
        mailbox: Mailbox,
        runner: AgentRunner,
        inbox: Inbox,
        outbox: Mapping[str, Message],
    ) -> None:
        self._transport, self._mailbox, self._runner, self._receivers = (
            transport,
            mailbox,
            runner,
            list(outbox),
        )
        self._templates = FrameTemplates(
            transport.codec, runner.next_step - 1, runner.agent.readings.fresh, inbox, outbox
        )
        self._recent: deque[bytes] = deque(maxlen=runner.agent.readings.depth + 1)
        self._queues: dict[str, deque[bytes]] = {sender: deque() for sender, _ in inbox}
        for sender, queue in self._queues.items():
            held, codec = mailbox.frames.held[sender], transport.codec.of(sender)
            queue.extend(codec.encode_step(step, held.pop(step)) for step in sorted(held))

    def take_batch(self, seconds: float) -> bool:
        """Ends a batch early after `seconds`. Says whether the fast path can go on."""
        inputs: list[Array] = []
        arrivals: list[bytes] = []
        going = self._pass_on(self._runner.next_step, seconds, inputs, arrivals)
        if arrivals:
            self._runner.repeat(inputs, arrivals)
            self._recent.extend(arrivals)
        return going

    def hand_back(self) -> None:
        step = self._runner.next_step
        self._runner.agent.resume(step, self._recent)
        for sender, queue in self._queues.items():
            self._mailbox.frames.taken[sender] = step - 2
            for frame in queue:
                self._mailbox.take(*self._transport.unpack(sender, frame))

    def _pass_on(self, step: int, seconds: float, inputs: list[Array], arrivals: list[bytes]) -> bool:
        mailbox, ticks, by_sender = self._mailbox, self._mailbox.plant.ticks, self._queues
        queues = list(by_sender.values())
        relay, send, receive = (
            self._templates.relay,
            self._transport.send_step_frame,
            self._transport.receive_frame,
        )
        began = moved = time.monotonic()
        while True:
            while step not in ticks or not all(queues):
                if step >= mailbox.plant.last_step:
                    return False
                if (received := receive()) is None:
                    if time.monotonic() > moved + _PATIENCE_SECONDS:
                        return False
                elif received[0] in by_sender and len(queue := by_sender[received[0]]) < _MOST_FRAMES:
                    queue.append(received[1])
                elif not self._sort(*received):
                    return False
            y, gaps, u, _ = ticks[step]
            if (
                gaps
                or step >= mailbox.plant.last_step
                or not (done := relay(step, y, [q[0] for q in queues]))
            ):
                return False
            for index, receiver in enumerate(self._receivers):
                send(receiver, done[1][index])
            for queue in queues:
                queue.popleft()
            del ticks[step]
            inputs.append(u)
            arrivals.append(done[0])
            step, moved = step + 1, time.monotonic()
            if not step % BATCH or moved > began + seconds:
                return True

    def _sort(self, proven: str, frame: bytes) -> bool:
        """Says whether the fast path can go on."""
        sender = proven or next(
            (j for j, head in self._templates.heads.items() if frame.startswith(head)), ""
        )
        if (queue := self._queues.get(sender)) is not None:
            queue.append(frame)
            return len(queue) <= _MOST_FRAMES
        sender, message = self._transport.unpack(proven, frame)
        if sender in self._queues:  # in the clear, and packed in another way than ours
            self._queues[sender].append(frame)
            return False
        self._mailbox.take(sender, message)
        return True
