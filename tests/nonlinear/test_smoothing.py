"""`smooth` and `fit --parameters`, against statsmodels, FilterPy and the textbook's recursion."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest
from cluster import ROOT, command
from rover import Q, by_filterpy, drive, ranges_of, rover
from scipy.io import loadmat
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import hopsight
from hopsight.analysis.central import smoother

A = np.array([[1, 0.1, 0], [0, 0.9, 0.2], [0, 0, 0.5]])
B = np.array([[0], [1], [0.3]])
C = np.array([[1.0, 0, 0], [0, 1, 1]])
R = np.array([[0.5, 0.2], [0.2, 1]])


def linear_run(Q, P0):
    plant = {
        "A": A,
        "B": B,
        "Q": Q,
        "u0": 2,
        "y0": [5, 0],
        "input": {"sine": {"amplitude": 1, "hertz": 0.05}},
    }
    faults = [{"agent": "a", "sensor_off": [20, 30]}]
    agents = {"a": {"C": C, "R": R}}
    return hopsight.simulate(
        hopsight.Scenario(plant, agents, observer={"P0": P0}, run={"steps": 80}, faults=faults)
    )


@pytest.mark.parametrize(
    ("Q", "P0"),
    [
        ([0.1, 0.2, 0.3], [1, 2, 3]),
        ([0, 0.2, 0], [0, 1, 0]),
        ([0, 0, 0], [1, 1, 1]),
        ([0.1, 0.2, 0.3], "diffuse"),
    ],
)
def test_the_smoother_agrees_with_statsmodels(Q, P0):
    run = linear_run(Q, P0)
    theirs = KalmanSmoother(
        2, 3, design=C, obs_cov=R, transition=A, selection=np.eye(3), state_cov=np.diag(Q)
    )
    theirs.bind(run.readings["a"] - [5, 0])
    theirs["state_intercept"] = B @ (run.inputs - 2).T
    if P0 == "diffuse":
        theirs.initialize_diffuse()
    else:
        theirs.initialize_known(np.zeros(3), np.diag(P0))
    result = theirs.smooth()
    ours = hopsight.smooth(run)
    np.testing.assert_allclose(ours.smoothed, result.smoothed_state.T, atol=1e-6)
    np.testing.assert_allclose(ours.std**2, np.diagonal(result.smoothed_state_cov), atol=1e-6)


def test_steps_that_do_not_fit_into_memory_are_filtered_again(monkeypatch):
    run = linear_run(0.1, 1)
    whole = hopsight.smooth(run)
    monkeypatch.setattr(smoother, "_KEPT_BYTES", 35_000)
    np.testing.assert_array_equal(hopsight.smooth(run).smoothed, whole.smoothed)


def test_the_extended_smoother_agrees_with_the_plain_recursion():
    run = hopsight.simulate(rover({"agents.east.every": 3}))
    x, P, F, _ = by_filterpy(ranges_of(run), run.inputs)
    for step in reversed(range(run.steps - 1)):
        predicted = F[step] @ P[step] @ F[step].T + Q
        gain = P[step] @ F[step].T @ np.linalg.inv(predicted)
        x[step] += gain @ (x[step + 1] - drive(x[step], run.inputs[step], {}))
        P[step] += gain @ (P[step + 1] - predicted) @ gain.T
    best = hopsight.smooth(run)
    np.testing.assert_allclose(best.smoothed, x, atol=1e-6)
    np.testing.assert_allclose(best.std**2, np.diagonal(P, axis1=1, axis2=2), rtol=1e-5)


def test_a_folder_is_smoothed_without_the_model_s_file_and_read_without_running_it():
    shutil.copytree(ROOT / "examples/robots", "robots")
    with Path("robots/model.py").open("a") as file:
        file.write("\nopen('loaded', 'w').close()\n")
    hopsight.simulate(hopsight.load("robots", {"run.steps": 30}), "hall")
    shutil.rmtree("robots")
    printed = json.loads(command("smooth", "hall", "best.npz", "--json").stdout)
    Path("loaded").unlink()
    run = hopsight.open_run("hall")
    run.export("all.csv")
    labels = [text.get_text() for text in hopsight.plot(run, "map").legends[0].get_texts()]
    hopsight.plot(run, "estimates")
    assert "smoothed" in labels and not Path("loaded").exists()
    saved = np.load("best.npz")
    assert printed["rmse"]["y3"] == pytest.approx(
        np.sqrt(np.mean((saved["smoothed"] - run.truth)[15:, 7] ** 2))
    )
    best = hopsight.smooth(run)
    best.export("best.mat")
    best.export("best.csv")
    np.testing.assert_array_equal(loadmat("best.mat")["std"], saved["std"])
    np.testing.assert_allclose(
        pandas.read_csv("best.csv"), np.column_stack([run.time, best.smoothed, best.std])
    )


def test_a_parameter_is_found_with_its_standard_error():
    run = hopsight.simulate(rover({"plant.actual.parameters.scale": 1.05}))
    found = hopsight.fit(run, parameters=["scale"], keep_noise=True)
    scale = found.parameters["scale"]
    below, peak, above = (by_filterpy(ranges_of(run), run.inputs, scale + off)[3] for off in (-1e-3, 0, 1e-3))
    assert found.log_likelihood == pytest.approx(peak, abs=1e-4) and peak > max(below, above)
    assert found.standard_errors["scale"] == pytest.approx(1e-3 / np.sqrt(2 * peak - below - above), rel=0.05)
    assert scale == pytest.approx(1.05, abs=3 * found.standard_errors["scale"])
    np.testing.assert_array_equal(found.Q, Q)
    again = hopsight.fit(hopsight.simulate(found.save("fitted/rover.yaml")), keep_noise=True)
    assert again.log_likelihood > found.log_likelihood_before
    with pytest.raises(hopsight.Refused, match="Did you mean 'scale'"):
        hopsight.fit(run, parameters=["scael"])


def test_a_parameter_and_the_noise_are_found_together_as_by_statsmodels():
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    true = hopsight.Scenario({"A": 0.8, "Q": 1}, {"a": {"C": 1, "R": 0.5}}, run={"steps": 300})
    readings = hopsight.simulate(true).readings["a"]
    theirs = SARIMAX(readings, order=(1, 0, 0), measurement_error=True, enforce_stationarity=False)
    theirs.initialize_known([0], [[3]])
    theirs.loglikelihood_burn = 0
    result = theirs.fit(disp=False, cov_type="oim")
    plant = {"f": lambda x, u, p: p["pole"] * x, "states": "x", "parameters": {"pole": 0.3}, "Q": 20}
    plant["source"] = {"type": "replay", "readings": readings}
    found = hopsight.fit(
        hopsight.Scenario(plant, {"a": {"C": 1, "R": 1e-3}}, observer={"P0": 3}), parameters=["pole"]
    )
    assert found.log_likelihood == pytest.approx(result.llf, abs=0.01)
    np.testing.assert_allclose(
        [found.parameters["pole"], found.R["a"].item(), found.Q.item()], result.params, rtol=0.03
    )
    assert found.standard_errors["pole"] == pytest.approx(result.bse[0], rel=0.05)


def test_a_wrong_first_reading_does_not_shut_the_others_out():
    readings = np.append(85, np.random.default_rng(0).normal(21, 0.1, 199))
    plant = {"A": 1, "Q": 1e-5, "source": {"type": "replay", "readings": readings}}
    run = hopsight.simulate(
        hopsight.Scenario(plant, {"a": {"C": 1, "R": 0.01}}, observer={"P0": "diffuse", "gate": 3})
    )
    assert np.abs(hopsight.smooth(run).smoothed - 21).max() < 0.1


def test_a_start_far_from_the_first_estimate_is_smoothed_within_its_std():
    anchors = {"a": [0, 0], "b": [10, 0], "c": [0, 10]}
    agents = {
        name: {"range": {"states": ["x", "y"], "anchor": at}, "R": 0.01} for name, at in anchors.items()
    }
    plant = {"A": np.eye(2), "Q": 1e-3, "states": ["x", "y"], "x0": [30, -20]}
    run = hopsight.simulate(
        hopsight.Scenario(plant, agents, "line", observer={"x0": 4, "P0": 1e6}, run={"steps": 40})
    )
    best = hopsight.smooth(run)
    assert (np.abs(best.smoothed - run.truth) < 4 * best.std).all() and best.std.max() < 0.5


def test_a_reading_that_is_out_of_view_from_the_estimate_is_left_out_of_a_fit():
    plant = {"A": 0.9, "Q": 1}
    run = hopsight.simulate(hopsight.Scenario(plant, {"a": {"C": [[1], [1]], "R": 1}}, run={"steps": 150}))
    camera = {"h": lambda x, u, p: [x[0], x[0] if x[0] < 1 else None], "R": 1}
    source = {"type": "replay", "readings": run.readings["a"]}
    found = hopsight.fit(hopsight.Scenario(plant | {"source": source}, {"a": camera}), keep_noise=True)
    assert not found.warnings and found.innovations[1].after == pytest.approx(1, abs=0.35)
