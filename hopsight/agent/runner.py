"""An agent with its links and its rows: one life of a node, less the sockets and the clock."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import RunFailed
from ..models.readings import Reading
from ..network.link_emulator import LinkEmulator, LinkSpec
from ..network.messages import Message
from ..observers import DEFAULT
from ..observers.registry import observer_class
from ..util.arrays import LARGEST_VALUE, Array
from ..util.notices import Notice
from .core import Agent


@dataclass(frozen=True, eq=False)
class Estimate:
    """`x` is the agent's estimate of the state at `step`, from all that reached it before that step.

    `std` holds the standard deviation of each entry's error. Only `relay-kalman` has it.
    """

    agent: str
    step: int
    x: Array
    std: Array | None


class AgentRunner:
    """`row` holds the parts of the rows that are not taken yet. The driver adds its own after each step."""

    def __init__(self, agent: Agent, links: LinkSpec, first_step: int) -> None:
        self.agent, self.links = agent, LinkEmulator(agent.spec.info, links, first_step)
        self.row: list[Any] = []
        self.next_step = self._unsent = first_step
        n, p = agent.spec.model.n, agent.spec.info.sensor.p
        tracks = observer_class(agent.spec.options.method).tracks_covariance
        self._unknown = np.full(n, np.nan)
        self._unknown_deviations = np.full((n + p) * tracks, np.nan)

    def step(
        self, own: list[Reading], u: Array, inbox: list[tuple[str, Message]]
    ) -> Mapping[str, Message | None]:
        """Takes the next step, and returns what goes on the wire."""
        step, agent, links = self.next_step, self.agent, self.links
        links.count(step, inbox)
        outbox = agent.step(step, own, u, inbox, links.closed(step))
        estimate, deviations = agent.held or (self._unknown, None)
        self.row += estimate, self._unknown_deviations if deviations is None else deviations
        self.next_step = step + 1
        return links.transmit(step, outbox)

    def repeat(self, inputs: list[Array], arrivals: list[bytes]) -> None:
        """Takes steps that are like the last, which was steady, and whose messages have been sent."""
        observer = self.agent.observer
        estimates = observer.repeat(self.next_step, inputs, arrivals, self.agent.readings.depth)
        deviations = self._unknown_deviations if observer.deviations is None else observer.deviations
        self.row.append(np.hstack([estimates, np.tile(deviations, (len(estimates), 1))]))
        self.next_step += len(arrivals)

    def take_rows(self) -> tuple[int, bytes]:
        """The first step of the rows, and the rows."""
        first, self._unsent = self._unsent, self.next_step
        parts, self.row = self.row, []
        return first, b"".join(parts)

    def require_finite(self) -> None:
        estimate, method = self.agent.estimate, self.agent.spec.options.method
        if estimate is not None and not np.abs(estimate).max() < LARGEST_VALUE:
            remedy = "Check the model and the readings."
            if not self.agent.observer.optimal:
                remedy = f"{method} can do so while data is missing. {DEFAULT} does not."
            raise RunFailed(
                f"The estimate of {self.agent.name} has diverged by step {self.next_step:,}. {remedy}"
            )

    def newest(self) -> Estimate | None:
        estimate = self.agent.estimate
        if estimate is None:
            return None
        deviations = self.agent.observer.deviations
        std = None if deviations is None else deviations[: len(estimate)].copy()
        return Estimate(self.agent.name, self.next_step, estimate[:, 0].copy(), std)


def scripted_crash(step: int) -> Notice:
    return Notice(step, "info", "crashed, as the script says")
