"""A relay that keeps talking but passes nothing on is routed round, and an honest one never is."""

import numpy as np
import pytest

import hopsight
from hopsight.records.events import read_events

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def ring(faults, changes=None, sensorless=()):
    """Each of seven agents reads a random walk of its own, so an agent that is starved drifts off."""
    agents = {f"a{i}": {"measures": f"x{i}", "R": 0.1} for i in range(1, 8)}
    A = np.diag([0.0 if name in sensorless else 0.999 for name in agents])
    scenario = hopsight.Scenario(
        {"A": A, "Q": 1},
        agents | {name: {} for name in sensorless},
        network={"topology": "ring"},
        faults=faults,
        run={"steps": 200, "seed": 1},
    )
    return hopsight.load(scenario, changes or {})


def blamed(run, kind="link-withholds"):
    return {event["fields"]["sender"] for event in read_events(run.folder) if event["kind"] == kind}


def errors(run, steps):
    return ((run.estimates - run.truth)[:, steps] ** 2).sum(axis=2).mean(axis=1)


@pytest.mark.parametrize(
    ("first", "changes"),
    [
        (0, {}),
        (50, {"network.hops_per_step": "all"}),
        (0, {"network.hops_per_step": 2}),
        (50, {"observer.resend": True}),
    ],
    ids=str,
)
def test_the_others_do_as_well_as_if_it_had_crashed(first, changes):
    """It has no sensor, so its crash costs them nothing but the way through it."""
    withheld = hopsight.simulate(ring([{"agent": "a1", "withholds": [first]}], changes, ["a1"]))
    crashed = hopsight.simulate(ring([{"agent": "a1", "crash": first + 1}], changes, ["a1"]))
    assert blamed(withheld) == {"a1"}
    np.testing.assert_allclose(
        withheld.estimates[1:, first + 40 :], crashed.estimates[1:, first + 40 :], atol=1e-6
    )


def test_its_own_readings_are_still_used_and_the_routes_return():
    run = hopsight.simulate(ring([{"agent": "a1", "withholds": [30, 120]}]))
    sound = hopsight.simulate(ring([]))
    np.testing.assert_allclose(run.estimates[:, :, 0], sound.estimates[:, :, 0], atol=1e-9)
    assert errors(run, slice(60, 120)).max() < 2 * errors(sound, slice(60, 120)).max()
    np.testing.assert_allclose(run.estimates[:, 150:], sound.estimates[:, 150:], atol=1e-6)
    assert blamed(run, "link-back") == {"a1"}


def test_it_is_found_under_loss_and_in_many_runs_at_once():
    fault = {"agent": "a1", "withholds": [20]}
    assert blamed(hopsight.simulate(ring([fault, {"links": "all", "loss": 0.3}]))) == {"a1"}
    assert hopsight.compare(ring([fault]), runs=3, methods="relay-kalman")["relay-kalman"]["mse"] < 30


@pytest.mark.parametrize(
    "faults",
    [
        [{"agent": name, "sensor_off": [20, 150]} for name in ("a2", "a3")] + [{"links": "all", "delay": 0}],
        [{"links": "all", "loss": 0.5}],
        [{"links": "all", "delay": 12}],
        [{"links": "a1 <-> a2", "down": [20, 60]}, {"agent": "a5", "crash": 30, "restart": 90}],
    ],
    ids=["quiet sensors", "loss", "delay", "outages"],
)
def test_an_honest_relay_is_not_blamed(faults):
    assert not blamed(hopsight.simulate(ring(faults)))


def test_check_says_when_there_is_no_way_round():
    (warning,) = hopsight.check(
        hopsight.load("line3", {"faults": [{"agent": "a2", "withholds": [9]}]})
    ).warnings
    assert "cut a1 off" in warning


@pytest.mark.system
@pytest.mark.parametrize("hops", [1, "all"])
def test_real_nodes_give_the_same_numbers(hops):
    scenario = ring([{"agent": "a1", "withholds": [30, 120]}], {"network.hops_per_step": hops})
    np.testing.assert_array_equal(hopsight.run(scenario).estimates, hopsight.simulate(scenario).estimates)
