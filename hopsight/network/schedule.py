"""How long a reading takes to arrive when links follow a schedule and relays hold what they cannot send."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .graph import Link, Phase

_NEVER = 2**30  # with room to add to it, also where NumPy's integers have 32 bits

Ages = dict[str, np.ndarray]  # for each agent, the steps to the receiver from each step of the period


def arrival_ages(
    agents: list[str],
    schedule: tuple[Phase, ...],
    receiver: str,
    hops_per_step: int | None = 1,
    delays: Mapping[Link, int] | None = None,
) -> Ages:
    """For each agent that can reach `receiver`, the age on arrival of each reading of a period.

    Within a step, a reading may cross `hops_per_step` − 1 of the links that are up, or any number with None.
    It crosses one more with the message that ends the step, and arrives in the next.
    """
    delays = delays or {}
    period = sum(phase.steps for phase in schedule)
    known = set(agents)
    waits = {link: wait for link, wait in _waits(schedule, period).items() if link[0] in known}
    steps = np.arange(period)
    prompt = {link: wait for link, wait in waits.items() if not delays.get(link)}
    ages = {receiver: np.zeros(period, int)}
    while True:
        # With no hops left in a step, a reading is held for the next, or goes with a message that ends one.
        better = {name: 1 + np.roll(series, -1) for name, series in ages.items()}
        better[receiver] = ages[receiver]
        for (sender, relay), wait in waits.items():
            if relay in ages:
                leg = wait + 1 + delays.get((sender, relay), 0)
                _improve(better, sender, leg + ages[relay][(steps + leg) % period])
        if hops_per_step != 1:
            # Hops are put in front one at a time. Only the first of a step can have waited for its link.
            for _ in range(min(hops_per_step or len(agents), len(agents)) - 2):
                if _same(better, better := _with_hop(better, prompt, may_wait=False)):
                    break
            better = _with_hop(better, prompt, may_wait=True)
        for name, series in ages.items():
            _improve(better, name, series)
        if _same(ages, better):
            return ages
        ages = better


def longest_wait(agents: list[str], schedule: tuple[Phase, ...], hops_per_step: int | None = 1) -> int:
    """The greatest age at which any reading reaches any agent."""
    tables = (arrival_ages(agents, schedule, agent, hops_per_step) for agent in agents)
    return max(int(ages.max()) for table in tables for ages in table.values())


def _with_hop(ages: Ages, waits: Mapping[Link, np.ndarray], may_wait: bool) -> Ages:
    """The ages if a journey may begin with one more hop that takes no time."""
    better = dict(ages)
    for (sender, relay), wait in waits.items():
        if relay in ages:
            through = wait + ages[relay][(np.arange(len(wait)) + wait) % len(wait)]
            _improve(better, sender, through if may_wait else np.where(wait, _NEVER, through))
    return better


def _improve(ages: Ages, name: str, other_way: np.ndarray) -> None:
    ages[name] = np.minimum(ages.get(name, other_way), other_way)


def _same(old: Ages, new: Ages) -> bool:
    return old.keys() == new.keys() and all(np.array_equal(old[name], new[name]) for name in old)


def _waits(schedule: tuple[Phase, ...], period: int) -> dict[Link, np.ndarray]:
    """For each link and each step of the period, the steps until the link is up."""
    lengths = [phase.steps for phase in schedule]
    steps = np.arange(period)
    waits = {}
    for link in dict.fromkeys(link for phase in schedule for link in phase.links):
        up = np.flatnonzero(np.repeat([link in phase.links for phase in schedule], lengths))
        up = np.append(up, up[0] + period)
        waits[link] = up[np.searchsorted(up, steps)] - steps
    return waits
