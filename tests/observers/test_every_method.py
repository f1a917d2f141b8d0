"""What holds for every line of the table of methods."""

import numpy as np
import pytest
from cluster import assert_same_numbers
from random_cases import random_scenario

import hopsight
from hopsight.observers import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# A continuous plant on two-way links suits every method. Two agents see nothing of its oscillator.
SUITS_ALL = {"network.topology": "ring", "plant.period": 0.1, "observer.x0": 1}
# An agent that hears nobody can only wait for the oscillation to die out.
DAMPED = {"plant.A": [[-1, 0, 0], [0, -0.3, -1], [0, 1, -0.3]]}

CONTINUOUS_ONLY = {"switching", "switching-hinf"}


@pytest.mark.parametrize("method", METHODS)
def test_it_runs_as_it_simulates_converges_and_meets_its_prediction(method):
    def scenario(**changes):
        changes = {key.replace("_", ".", 1): value for key, value in changes.items()}
        plant = SUITS_ALL | DAMPED if method == "local" else SUITS_ALL
        return hopsight.load("switching6_noisy", plant | {"observer.method": method} | changes)

    assert_same_numbers(hopsight.run(scenario(run_steps=100)), hopsight.simulate(scenario(run_steps=100)))

    quiet = hopsight.simulate(scenario(plant_noise="none", run_steps=1000))
    errors = np.abs(quiet.estimates - quiet.truth).max(axis=(0, 2))
    assert errors[0] > 1 and errors[-1] < 1e-4

    figures = hopsight.compare(scenario(run_steps=600), runs=200, methods=[method])[method]
    assert figures["mse"] == pytest.approx(figures["predicted_mse"], rel=0.08)
    assert figures["mse"] == pytest.approx(figures["steady_mse"], rel=0.08)
    assert figures["over_limit"] >= 1 - 1e-9


@pytest.mark.parametrize("seed", range(200, 212))
def test_on_a_random_plant_every_method_for_it_is_accepted_and_sound(seed):
    results = hopsight.compare(random_scenario(seed, steps=100)[0](), runs=400)
    assert list(results) == list(METHODS)
    assert results["relay-kalman"]["over_limit"] == pytest.approx(1)
    refused = {method: figures["refused"] for method, figures in results.items() if "refused" in figures}
    assert refused.keys() == CONTINUOUS_ONLY, refused
    for method in METHODS.keys() - CONTINUOUS_ONLY:
        figures = results[method]
        assert figures["mse"] == pytest.approx(figures["predicted_mse"], rel=0.15), method
        assert figures["decay"] < 1 and figures["over_limit"] >= 1 - 1e-9, method


@pytest.mark.parametrize("method", ["relay-kalman", "switching", "switching-hinf"])
def test_on_a_schedule_run_equals_simulate(method):
    scenario = hopsight.load("switching6_noisy", {"observer.method": method, "run.steps": 220})
    assert_same_numbers(hopsight.run(scenario), hopsight.simulate(scenario))


def test_the_noise_is_the_same_whatever_the_method_and_the_network():
    first = hopsight.simulate("line3")
    other = hopsight.simulate(
        hopsight.load("line3", {"observer.method": "subspace-lq", "network.topology": "complete"})
    )
    np.testing.assert_array_equal(first.truth, other.truth)
    np.testing.assert_array_equal(first.readings["a2"], other.readings["a2"])


def test_uniform_noise_is_bounded_and_has_the_same_covariance():
    changes = {"plant.noise": "uniform", "plant.A": (0.5 * np.eye(4)).tolist(), "run.steps": 5000}
    run = hopsight.simulate(hopsight.load("line3", changes))
    noise = run.readings["a1"][:, 0] - run.truth[:, 0]
    assert np.abs(noise).max() <= np.sqrt(3 * 0.01) and noise.var() == pytest.approx(0.01, rel=0.05)
