"""How long a reading takes to arrive when links follow a schedule and relays hold what they cannot send."""

from __future__ import annotations

import numpy as np

from .graph import Link, Phase


def arrival_ages(agents: list[str], schedule: tuple[Phase, ...], receiver: str) -> dict[str, np.ndarray]:
    """For each agent that can reach `receiver`, the age on arrival of each reading of a period."""
    period = sum(phase.steps for phase in schedule)
    steps = np.arange(period)
    waits = {link: wait for link, wait in _waits(schedule, period).items() if link[0] in agents}
    ages = {receiver: np.zeros(period, int)}
    improved = {receiver}
    while improved:
        relays, improved = improved, set()
        for (sender, relay), wait in waits.items():
            if relay in relays:
                through = wait + 1 + ages[relay][(steps + wait + 1) % period]
                if sender not in ages or (through < ages[sender]).any():
                    ages[sender] = np.minimum(through, ages.get(sender, through))
                    improved.add(sender)
    return ages


def longest_wait(agents: list[str], schedule: tuple[Phase, ...]) -> int:
    return max(int(ages.max()) for agent in agents for ages in arrival_ages(agents, schedule, agent).values())


def _waits(schedule: tuple[Phase, ...], period: int) -> dict[Link, np.ndarray]:
    """For each link and each step of the period, the steps until the link is up."""
    lengths, steps = [phase.steps for phase in schedule], np.arange(period)
    waits = {}
    for link in dict.fromkeys(link for phase in schedule for link in phase.links):
        up = np.flatnonzero(np.repeat([link in phase.links for phase in schedule], lengths))
        up = np.append(up, up[0] + period)
        waits[link] = up[np.searchsorted(up, steps)] - steps
    return waits
