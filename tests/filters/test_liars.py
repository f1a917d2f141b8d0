"""`observer.liars`: each agent outvotes the sensors that the others contradict."""

import html
import json
from pathlib import Path

import numpy as np
import pytest
from cluster import command
from lying_sensors import left_out, mean_error, trio, verdicts

import hopsight
from hopsight.filters.liars.filters import Filters
from hopsight.filters.liars.hypotheses import Hypotheses
from hopsight.filters.liars.updates import Roots
from hopsight.models.model import Model
from hopsight.models.sensor import Sensor
from hopsight.observers.relay_kalman import RelayKalman

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

BIAS = {"agent": "good", "bias": 1, "during": [300]}


def simulated(scenario, faults, liars=0, **keys):
    changes = {key.replace("__", "."): value for key, value in keys.items()}
    return hopsight.simulate(hopsight.load(scenario, {"faults": faults, "observer.liars": liars} | changes))


def test_each_filter_of_the_bank_is_the_kalman_filter_without_its_sensors():
    random = np.random.default_rng(0)
    A, B = 0.4 * random.standard_normal((3, 3)), random.standard_normal((3, 1))
    model = Model(A, B, np.diag([1.0, 0.5, 0.0]), np.zeros(1), 1.0, ("a", "b", "c"))
    sensors = {
        name: Sensor(random.standard_normal((2, 3)), np.array([[1, 0.6], [0.6, 2]])) for name in "pqrs"
    }
    hypotheses = Hypotheses(model, sensors, 2, 5)
    y, u = random.standard_normal((1, 8)), random.standard_normal((1, 1))
    y[0, 2] = np.nan
    x, U = random.standard_normal((len(hypotheses), 3)), random.standard_normal((len(hypotheses), 3, 3))
    found = Filters(model, sensors, hypotheses, U[0], None).take(0, x, Roots(U), y, u, 0)
    assert len(hypotheses) == 11
    for index, names in enumerate(hypotheses.sets):
        rows = np.repeat([name not in names for name in sensors], 2) & ~np.isnan(y[0])
        C = np.vstack([sensor.C for sensor in sensors.values()])[rows]
        P = U[index].T @ U[index]
        S = C @ P @ C.T + np.kron(np.eye(4), sensors["p"].R)[np.ix_(rows, rows)]
        K = P @ C.T @ np.linalg.inv(S)
        innovation = y[0, rows] - C @ x[index]
        root = found.roots.U[index]
        np.testing.assert_allclose(found.priors[0, index], A @ (x[index] + K @ innovation) + B @ u[0])
        np.testing.assert_allclose(root.T @ root, A @ (P - K @ C @ P) @ A.T + model.Q, atol=1e-12)
        assert found.squares[0, index] == pytest.approx(innovation @ np.linalg.solve(S, innovation))


@pytest.mark.parametrize(
    ("lie", "keys"),
    [
        (BIAS, {}),
        (BIAS, {"observer__gate": 3}),
        (BIAS, {"observer__estimate": "filtered", "network__hops_per_step": "all"}),
        (BIAS | {"bias": 1e50}, {}),
        (BIAS | {"during": [0]}, {"observer__P0": "diffuse"}),
        (BIAS, {"agents__good__every": 5, "agents__left__every": 2}),
        ({"agent": "good", "drift": 0.005, "during": [200]}, {}),
        ({"agent": "good", "stuck": [100]}, {"plant__A": 0.99, "plant__Q": 0.1}),
    ],
    ids=["bias", "gate", "all hops", "huge", "from the start", "slow", "drift", "stuck"],
)
def test_the_error_is_that_with_the_liar_switched_off(lie, keys):
    off = {"agent": "good", "sensor_off": lie.get("during") or lie["stuck"]}
    run = simulated(trio(steps=700), [lie], 1, **keys)
    assert mean_error(run) < 1.05 * mean_error(simulated(trio(steps=700), [off], **keys))
    assert left_out(run) == {("good",)}
    assert [agent["health"] for agent in run.summary["agents"].values()] == ["outvoted", "healthy", "healthy"]


def test_a_wrong_scale_in_a_recording_is_found():
    readings = np.hstack(list(simulated(trio(steps=400), [], plant__x0=10).readings.values()))
    readings[100:, 1] *= 1.2
    source = {"type": "replay", "readings": readings}
    assert left_out(simulated(trio(steps=400), [], 1, plant__source=source, observer__x0=10)) == {("left",)}


@pytest.mark.system
@pytest.mark.parametrize(("liars", "off"), [(("s03",), 2.522), (("s03", "s05"), 2.757)])
def test_tracking20(liars, off):
    faults = [{"agent": name, "bias": 4, "during": [300]} for name in liars]
    run = simulated("tracking20", faults, len(liars), run__steps=600)
    assert mean_error(run) == pytest.approx(off, rel=0.03)
    assert left_out(run) == {liars}


def test_with_no_liar_nobody_is_blamed_and_the_error_stays():
    run = simulated(trio(steps=10_000), [{"agent": "left", "spike": 100, "at": 1_000}], 1)
    assert mean_error(run) < 1.01 * mean_error(simulated(trio(steps=10_000), []))
    assert not verdicts(run, "good")


