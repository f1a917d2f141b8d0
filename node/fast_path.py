"""The short way through lockstep steps that are like the last in all but their numbers.

Where processes share a core, each step begins with cold caches, so it costs what its code touches. On the
fast path a node only passes frames on, and has its agent catch up in batches. At anything unusual it hands
the frames back, and the ordinary step deals with them.
"""

from __future__ import annotations

import time
from collections import deque

from hopsight.agent.runner import AgentRunner, Outbox
from hopsight.agent.steady import can_repeat, resume
from hopsight.network.messages import Inbox
from hopsight.util.arrays import Array
from hopsight.wire.frame_templates import FrameTemplates
from hopsight.wire.messages import BATCH
from hopsight.wire.transport import Transport

from .mailbox import Mailbox

_MOST_FRAMES = 3  # a neighbour cannot be further ahead
_PATIENCE_SECONDS = 0.2  # after which the ordinary step takes over, and says whom it waits for


class FastPath:
    """Relays steady steps without decoding them.

    Make it after a steady step, call `take_batch` while that says yes, and then `hand_back`.
    """

    def __init__(
        self, transport: Transport, mailbox: Mailbox, runner: AgentRunner, inbox: Inbox, outbox: Outbox
    ) -> None:
        self._transport = transport
        self._mailbox = mailbox
        self._runner = runner
        messages = {name: message for name, message in outbox.items() if message is not None}
        self._receivers = list(messages)
        readings = runner.agent.readings
        self._templates = FrameTemplates(
            transport.codec, runner.next_step - 1, readings.fresh, inbox, messages
        )
        self._recent: deque[bytes] = deque(maxlen=readings.depth + 1)
        self._queues: dict[str, deque[bytes]] = {sender: deque() for sender, _ in inbox}
        for sender, queue in self._queues.items():
            held = mailbox.frames.held[sender]
            codec = transport.codec.of(sender)
            queue.extend(codec.encode_step(step, held.pop(step)) for step in sorted(held))

    def take_batch(self, seconds: float) -> bool:
        """Ends a batch early after `seconds`. Says whether the fast path can go on."""
        inputs: list[Array] = []
        arrivals: list[bytes] = []
        going = self._pass_on(self._runner.next_step, seconds, inputs, arrivals)
        if arrivals:
            self._runner.repeat(inputs, arrivals)
            self._recent.extend(arrivals)
        return going and can_repeat(self._runner.agent)

    def hand_back(self) -> None:
        step = self._runner.next_step
        resume(self._runner.agent, step, self._recent)
        for sender, queue in self._queues.items():
            self._mailbox.frames.taken[sender] = step - 2
            for frame in queue:
                self._mailbox.take(*self._transport.unpack(sender, frame))

    def _pass_on(self, step: int, seconds: float, inputs: list[Array], arrivals: list[bytes]) -> bool:
        # Every lookup that this loop is spared shows in the rate.
        plant = self._mailbox.plant
        ticks = plant.ticks
        by_sender = self._queues
        queues = list(by_sender.values())
        relay = self._templates.relay
        send = self._transport.send_step_frame
        receive = self._transport.receive_frame
        began = moved = time.monotonic()
        while True:
            while step not in ticks or not all(queues):
                if step >= plant.last_step:
                    return False
                if (received := receive()) is None:
                    if time.monotonic() > moved + _PATIENCE_SECONDS:
                        return False
                    continue
                proven, frame = received
                if proven in by_sender and len(queue := by_sender[proven]) < _MOST_FRAMES:
                    queue.append(frame)
                elif not self._sort(proven, frame):
                    return False
            y, gaps, u, _ = ticks[step]
            if gaps or plant.late_ticks or step >= plant.last_step:
                return False
            if (relayed := relay(step, y, [queue[0] for queue in queues])) is None:
                return False
            arrived, frames = relayed
            for index, receiver in enumerate(self._receivers):
                send(receiver, frames[index])
            for queue in queues:
                queue.popleft()
            del ticks[step]
            inputs.append(u)
            arrivals.append(arrived)
            step += 1
            moved = time.monotonic()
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
