"""Scenarios that replay small files."""

from pathlib import Path

import numpy as np

import hopsight

CART = {"time": "continuous", "states": ["pos", "speed"], "A": [[0, 1], [0, 0]], "Q": [0, 1e-4]}
ROOM = {"states": ["temp"], "A": 1, "Q": 0.01}
UNIX = 1_700_000_000


def replay(text, name="log.csv", **keys):
    Path(name).write_text(text, encoding="utf-8")
    return {"type": "replay", "file": name, **keys}


def table(header, *columns):
    rows = [",".join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\n".join([header, *rows, ""])


def room(source, agents=("a",), **plant):
    """Agents that all measure one temperature."""
    sensors = {name: {"measures": "temp", "R": 1} for name in agents}
    return hopsight.Scenario(ROOM | plant | {"source": source}, sensors, "line", observer={"P0": 100})


def cart(source, agents=None, period=1, **plant):
    """Agents that all measure a cart's position. `agents` maps each to its further keys."""
    sensors = {name: {"measures": "pos", "R": 1e-4} | keys for name, keys in (agents or {"gps": {}}).items()}
    plant = CART | plant | {"period": period} | ({"source": source} if source else {})
    return hopsight.Scenario(plant, sensors, "line", observer={"P0": 100})


def readings(scenario, agent=None):
    """What the plant's source replays, or else that agent's own. One column comes as a vector."""
    values = (scenario.own_sources[agent] if agent else scenario.plant.source).arrays["readings"]
    return values[:, 0] if values.shape[1] == 1 else values


def truth(scenario):
    return scenario.plant.source.arrays["truth"]


def only_warning(scenario):
    assert len(scenario.warnings) == 1, scenario.warnings
    return scenario.warnings[0]


def assert_replays_from_its_folder(scenario):
    """The scenario that a run stores gives the same run again."""
    first = hopsight.simulate(scenario, "first")
    again = hopsight.simulate("first/scenario.yaml", "again")
    for part in ("estimates", "truth", "inputs"):
        np.testing.assert_allclose(getattr(again, part), getattr(first, part), rtol=1e-12)
