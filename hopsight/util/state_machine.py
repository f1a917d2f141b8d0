"""A state machine whose transitions are a table, and whose time is passed in."""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum
from typing import Generic, TypeVar

State = TypeVar("State", bound=Enum)


class StateMachine(Generic[State]):
    """The present `state`, and the time `since` which it has held.

    The table maps each state to its events, and each event to the next state. Its first state is the
    initial one. An event that a state does not list changes nothing, since messages come in any order.
    """

    def __init__(self, table: Mapping[State, Mapping[str, State]], now: float) -> None:
        self.state = next(iter(table))
        self.since = now
        self._table = table
        self._events = {event for row in table.values() for event in row}

    def fire(self, event: str, now: float) -> bool:
        """Says whether the event applied."""
        if event not in self._events:
            raise KeyError(f"no state has the event {event!r}")
        following = self._table[self.state].get(event)
        if following is None:
            return False
        self.state = following
        self.since = now
        return True
