"""A simulation's fast path, held against its ordinary step."""

import numpy as np
import pytest

import hopsight
from hopsight.simulation.engine import Simulation

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STEERED = {"plant.B": [[1], [0], [0], [1]], "plant.input": {"file": np.sin(np.arange(400.0))[:, None]}}
ONE_WAY = {"network": {"topology": "directed-ring"}, "observer.estimate": "filtered"}
NO_SENSOR = {"plant.A": 0.5 * np.eye(4), "agents.a2": {}, "observer.max_hops": 1}


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("ring11", {}),
        ("line3", STEERED),
        ("line3", ONE_WAY),
        ("line3", NO_SENSOR),
        ("line3", {"observer.gate": 3.2}),
    ],
)
def test_most_steps_take_it_and_change_no_number(name, changes, monkeypatch):
    scenario = hopsight.load(name, changes | {"run.steps": 400})
    ordinary_steps = []
    step = Simulation.step
    monkeypatch.setattr(Simulation, "step", lambda self: ordinary_steps.append(1) or step(self))
    fast = hopsight.simulate(scenario)
    assert len(ordinary_steps) < 250
    monkeypatch.setattr(Simulation, "_is_plain", lambda self: False)
    ordinary = hopsight.simulate(scenario)
    np.testing.assert_array_equal(fast.estimates, ordinary.estimates)
    np.testing.assert_array_equal(fast.std, ordinary.std)
    for key in ("bytes_sent", "lost", "late", "outliers", "innovations"):
        assert [a[key] for a in fast.summary["agents"].values()] == [
            a[key] for a in ordinary.summary["agents"].values()
        ]
