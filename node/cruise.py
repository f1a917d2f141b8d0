"""The short way through lockstep steps that are like the last in all but their numbers.

Where processes share a core, each step begins with cold caches, so it costs what its code touches. A
cruising node only passes frames on, and has its agent catch up in batches. At anything unusual it hands
the frames back, and the ordinary step deals with them.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Mapping

from hopsight.agent.messages import Message
from hopsight.member import Member
from hopsight.model import Array
from hopsight.wire.forms import Forms
from hopsight.wire.messages import BATCH
from hopsight.wire.post import Post

from .clocks import Inbox
from .mailbox import Mailbox

_MOST_FRAMES = 3  # a neighbour cannot be further ahead
_PATIENCE_SECONDS = 0.2  # after which the ordinary step takes over, and says whom it waits for


class Cruise:
    """Make it after a steady step, call `take_batch` while that says yes, and then `hand_back`."""

    def __init__(
        self, post: Post, mailbox: Mailbox, member: Member, inbox: Inbox, outbox: Mapping[str, Message]
    ) -> None:
        self._post, self._mailbox, self._member, self._receivers = post, mailbox, member, list(outbox)
        self._forms = Forms(post.codec, member.next_step - 1, member.agent.readings.fresh, inbox, outbox)
        self._recent: deque[bytes] = deque(maxlen=member.agent.readings.depth + 1)
        self._queues: dict[str, deque[bytes]] = {sender: deque() for sender, _ in inbox}
        for sender, queue in self._queues.items():
            held, codec = mailbox.frames[sender], post.codec.of(sender)
            queue.extend(codec.encode_step(step, held.pop(step)) for step in sorted(held))

    def take_batch(self, seconds: float) -> bool:
        """Ends a batch early after `seconds`. Says whether the cruise can go on."""
        inputs: list[Array] = []
        arrivals: list[bytes] = []
        going = self._pass_on(self._member.next_step, seconds, inputs, arrivals)
        if arrivals:
            self._member.repeat(inputs, arrivals)
            self._recent.extend(arrivals)
        return going

    def hand_back(self) -> None:
        step = self._member.next_step
        self._member.agent.resume(step, self._recent)
        for sender, queue in self._queues.items():
            self._mailbox.taken[sender] = step - 2
            for frame in queue:
                self._mailbox.take(*self._post.unpack(sender, frame))

    def _pass_on(self, step: int, seconds: float, inputs: list[Array], arrivals: list[bytes]) -> bool:
        mailbox, ticks, by_sender = self._mailbox, self._mailbox.ticks, self._queues
        queues = list(by_sender.values())
        relay, send, receive = self._forms.relay, self._post.send_step_frame, self._post.receive_frame
        began = moved = time.monotonic()
        while True:
            while step not in ticks or not all(queues):
                if step >= mailbox.last_step:
                    return False
                if (received := receive()) is None:
                    if time.monotonic() > moved + _PATIENCE_SECONDS:
                        return False
                elif received[0] in by_sender and len(queue := by_sender[received[0]]) < _MOST_FRAMES:
                    queue.append(received[1])
                elif not self._sort(*received):
                    return False
            y, gaps, u, _ = ticks[step]
            if gaps or step >= mailbox.last_step or not (done := relay(step, y, [q[0] for q in queues])):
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
        """Says whether the cruise can go on."""
        sender = proven or next((j for j, head in self._forms.heads.items() if frame.startswith(head)), "")
        if (queue := self._queues.get(sender)) is not None:
            queue.append(frame)
            return len(queue) <= _MOST_FRAMES
        sender, message = self._post.unpack(proven, frame)
        if sender in self._queues:  # in the clear, and packed in another way than ours
            self._queues[sender].append(frame)
            return False
        self._mailbox.take(sender, message)
        return True
