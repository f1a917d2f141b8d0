"""Functions and measured inputs in the network."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from cluster import ROOT, assert_same_numbers
from replaying import replay, table
from rover import P0, by_filterpy, drive, ranges_of, rover

import hopsight
from hopsight.agent.prior import predicted_over_gap
from hopsight.models.inputs import held_inputs
from hopsight.network.view import AgentInfo
from hopsight.util.serialization import format_needed, from_plain, to_plain
from hopsight.wire.checks import MessageChecks

ONE_HOP = {"network.hops_per_step": 1}


def test_every_agent_has_the_central_extended_filter():
    run = hopsight.simulate(rover({"agents.west.every": 4}))
    x, P, _, _ = by_filterpy(ranges_of(run), run.inputs)
    np.testing.assert_allclose(run.estimates, np.broadcast_to(x, run.estimates.shape), atol=1e-6)
    np.testing.assert_allclose(run.std[-1] ** 2, np.diagonal(P, axis1=1, axis2=2), rtol=1e-5)
    assert run.truth[-1, 2] > 2 * np.pi and run.readings["wheels"].shape == (120, 0)


def test_inputs_that_are_on_their_way_are_held_and_then_corrected():
    run = hopsight.simulate(rover(ONE_HOP, steps=30))
    ranges = ranges_of(run)
    inputs = run.inputs.copy()
    ranges[-1:, [0, 2]] = np.nan  # north is one hop from the other beacons, and two from the wheels
    inputs[-2:] = inputs[-3]
    np.testing.assert_allclose(run.estimates[2, -1], by_filterpy(ranges, inputs)[0][-1], atol=1e-6)


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_a_linear_plant_as_a_function_gives_the_linear_filter(time):
    A = np.array([[0.9, 0.2], [-0.1, 0.7]]) - (time == "continuous") * np.eye(2)
    plant = {"time": time, "period": 0.5, "states": ["p", "q"], "Q": [0.1, 0.2], "input": {"constant": 1}}
    keys = {"run": {"steps": 40}, "faults": [{"links": "all", "loss": 0.2}]}
    agents = {"a": {"measures": "p", "R": 0.5}, "b": {"C": [1, -2], "R": 1}}
    linear = hopsight.Scenario(plant | {"A": A, "B": [0, 1]}, agents, "line", **keys)
    agents["b"] = {"h": lambda x, u, p: x[0] - 2 * x[1], "R": 1}
    written = hopsight.Scenario(plant | {"f": lambda x, u, p: A @ x + [0, u[0]]}, agents, "line", **keys)
    theirs = hopsight.simulate(linear)
    source = {"type": "replay", "readings": np.hstack(list(theirs.readings.values()))}
    ours = hopsight.simulate(hopsight.load(written, {"plant.source": source}))
    for part in ("estimates", "std"):
        np.testing.assert_allclose(getattr(ours, part), getattr(theirs, part), atol=1e-6)
    assert ours.summary["agents"]["a"]["limit_mse"] == pytest.approx(
        theirs.summary["agents"]["a"]["limit_mse"]
    )


@pytest.mark.parametrize("own_source", [False, True])
def test_a_linear_plant_with_a_measured_valve_equals_one_that_is_told_the_valve(own_source):
    random = np.random.default_rng(0)
    valve = np.where(random.random(150) < 0.3, random.normal(3, 1, 150), np.nan)
    level = random.normal(size=150)
    plant = {"A": 0.9, "B": 1, "C": 1, "D": 0.5, "Q": 0.1, "u0": 3, "inputs": "valve"}
    keys = {"network": {"topology": "line", "hops_per_step": "all"}, "observer": {"estimate": "filtered"}}
    agents = {"gauge": {"measures": "y1", "R": 1}, "rig": {}}
    source = replay(table("gauge,valve", level, valve))
    told = hopsight.simulate(hopsight.Scenario(plant | {"source": source}, agents, **keys))
    agents["rig"] = {"inputs": "valve"} | ({"source": source} if own_source else {})
    measured = hopsight.simulate(hopsight.Scenario(plant | {"source": source}, agents, **keys))
    np.testing.assert_allclose(measured.estimates, told.estimates, atol=1e-9)
    np.testing.assert_array_equal(measured.inputs, held_inputs(valve[:, None], [3]))
    assert measured.summary["agents"]["gauge"]["innovations"] == pytest.approx(
        told.summary["agents"]["gauge"]["innovations"]
    )


def test_a_linear_plant_follows_late_inputs_in_every_run_of_a_comparison():
    plant = {"A": 0.9, "B": 1, "Q": 0.01, "input": {"sine": {"amplitude": 5, "hertz": 0.1}}}
    agents = {"gauge": {"C": 1, "R": 1}, "rig": {"inputs": "input_1"}}
    scenario = hopsight.Scenario(
        plant, agents, {"topology": "line", "hops_per_step": "all"}, run={"steps": 200}
    )
    result = hopsight.compare(scenario, 30, methods=["relay-kalman", "local"], progress=False)
    assert result["relay-kalman"]["nees"] == pytest.approx(1, abs=0.25)
    assert "measured inputs" in result["local"]["refused"]


def test_an_angle_is_read_and_scored_round_the_circle():
    heading = 0.3 * np.arange(60)
    wrapped = (heading + np.pi) % (2 * np.pi) - np.pi
    plant = {"A": [[1, 1], [0, 1]], "Q": 1e-6, "states": ["heading", "rate"], "angles": "heading"}
    plant["source"] = replay(table("compass,true_heading", wrapped, wrapped))
    agents = {"compass": {"measures": "heading", "angles": "heading", "R": 1e-4}}
    run = hopsight.simulate(hopsight.Scenario(plant, agents, observer={"P0": 1}))
    assert run.estimates[0, -1, 0] == pytest.approx(heading[-1], abs=1e-3)
    assert run.summary["agents"]["compass"]["rmse"]["heading"] < 1e-3


def test_the_track_survives_loss_an_outage_a_crash_and_an_outlier():
    faults = [
        {"links": "all", "loss": 0.2},
        {"links": "wheels <-> east", "down": [20, 40]},
        {"agent": "north", "crash": 50, "restart": 70},
        {"agent": "west", "spike": 50, "at": 80},
    ]
    run = hopsight.simulate(rover(ONE_HOP | {"observer.resend": True, "observer.gate": 4, "faults": faults}))
    assert np.abs(run.estimates - run.truth)[:, 75:, :2].max() < 0.6
    assert run.summary["agents"]["west"]["outliers"] >= 1


def test_a_function_that_fails_later_ends_the_run_with_the_step_and_keeps_the_rest():
    def fragile(x, u, p):
        return drive(x, u, p) if x[2] < 3 else [1 / 0]

    for changes in ({"plant.actual.f": drive}, {}):
        said = r"In step 4\d, fragile failed in .*test_network.py, line \d+: Zero.*x = \[.*\] and u = \[0"
        with pytest.raises(hopsight.RunFailed, match=said) as failure:
            hopsight.simulate(rover(changes | {"plant.f": fragile}))
        kept = hopsight.open_run(failure.value.folder)
        assert kept.status == "failed" and np.isfinite(kept.estimates[:, :38]).all() and kept.steps >= 38


def test_other_methods_refuse_and_name_the_one_that_works():
    with pytest.raises(
        hopsight.Refused, match=r"(?s)icf is refused: it is for linear.*relay-kalman works here"
    ):
        hopsight.check(rover({"observer.method": "icf", "observer.estimate": None}))


def test_absent_outputs_cost_next_to_nothing_and_raise_no_warning():
    def camera(x, u, p):
        readings = [None] * p["marks"]
        if x[2] < 1:
            readings[:2] = x[:2]
        return readings

    sent = []
    for marks in (2, 80):
        keys = {"agents.east": {"h": camera, "parameters": {"marks": marks}, "R": 0.01}}
        run = hopsight.simulate(rover(keys))
        sent.append(run.summary["agents"]["east"]["bytes_sent"] / run.steps)
        assert not [event for event in run.events if event["level"] == "warning" and "east" in event["text"]]
        assert run.summary["agents"]["east"]["silent_since"] is None
    assert sent[1] < sent[0] + 60


def test_the_pendulum_is_followed_through_a_swing_from_90_degrees():
    run = hopsight.simulate(hopsight.load(ROOT / "examples/pendulum/swing.yaml", {"run.steps": 80}))
    errors = (run.estimates - run.truth)[:, 10:]
    assert np.ptp(run.truth[:, 2]) > 2.5 and np.abs(errors[..., 2]).max() < 0.01
    assert np.mean((errors / run.std[:, 10:]) ** 2) == pytest.approx(1, abs=0.6)


@pytest.mark.system
def test_run_gives_the_numbers_of_simulate_for_functions_of_a_script_under_faults():
    faults = [{"links": "all", "loss": 0.2}, {"agent": "east", "crash": 30, "restart": 50}]
    scenario = rover(ONE_HOP | {"observer.resend": True, "faults": faults})
    assert_same_numbers(hopsight.run(scenario), hopsight.simulate(scenario))


@pytest.mark.system
def test_run_gives_the_numbers_of_simulate_for_the_robots():
    scenario = hopsight.load("robots", {"run.steps": 150})
    assert_same_numbers(hopsight.run(scenario), hopsight.simulate(scenario))


def test_an_agent_that_rejoins_learns_an_input_that_was_given_long_ago():
    valve = np.append(4.0, np.full(79, np.nan))
    plant = {
        "A": 0.5,
        "B": 1,
        "Q": 0.01,
        "inputs": "valve",
        "source": replay(table("gauge,valve", [8] * 80, valve)),
    }
    agents = {"rig": {"inputs": "valve"}, "gauge": {"C": 1, "R": 100}}
    faults = [{"agent": "gauge", "crash": 30, "restart": 60}, {"links": "all", "down": [70, 80]}]
    run = hopsight.simulate(hopsight.Scenario(plant, agents, "line", faults=faults))
    assert run.estimates[:, -1, 0] == pytest.approx(8)


def test_an_agent_says_when_it_is_cut_off_from_an_input():
    run = hopsight.simulate(rover(ONE_HOP | {"faults": [{"agent": "wheels", "crash": 10}]}, steps=40))
    assert {event["process"] for event in run.events if event["kind"] == "inputs-cut-off"} == set(
        run.agents[1:]
    )


def test_a_card_names_a_function_and_holds_no_code():
    info = rover().agents["east"].info
    checks = MessageChecks(3)
    checks.check_info(from_plain(AgentInfo, to_plain(info)))
    assert "hypot" not in str(to_plain(info))
    for wrong in ({"h": "unknown"}, {"entries": (5,)}, {"angles": (1,)}):
        with pytest.raises(ValueError, match="its sensor's function"):
            checks.check_info(replace(info, form=replace(info.form, **wrong)))


def test_steps_that_are_jumped_over_follow_the_function():
    model = rover().model
    inputs = np.tile([0.2, 0.3], (6, 1))
    start = SimpleNamespace(estimate=np.zeros((3, 1)), root=np.sqrt(P0))
    estimate, root = predicted_over_gap(model, start, list(inputs[:5, :, None]))
    x, P, _, _ = by_filterpy(np.full((6, 3), np.nan), inputs)
    np.testing.assert_allclose(np.hstack([estimate, root.T @ root]), np.column_stack([x[5], P[5]]), atol=1e-6)


def test_only_a_scenario_with_a_new_key_needs_the_new_format():
    assert format_needed(rover().agents["wheels"]) == 3
    named = hopsight.Scenario(
        {"A": 0.5, "B": 1, "Q": 1, "inputs": "valve"}, {"a": {"C": 1, "R": 1}}, run={"steps": 5}
    )
    assert format_needed(named.agents["a"]) == hopsight.simulate(named).summary["format"] == 1