@pytest.mark.parametrize("Q", [0.1, 0.5])
def test_too_small_a_process_noise_is_not_blamed_on_the_best_sensor_and_hides_no_lie(Q):
    assert left_out(simulated(trio(steps=600), [], 1, plant__actual={"Q": Q})) == {()}
    assert left_out(simulated(trio(steps=600), [BIAS | {"bias": 4}], 1, plant__actual={"Q": Q})) == {
        ("good",)
    }


def test_it_says_since_when_takes_the_sensor_back_and_finds_the_next():
    lies = [BIAS | {"bias": 1e6, "during": [100, 300]}, {"agent": "left", "bias": 2, "during": [500]}]
    run = simulated(trio(steps=700), lies, 1)
    first, back, second = verdicts(run, "right")
    assert (first["fields"], second["fields"]) == (
        {"source": "good", "since": 100},
        {"source": "left", "since": 500},
    )
    assert back["kind"] == "taken-back"
    assert 300 < back["step"] < 400
    assert np.abs(run.estimates - run.truth).max() < 0.8


def test_late_and_lost_readings_and_a_node_that_rejoins(monkeypatch):
    network = [
        {"links": "all", "loss": 0.2},
        {"links": "door <-> window", "delay": 3},
        {"agent": "roof", "crash": 120, "restart": 140},
    ]
    faults = [*network, {"agent": "middle", "bias": 1, "during": [50]}]
    keys = {"run__steps": 240, "observer__resend": True}
    run = simulated("drifting", faults, 1, **keys)
    off = simulated("drifting", [*network, {"agent": "middle", "sensor_off": [50]}], **keys)
    assert mean_error(run) < 1.1 * mean_error(off)
    assert left_out(run) == {("middle",)}
    monkeypatch.setattr(RelayKalman, "steps_at_once", 7)  # no number depends on how the steps are cut
    np.testing.assert_allclose(simulated("drifting", faults, 1, **keys).estimates, run.estimates, atol=1e-12)


def test_a_nonlinear_plant_with_an_input_that_the_liar_measures():
    Path("tank.py").write_text(
        "def f(x, u, p):\n    return [x[0] + u[0] - 0.1 * abs(x[0]) ** 0.5]\n"
        "def h(x, u, p):\n    return [x[0] ** 2]\n"
    )
    plant = {"f": "tank.py:f", "states": ["level"], "inputs": ["pump"], "Q": 1e-3, "x0": 4}
    plant["input"] = {"sine": {"amplitude": 0.1, "hertz": 0.05}}
    agents = {name: {"h": "tank.py:h", "R": 0.1} for name in ("a", "b", "c")}
    agents["a"]["inputs"] = ["pump"]
    sections = {
        "network": {"topology": "line"},
        "observer": {"x0": 4, "P0": 0.01},
        "run": {"steps": 40, "seed": 1},
    }
    scenario = hopsight.Scenario(plant, agents, **sections)
    run = simulated(scenario, [{"agent": "a", "bias": 5, "during": [2]}], 1)
    assert left_out(run) == {("a",)}
    assert mean_error(run) < 1.1 * mean_error(simulated(scenario, [], agents__a__R=1e12))


@pytest.mark.system
def test_the_report_and_the_status_name_the_culprit_alone():
    run = hopsight.simulate(trio([BIAS], steps=400, liars=1))
    assert "contradict that of good" in html.unescape(hopsight.report(run).read_text("utf-8"))
    status = command("status", str(run.folder), "--json")
    (problem,) = json.loads(status.stdout)["problems"]
    assert problem.startswith("The sensor of good is outvoted")
    assert status.returncode == 1


def test_too_many_liars_get_a_warning_and_too_large_a_bank_is_refused():
    assert not hopsight.check(trio(liars=1)).warnings
    agents = {name: {"measures": "x1" if name < "d" else "x2", "R": 1} for name in "abcde"}
    sections = {"network": {"topology": "ring"}, "observer": {"liars": 1}}
    (warning,) = hopsight.check(hopsight.Scenario({"A": np.eye(2), "Q": 1}, agents, **sections)).warnings
    assert "Beyond help: d, e." in warning
    with pytest.raises(hopsight.Refused, match=r"1,351 filters.*observer\.max_hops"):
        hopsight.check(hopsight.load("tracking20", {"observer.liars": 3}))
    with pytest.raises(hopsight.Refused, match=r"no observer\.liars"):
        hopsight.check(trio(liars=1, method="icf"))


@pytest.mark.system
def test_the_example_s_sweep():
    sweep = "observer=[{}, {gate: 3}, {liars: 1}]"
    result = hopsight.compare("drifting", runs=2, methods="relay-kalman", sweep=sweep)
    none, gate, liars = (comparison["relay-kalman"]["mse"] for comparison in result.comparisons)
    assert none > gate > 2 * liars


@pytest.mark.system
@pytest.mark.parametrize(
    "keys", [{}, {"network.hops_per_step": "all", "observer.estimate": "filtered"}], ids=str
)
def test_real_nodes_give_the_same_numbers(keys):
    scenario = hopsight.load("drifting", keys)
    run = hopsight.run(scenario)
    np.testing.assert_array_equal(run.estimates, hopsight.simulate(scenario).estimates)
    assert left_out(run) == {("middle",)}
