"""The fast path engages in a real cluster, and changes no number."""

import re

import numpy as np
import pytest
from cluster import assert_same_numbers

import hopsight

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SPIKE = [{"agent": "a2", "spike": 50, "at": 700}]


def fast_steps(run):
    logs = [(run.folder / f"logs/{name}.log").read_text() for name in run.agents]
    return [int(re.search(r"([\d,]+) steps took the fast path", log)[1].replace(",", "")) for log in logs]


@pytest.mark.parametrize(
    "changes",
    [{}, {"observer.estimate": "filtered"}, {"observer.gate": 5}, {"observer.gate": 5, "faults": SPIKE}],
    ids=["plain", "filtered", "gate", "gate that fires"],
)
def test_most_steps_take_it_and_give_the_numbers_of_the_ordinary_step(changes, monkeypatch):
    monkeypatch.setattr("hopsight.simulation.engine.Simulation._is_plain", lambda self: False)
    scenario = hopsight.load("line3", {"run.steps": 1_000} | changes)
    run, ordinary = hopsight.run(scenario), hopsight.simulate(scenario)
    assert min(fast_steps(run)) > 300
    assert_same_numbers(run, ordinary)
    np.testing.assert_array_equal(run.std, ordinary.std)


def test_under_loss_no_step_takes_it():
    run = hopsight.run(hopsight.load("line3", {"faults": [{"links": "all", "loss": 0.1}], "run.steps": 200}))
    assert fast_steps(run) == [0, 0, 0]
