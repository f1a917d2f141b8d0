"""The readings of many steps at once, on a network with one hop per step that loses none.

Each reading then reaches each agent at an age that its route fixes, so no message has to be made. The frames
that would have carried them are only counted.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..agent.core import Agent
from ..models.blocks import Entry
from ..models.readings import NOT_YET
from ..util.arrays import Array
from ..wire.block_frames import BlockFrames


class FixedRoutes:
    """Follows the agents' routing tables once, and then hands batches of readings over."""

    def __init__(self, agents: Mapping[str, Agent], frames: Mapping[str, BlockFrames]) -> None:
        self._agents = agents
        self._frames = frames
        self._sources = [name for name, agent in agents.items() if agent.spec.info.width]
        self._numbers = {name: number for number, name in enumerate(self._sources)}
        self._widths = [agents[name].spec.info.width for name in self._sources]
        self._starts = np.cumsum([0, *self._widths])
        ages = _ages(agents, self._sources)
        self._windows = {name: self._window(agent, ages[name]) for name, agent in agents.items()}
        self._carried = {
            (name, receiver): [
                Entry(source, age, agents[source].spec.info.width)
                for source, age in ages[name].items()
                if source in agent.table.forward.get(receiver, ())
            ]
            for name, agent in agents.items()
            for receiver in agent.neighbours
        }
        oldest = max((age for known in ages.values() for age in known.values()), default=0)
        # For each recent step and source, how many of its numbers were no gaps.
        self._recent = np.zeros((oldest, len(self._sources)), int)

    def hand_over(self, count: int) -> dict[str, int]:
        """Gives each agent the others' readings of the batch. Returns the bytes that each has sent."""
        own = [self._agents[name].readings.own_batch(count) for name in self._sources]
        table = np.concatenate([np.empty((count, 0, 1)), *own, np.full((count, 1, 1), np.nan)], axis=1)
        for name, (columns, ages) in self._windows.items():
            self._agents[name].readings.put_batch(table.take(columns, axis=1), ages)
            self._agents[name].forwarder.forget()
            self._agents[name].watch.relays.excuse_until(self._agents[name].readings.step)
        return self._bytes_sent(table[:, :-1, 0])

    def _window(self, agent: Agent, ages: Mapping[str, int]) -> tuple[np.ndarray, np.ndarray]:
        """The table's column for each of the agent's, which is the last for none, and each source's age."""
        columns: list[int] = []
        for source, own in agent.readings.columns.items():
            start = self._starts[self._numbers[source]]
            columns += range(start, start + len(own)) if source in ages else [-1] * len(own)
        return np.array(columns, int), np.array([ages.get(s, NOT_YET) for s in agent.readings.sources], int)

    def _bytes_sent(self, table: Array) -> dict[str, int]:
        sent = dict.fromkeys(self._agents, 0)
        if not self._carried:
            return sent
        present = np.add.reduceat(~np.isnan(table), self._starts[:-1], axis=1, dtype=int)
        oldest = len(self._recent)
        present = np.concatenate([self._recent, present])
        self._recent = present[len(table) :]
        steps = np.arange(oldest, len(present))[:, None]
        for (name, _), entries in self._carried.items():
            ages = np.array([entry.age for entry in entries], int)
            sources = np.array([self._numbers[entry.source] for entry in entries], int)
            sent[name] += int(self._frames[name].step_sizes(entries, present[steps - ages, sources]).sum())
        return sent


def _ages(agents: Mapping[str, Agent], sources: list[str]) -> dict[str, dict[str, int]]:
    """For each agent, the age at which it gets each source's readings."""
    ages: dict[str, dict[str, int]] = {name: {} for name in agents}
    for source in sources:
        ages[source][source] = 0
        reached = [source]
        for name in reached:
            for receiver, wanted in agents[name].table.forward.items():
                if source in wanted and source not in ages[receiver]:
                    ages[receiver][source] = ages[name][source] + 1
                    reached.append(receiver)
    return ages
