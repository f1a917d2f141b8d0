"""An agent's side of the fast path: when it may be entered, and how the ordinary step takes over again."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from ..network.messages import Inbox, Message
from ..observers.batched import Batched
from .core import Agent


def is_steady(agent: Agent, step: int, inbox: Inbox, outbox: Mapping[str, Message | None]) -> bool:
    """Whether the step just taken had no routing state, and nothing missing, late or held already."""
    spec = agent.spec
    if agent.joining or not can_repeat(agent):
        return False
    if agent.has_offset or agent.watch.silent or agent.notices.quiet:
        return False
    if spec.scheduled or spec.options.resend or spec.plane is not None:
        return False
    on_time = [(step - 1, step - 2)] * len(agent.neighbours)
    if [(message.step, message.heard) for _, message in inbox] != on_time:
        return False
    messages = [*(message for _, message in inbox), *outbox.values()]
    if any(message is None or message.update or message.values for message in messages):
        return False
    fresh = agent.readings.fresh
    own = [(agent.name, step)] if spec.info.sensor.p else []
    came = own + [(reading.source, reading.step) for _, message in inbox for reading in message.readings]
    return (
        [(reading.source, reading.step) for reading in fresh] == came
        and not any(reading.gaps for reading in fresh)
        and {reading.source for reading in fresh} >= set(agent.needs)
    )


def can_repeat(agent: Agent) -> bool:
    """Whether its observer is ready to take steps in batches."""
    return isinstance(agent.observer, Batched) and agent.observer.can_repeat


def resume(agent: Agent, step: int, recent: Collection[bytes]) -> None:
    """Before `step`, after steady ones that only the observer took. `recent` came in the last of them."""
    agent.readings.repeat(step - len(recent), recent)
    agent.watch.reset_silence(step - 1)
    agent.gossip.heard = dict.fromkeys(agent.neighbours, step - 2)
