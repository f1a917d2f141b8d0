"""A node that falls behind: its judgement with the time passed in, and its agent passing steps over."""

import re

import numpy as np
import pytest

import hopsight
from hopsight.agent.core import AgentSample
from hopsight.agent.runner import AgentRunner
from hopsight.analysis.verification import verify
from hopsight.network.link_emulator import LinkSpec
from node.overload import OverloadWatch

PERIOD = 0.01


def live(cost, steps, stall=0.0):
    """A node whose steps take `cost` seconds, with a stall in step 100: its lags, jumps and advice."""
    watch, now, step, lags, jumps, advice = OverloadWatch(PERIOD, 0.0), 0.0, 0, [], 0, []
    while step < steps:
        now = max(now, step * PERIOD) + cost + (stall if step == 100 else 0)
        lags.append(now - step * PERIOD)
        step += 1
        if watch.note(now, lags[-1]):
            step, jumps = int(now / PERIOD), jumps + 1
        advice += filter(None, [watch.advice()])
    return lags, jumps, advice


@pytest.mark.parametrize("stall", [0, 1, 60])
def test_after_a_stall_a_node_with_time_to_spare_takes_every_step(stall):
    lags, jumps, advice = live(0.0002, 10_000, stall)
    assert (jumps, advice) == (0, []) and lags[-1] < PERIOD


@pytest.mark.parametrize("cost", [0.011, 0.03, 0.15])
def test_past_what_it_can_do_the_lag_is_bounded_and_one_warning_gives_a_period_that_holds(cost):
    lags, jumps, advice = live(cost, 100_000)
    assert max(lags) < 1.5 and jumps > 10 and len(advice) == 1
    assert cost < float(re.search(r"plant.period of (\S+) s", advice[0].text)[1]) <= 10 * cost


def alone(skipped=(), jumped=()):
    """The rows of a lone agent over 60 steps."""
    plant = {"A": [[1, 0.1], [0, 0.9]], "B": [[0], [1]], "Q": 0.1}
    agent = verify(hopsight.Scenario(plant, {"a": {"measures": "x1", "R": 1}})).agents["a"]
    runner = AgentRunner(agent, LinkSpec(), 0)
    samples = [
        AgentSample(k, np.array([np.sin(k)]).tobytes(), False, np.array([[np.cos(k)]])) for k in range(60)
    ]
    rows = b""
    while (step := runner.next_step) < 60:
        if step in jumped:
            rows = runner.take_rows()[1] + runner.rows.stored(len(jumped), {})
            runner.jump([samples[k].u for k in jumped])
        else:
            runner.begin(samples[step], [])
            runner.finish()
            (runner.skip if step in skipped else runner.catch_up)()
    return np.frombuffer(rows + runner.take_rows()[1]).reshape(60, -1)


def test_steps_that_are_skipped_cost_no_reading():
    whole, hurried = alone(), alone(skipped=range(10, 45))
    np.testing.assert_allclose(hurried[46:], whole[46:], rtol=1e-9)
    assert np.isfinite(hurried[:, :2]).all() and np.isnan(hurried[11:45, 2:]).all()


def test_after_a_jump_the_estimate_and_its_deviations_are_those_of_a_gap():
    readings = np.sin(np.arange(60.0))
    readings[10:45] = np.nan
    plant = {
        "A": [[1, 0.1], [0, 0.9]],
        "B": [[0], [1]],
        "Q": 0.1,
        "input": {"file": np.cos(np.arange(60.0))[:, None]},
    }
    plant["source"] = {"type": "replay", "readings": readings}
    gap = hopsight.simulate(hopsight.Scenario(plant, {"a": {"measures": "x1", "R": 1}}))
    rows = alone(jumped=range(10, 45))
    np.testing.assert_allclose(rows[45:, :2], gap.estimates[0, 45:], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(rows[45:, 2:4], gap.std[0, 45:], rtol=1e-9)


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_cluster_at_an_impossible_rate_ends_and_says_what_would_hold():
    changes = {"run.clock": "realtime", "plant.period": 5e-5, "run.steps": 60_000}
    run = hopsight.run(hopsight.load("ring11", changes))
    assert run.status == "completed" and run.summary["missed_deadlines"] > 30_000
    assert sum("would hold" in warning for warning in run.summary["warnings"]) == 1
    assert len(run.events) < 50 * len(run.agents)
