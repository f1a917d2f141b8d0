"""Steps that are taken in batches, held against the same steps one by one, and against a cluster."""

import numpy as np
import pytest
from cluster import assert_same_numbers

import hopsight
from hopsight.agent.runner import AgentRunner

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ALL_HOPS = {"network.hops_per_step": "all", "observer.estimate": "filtered"}


def replay(changes, steps=700, silence=slice(0)):
    """ring11 with offsets and an input, on a recording with gaps."""
    random = np.random.default_rng(0)
    readings = 0.01 * random.standard_normal((steps, 42))
    readings[random.random(readings.shape) < 0.3] = np.nan
    readings[silence, :4] = np.nan
    plant = {"plant.y0": 0.001, "plant.B": [1] + [0] * 21, "plant.input": {"constant": 0.5}}
    source = {"plant.source": {"type": "replay", "readings": readings}, "run.steps": steps}
    return hopsight.load("ring11", plant | source | changes)


def told(run):
    return sorted((event["step"], event["process"], event["kind"]) for event in run.events)


def sent(run):
    return [agent["bytes_sent"] for agent in run.summary["agents"].values()]


@pytest.mark.parametrize(
    ("changes", "silence"),
    [({}, slice(0)), ({"observer.max_hops": 2}, slice(100, 200)), (ALL_HOPS, slice(100, 200))],
    ids=str,
)
def test_batches_change_no_bit_and_no_notice(changes, silence, monkeypatch):
    scenario = replay(changes, 300, silence)
    in_batches = hopsight.simulate(scenario)
    monkeypatch.setattr(AgentRunner, "can_take_batches", False)
    singly = hopsight.simulate(scenario)
    assert_same_numbers(in_batches, singly)
    np.testing.assert_array_equal(in_batches.std, singly.std)
    assert told(in_batches) == told(singly)
    assert bool(silence.stop) == any(kind == "quiet" for *_, kind in told(singly))
    if not changes:
        assert sent(in_batches) == sent(singly)


@pytest.mark.system
@pytest.mark.parametrize("changes", [{}, ALL_HOPS], ids=str)
def test_a_cluster_gives_the_same_numbers_and_sends_the_bytes_that_are_counted(changes):
    scenario = replay(changes)
    run, simulated = hopsight.run(scenario), hopsight.simulate(scenario)
    assert_same_numbers(run, simulated)
    assert sent(run) == sent(simulated)
