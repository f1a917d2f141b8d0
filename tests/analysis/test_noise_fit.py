"""`fit`, against statsmodels' likelihood, FilterPy's extended filter, and the noise that made the data."""

import json
import os
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from cluster import COMMAND, ROOT, command
from filterpy.kalman import ExtendedKalmanFilter
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import hopsight
from hopsight.analysis.noise_fit.likelihood import Likelihood, LinearProblem

CART = {"time": "continuous", "period": 0.1, "A": [[0, 1], [0, -0.2]], "B": [0, 1], "Q": [0, 0.3]}


def reference(A, C, Q, R, y, x0, P0, drive):
    model = KalmanFilter(len(C), len(A), tolerance=0)
    model.bind(np.ascontiguousarray(y))
    matrices = {"transition": A, "design": C, "state_cov": Q, "obs_cov": R, "selection": np.eye(len(A))}
    for name, matrix in (matrices | {"state_intercept": drive.T}).items():
        model[name] = matrix
    model.initialize_known(x0, P0)
    return model.loglike()


def reference_for(scenario, run):
    """statsmodels' likelihood of a run's readings under a scenario."""
    model = scenario.model
    outputs = scenario.outputs.values()
    u = run.inputs - model.u0
    y = np.hstack([run.readings[name] - one.y0 - u @ one.D.T for name, one in scenario.outputs.items()])
    R = block_diag(*(spec.info.R for spec in scenario.agents.values()))
    C = np.vstack([one.C for one in outputs])
    return reference(model.A, C, model.Q, R, y, scenario.options.x0, scenario.options.P0, u @ model.B.T)


def replay_of(readings, agents=None, observer=None, **plant):
    plant = {"A": 1, "Q": 1, "source": {"type": "replay", "readings": readings}} | plant
    agents = agents or {"a": {"measures": "x1", "R": 1}}
    return hopsight.Scenario(plant, agents, "line", observer=observer or {})


def walk(steps, q=0.01, r=0.25, seed=0):
    draw = np.random.default_rng(seed)
    return np.cumsum(q**0.5 * draw.standard_normal(steps)) + r**0.5 * draw.standard_normal(steps)


