"""Ages on a schedule, against a reading that is flooded step by step."""

import numpy as np
import pytest

from hopsight.network.graph import Phase
from hopsight.network.schedule import arrival_ages


def flooded_age(up, source, receiver, taken, hops_per_step, delays):
    holding, on_the_way = {source}, []
    for step in range(taken, taken + 200):
        links = up[step % len(up)]
        holding |= {agent for arrival, agent in on_the_way if arrival == step}
        for _ in range((hops_per_step or 99) - 1):
            holding |= {b for a, b in links if a in holding and (a, b) not in delays}
        if receiver in holding:
            return step - taken
        on_the_way += [(step + 1 + delays.get((a, b), 0), b) for a, b in links if a in holding]
    return None


@pytest.mark.parametrize("hops_per_step", [1, 2, 3, 4, None])
def test_each_reading_takes_the_earliest_journey(hops_per_step):
    agents = list("abcdefg")
    for seed in range(12):
        random = np.random.default_rng(seed)
        links = [
            (a, b)
            for a in agents
            for b in agents
            if ord(a) - ord(b) == 1 or (a != b and random.random() < 0.06)
        ]
        schedule = tuple(
            Phase(int(random.integers(1, 3)), tuple(link for link in links if random.random() < 0.65))
            for _ in range(3)
        )
        delays = {links[2]: 2} if seed % 3 == 0 else {}
        up = [phase.links for phase in schedule for _ in range(phase.steps)]
        ages = arrival_ages(agents, schedule, "a", hops_per_step, delays)
        for source in agents:
            if flooded_age(up, source, "a", 0, 1, delays) is None:
                assert source not in ages
            else:
                right = [
                    flooded_age(up, source, "a", taken, hops_per_step, delays) for taken in range(len(up))
                ]
                assert ages[source].tolist() == right