@pytest.mark.parametrize("seed", range(8))
def test_the_likelihood_is_statsmodels_and_the_gradient_is_its_derivative(seed):
    draw = np.random.default_rng(seed)
    n, p, steps = draw.integers(1, 6), [1, 2, 3, 50][seed % 4], draw.integers(20, 120)
    A = draw.standard_normal((n, n))
    A *= [0.9, 1.0, 1.5][seed % 3] / np.abs(np.linalg.eigvals(A)).max()
    C, G, U = (
        draw.standard_normal((p, n)),
        draw.standard_normal((n, max(n - 1, 1))),
        draw.standard_normal((n, n)),
    )
    Q, R = G @ G.T, np.eye(p) + 0.3
    y, drive, x0 = draw.standard_normal((steps, p)), draw.standard_normal((steps, n)), draw.standard_normal(n)
    y[draw.random(y.shape) < [0, 0.4][seed // 4]] = np.nan
    found = Likelihood(LinearProblem(A, C, drive, y, x0, U)).gradient(Q, R)

    def expected(Q, R):
        return reference(A, C, Q, R, y, x0, U.T @ U, drive)

    assert found.value == pytest.approx(expected(Q, R), rel=1e-9)
    dQ, dR = 1e-6 * np.cov(draw.standard_normal((n, 9))).reshape(n, n), 1e-6 * np.diag(draw.random(p)) + 1e-7
    assert np.sum(found.Q * dQ) == pytest.approx((expected(Q + dQ, R) - expected(Q - dQ, R)) / 2, rel=1e-4)
    assert np.sum(found.R * dR) == pytest.approx((expected(Q, R + dR) - expected(Q, R - dR)) / 2, rel=1e-4)


def test_line3_s_noise_is_found_from_5000_steps():
    A = hopsight.load("line3").model.A.copy()
    A[3, 3] = 0.99  # or it outgrows float64 at step 2,060
    true = hopsight.load("line3", {"plant.A": A, "run.steps": 5000})
    run = hopsight.simulate(true)
    source = {"type": "replay", "readings": np.hstack(list(run.readings.values()))}
    guesses = hopsight.load(
        true, {"plant.source": source, "plant.Q": 1e-5, "agents.a1.R": 100, "agents.a2.R": 1e-6}
    )
    found = hopsight.fit(guesses)
    for name, spec in true.agents.items():
        assert 1 / 1.2 < found.R[name].item() / spec.info.R.item() < 1.2
    assert found.undetermined == ["plant.Q[x2]"]
    assert found.log_likelihood_before == pytest.approx(reference_for(guesses, run), rel=1e-9)
    assert found.log_likelihood == pytest.approx(
        reference_for(hopsight.load(true, found.overrides), run), abs=1e-6
    )
    assert found.log_likelihood > reference_for(true, run)
    assert [entry.after for entry in found.innovations] == pytest.approx([1, 1, 1], abs=0.02)


@pytest.mark.filterwarnings("ignore:The plant is unstable")
def test_readings_whose_rounding_would_pass_for_noise_are_left_out():
    with pytest.raises(hopsight.RunFailed):
        hopsight.simulate(hopsight.load("line3", {"run.steps": 5000}), "run")
    with pytest.warns(UserWarning, match=r"Only the first 1,7\d\d of 2,0\d\d steps"):
        found = hopsight.fit("run")
    assert found.R["a3"].item() == pytest.approx(0.01, rel=0.2)


@pytest.mark.parametrize("noise", [{"Q": [0, 0.3]}, {"G": [[0], [2]], "Q": 0.075}], ids=["a zero in Q", "G"])
def test_a_continuous_plant_with_inputs_offsets_gaps_and_correlated_sensors(noise):
    plant = CART | noise | {"C": np.eye(2), "D": [[0], [0.5]], "y0": [50, 0], "u0": 2}
    plant["input"] = {"sine": {"amplitude": 3, "hertz": 0.1}}
    agents = {
        "a": {"measures": ["y1", "y2"], "R": [[0.04, 0.01], [0.01, 0.01]]},
        "b": {"C": [1, 0], "R": 0.1, "every": 3},
    }
    faults = [{"agent": "a", "sensor_off": [100, 200]}]
    true = hopsight.Scenario(plant, agents, "line", observer={"P0": 1}, run={"steps": 600}, faults=faults)
    run = hopsight.simulate(true)
    found = hopsight.fit(run)
    assert found.Q[0, 0] == 0 or "G" in noise
    assert found.R["a"][0, 1] == pytest.approx(0.5 * np.sqrt(found.R["a"].diagonal().prod()))
    fitted = hopsight.load(found.save("fitted.yaml"))
    assert found.log_likelihood == pytest.approx(reference_for(fitted, run), abs=1e-6)
    for key, matrix in found.overrides.items():
        for factor in (0.9, 1.1):
            assert reference_for(hopsight.load(fitted, {key: factor * matrix}), run) < found.log_likelihood
    assert all(value.low <= value.before <= 1.1 * value.high for value in found.values)


def test_a_zero_in_q_gives_way_to_clear_evidence():
    readings = np.column_stack([walk(400), walk(400, seed=1)])
    found = hopsight.fit(replay_of(readings, {"a": {"C": np.eye(2), "R": 1}}, A=np.eye(2), Q=[0, 1]))
    assert found.Q.diagonal() == pytest.approx([0.01, 0.01], rel=0.6)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e7])
def test_the_maximum_is_found_in_any_unit_and_from_any_guess(unit):
    y = walk(300)
    best = minimize(
        lambda v: (
            -reference(
                [[1]], [[1]], [[np.exp(v[0])]], [[np.exp(v[1])]], y[:, None], [0], [[1]], 0 * y[:, None]
            )
        ),
        [0, 0],
        method="Nelder-Mead",
    )
    found = hopsight.fit(replay_of(unit * y, observer={"P0": unit**2}))
    assert_allclose([found.Q.item(), found.R["a"].item()], unit**2 * np.exp(best.x), rtol=0.01)


def test_the_ranges_hold_the_true_values_about_as_often_as_they_claim():
    fits = [hopsight.fit(replay_of(walk(300, q=0.1, seed=seed), observer={"P0": 1})) for seed in range(40)]
    pairs = [(value, true) for found in fits for value, true in zip(found.values, (0.1, 0.25), strict=True)]
    assert 70 <= sum(value.low < true < value.high for value, true in pairs) < 80


def test_what_the_data_cannot_tell_apart_or_does_not_show_is_named():
    # x1 is white, so its noise is the same as its sensor's. Nobody reads x2, and b's sensor is silent.
    readings = np.column_stack([walk(2000, q=0), np.full(2000, np.nan)])
    agents = {"a": {"measures": "x1", "R": 1}, "b": {"measures": "x1", "R": 3}}
    with warnings.catch_warnings(action="ignore"):
        found = hopsight.fit(replay_of(readings, agents, {"P0": 1}, A=np.diag([0, 0.5]), Q=[1, 7]))
    assert found.undetermined == ["plant.Q[x1]", "plant.Q[x2]", "agents.a.R[x1]", "agents.b.R[x1]"]
    assert found.Q[0, 0] + found.R["a"].item() == pytest.approx(0.25, rel=0.1)
    assert (found.Q[1, 1], found.R["b"].item()) == (7, 3)
    json.dumps(found.as_dict(), allow_nan=False)


def test_a_stuck_sensor_is_not_taken_for_a_perfect_one():
    with pytest.warns(UserWarning, match=r"In agents\.a\.R, a variance is left as it was"):
        found = hopsight.fit(replay_of(np.full(100, 5.0), observer={"P0": 100}))
    assert found.R["a"] == 1 and "agents.a.R[x1]" in found.undetermined


def test_a_ramp_s_rounding_is_not_taken_for_its_noise():
    ramp = replay_of(
        10 + 0.1 * np.arange(100), observer={"P0": "diffuse", "gate": 4}, A=[[1, 0.1], [0, 1]], Q=[0, 1e-4]
    )
    with pytest.warns(UserWarning, match="show no noise"):
        found = hopsight.fit(ramp)
    assert found.R["a"] == 1 and found.log_likelihood > found.log_likelihood_before - 0.01


def test_values_that_do_not_make_the_innovations_right_come_with_a_warning():
    run = hopsight.simulate(hopsight.load("line3", {"plant.noise": "none", "run.steps": 100}))
    with pytest.warns(UserWarning, match="do not trust those values"):
        hopsight.fit(run)


def test_a_noise_that_is_not_there_comes_out_small_and_the_scenario_still_runs():
    found = hopsight.fit(replay_of(walk(500, q=0, seed=2)))
    assert 0 < found.Q.item() < 1e-5 and found.undetermined == ["plant.Q[x1]"]
    assert hopsight.simulate(found.save("fitted.yaml")).status == "completed"


def test_a_first_state_far_from_the_prior_does_not_pass_for_noise():
    readings = 5e6 + walk(400)
    diffuse = hopsight.fit(replay_of(readings, observer={"P0": "diffuse"}))
    with pytest.warns(UserWarning, match="took the first state as unknown. Set observer.x0"):
        default = hopsight.fit(replay_of(readings))
    assert default.R["a"].item() == diffuse.R["a"].item() == pytest.approx(0.25, rel=0.2)
    with pytest.warns(UserWarning) as said:
        hopsight.fit(replay_of(readings, observer={"P0": 1}))
    assert any(
        "observer.P0 allows, which makes the fitted values too large" in str(one.message) for one in said
    )


def test_wild_readings_are_named_and_with_a_gate_left_out():
    readings = walk(400)
    readings[[50, 300]] = -9999, 40
    with pytest.warns(UserWarning, match="first at a in step 50.*missing, or set observer.gate"):
        hopsight.fit(replay_of(readings))
    with pytest.warns(UserWarning, match="2 readings are over 6 .* left out"):
        gated = hopsight.fit(replay_of(readings, observer={"gate": 3}))
    readings[[50, 300]] = np.nan
    assert gated.R["a"] == pytest.approx(hopsight.fit(replay_of(readings)).R["a"], rel=0.01)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_ranges_and_bearings_have_the_extended_filter_s_likelihood():
    A = np.kron([[1, 0.1], [0, 1]], np.eye(2))
    start = [-20, 6, 0, -0.5]  # it crosses the bearing of ±π
    place = {"states": ["x1", "x2"], "anchor": [0, 0]}
    agents = {"r": {"range": place | {"anchor": [5, 9]}, "R": 0.04}, "b": {"bearing": place, "R": 1e-4}}
    plant = {"A": A, "Q": [0, 0, 1e-4, 1e-4], "x0": start}
    true = hopsight.Scenario(plant, agents, "line", observer={"x0": start, "P0": 0.1}, run={"steps": 300})
    run = hopsight.simulate(true)
    assert np.ptp(run.readings["b"]) > 6
    source = {"type": "replay", "readings": np.hstack(list(run.readings.values()))}
    found = hopsight.fit(hopsight.load(true, {"plant.source": source, "agents.r.R": 2, "agents.b.R": 1e-6}))
    assert [found.R["r"].item(), found.R["b"].item()] == pytest.approx([0.04, 1e-4], rel=0.25)

    def jacobian(x):
        apart = x[:2] - [5, 9]
        return np.array(
            [[*apart / np.hypot(*apart), 0, 0], [*np.array([-x[1], x[0]]) / (x[:2] @ x[:2]), 0, 0]]
        )

    def residual(y, expected):
        return np.array([y[0] - expected[0], np.angle(np.exp(1j * (y[1] - expected[1])))])

    extended = ExtendedKalmanFilter(4, 2)
    extended.x, extended.P, extended.F = np.array(start, float), 0.1 * np.eye(4), A
    extended.Q, extended.R = found.Q, block_diag(*found.R.values())
    total = 0
    for y in source["readings"]:
        extended.update(
            y, jacobian, lambda x: [np.hypot(*x[:2] - [5, 9]), np.arctan2(x[1], x[0])], residual=residual
        )
        total += multivariate_normal.logpdf(extended.y, cov=extended.S)
        extended.predict()
    assert found.log_likelihood == pytest.approx(total, abs=1e-6)


def test_a_run_is_fitted_and_can_be_replayed_when_its_recordings_are_gone():
    np.savetxt("log.csv", walk(200), header="a", comments="")
    source = {"type": "replay", "file": "log.csv"}
    scenario = hopsight.Scenario({"A": 1, "Q": 0.01}, {"a": {"measures": "x1", "R": 0.25, "source": source}})
    expected = hopsight.fit(scenario)
    run = hopsight.simulate(scenario)
    Path("log.csv").unlink()
    found = hopsight.fit(run.folder)
    assert found.log_likelihood == expected.log_likelihood
    assert_allclose(hopsight.simulate(found.save("fitted.yaml")).readings["a"], run.readings["a"])


def test_a_run_is_fitted_when_its_method_can_no_longer_be_found():
    class Still(hopsight.Method):
        def step(self, y, u, inbox):
            return self.x0, {}

    with warnings.catch_warnings(action="ignore"):
        run = hopsight.simulate(replay_of(walk(200), observer={"method": Still, "parameters": {"a": 1}}))
    assert hopsight.fit(run).R["a"] == hopsight.fit(replay_of(walk(200))).R["a"]


def test_refusals():
    with pytest.raises(hopsight.Refused, match=r"too short to fit: it has 12 readings .* at least 21"):
        hopsight.fit(replay_of(walk(12)))
    with pytest.raises(hopsight.Refused, match=r"no recording to fit.*fit the folder"):
        hopsight.fit("line3")
    with pytest.raises(hopsight.Refused, match="not a run folder"):
        hopsight.fit(".")
    found = hopsight.fit(replay_of(walk(50)))
    Path("mine.yaml").write_text("plant: {}")
    for file, words in [
        ("mine.yaml", "not from an earlier fit"),
        (".", "is a folder"),
        ("mine.yaml/b.yaml", "cannot be written"),
    ]:
        with pytest.raises(hopsight.Refused, match=words):
            found.save(file)
    assert found.save("new/again.yaml") == found.save("new/again.yaml")


def test_the_command_prints_json_and_writes_a_scenario_that_can_be_moved_with_its_log():
    shutil.copytree(ROOT / "examples/oven", "oven")
    result = command("fit", "oven", "--out", "oven/fitted.yaml", "--json")
    assert result.returncode == 0 and "Fitting" in result.stderr
    printed = json.loads(result.stdout)
    assert printed["log_likelihood"] > printed["log_likelihood_before"]
    assert printed["agents"]["probe"]["R"] == [[pytest.approx(0.01, rel=0.1)]]
    Path("oven").rename("moved")
    assert hopsight.load("moved/fitted.yaml").model.Q.tolist() == printed["Q"]


@pytest.mark.system
def test_the_page_from_a_log_to_a_report_runs_and_shows_what_is_printed():
    page = (ROOT / "docs/fitting.md").read_text("utf-8")
    environment = os.environ | {"PATH": f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}"}
    shown = ""
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        if language == "sh":
            shown = subprocess.check_output(["sh", "-ec", code], env=environment, text=True, timeout=120)
        elif language == "python":
            subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
        else:
            source = Path("oven/scenario.yaml").read_text("utf-8") if language == "yaml" else shown
            assert " ".join(code.split()) in " ".join(source.split())
    assert Path("baked/report.html").stat().st_size > 10_000
    shipped = Path("oven/log.csv").read_bytes()
    subprocess.run([sys.executable, "oven/make_log.py"], check=True, timeout=60)
    assert Path("oven/log.csv").read_bytes() == shipped
