"""`observer.gate` and `P0: diffuse`, through whole runs."""

import json

import numpy as np
import pytest

import hopsight

pytestmark = pytest.mark.filterwarnings("ignore")

CART = {"time": "continuous", "period": 1, "A": [[0, 1], [0, 0]], "Q": [0, 0.01]}


def replayed(readings, plant=CART, R=1.0, **observer):
    source = {"type": "replay", "readings": readings[:, None]}
    scenario = hopsight.Scenario(plant, {"gps": {"C": [[1, 0]], "R": R}}, observer=observer, source=source)
    return hopsight.simulate(scenario)


def told(run, beginning):
    events = [json.loads(line) for line in (run.folder / "events.jsonl").read_text().splitlines()]
    return [event for event in events if event["text"].startswith(beginning)]


@pytest.mark.parametrize("spike", [-1e8, 1e15, 1e99])
@pytest.mark.parametrize("at", [3, 250])
def test_a_spike_of_any_size_acts_as_a_gap(spike, at):
    def run(fault):
        changes = {"observer.gate": 5, "observer.estimate": "filtered", "run.steps": 280}
        return hopsight.simulate(hopsight.load("line3", changes | {"faults": [{"agent": "a1"} | fault]}))

    spiked, gap = run({"spike": spike, "at": at}), run({"sensor_off": [at, at + 1]})
    np.testing.assert_allclose(spiked.estimates, gap.estimates, atol=1e-6)
    np.testing.assert_allclose(spiked.std, gap.std, atol=1e-9)
    assert [(event["process"], event["step"]) for event in told(spiked, "gated:")] == [("a1", at)]
    assert [(event["process"], event["step"]) for event in told(spiked, "trusted:")] == [("a1", at + 10)]


def test_real_processes_gate_as_the_simulation_does():
    faults = [{"agent": "a2", "spike": 1e6, "at": 300}, {"agent": "a3", "bias": 30, "during": [500, 520]}]
    changes = {"observer.gate": 4, "observer.estimate": "filtered", "run.steps": 800, "faults": faults}
    scenario = hopsight.load("line3", changes)
    real, simulated = hopsight.run(scenario), hopsight.simulate(scenario)
    np.testing.assert_array_equal(real.estimates, simulated.estimates)
    np.testing.assert_array_equal(real.std, simulated.std)
    for beginning in ("gated:", "trusted:"):
        said = [{(e["process"], e["step"]) for e in told(run, beginning)} for run in (real, simulated)]
        assert said[0] == said[1]
        assert {"a2", "a3"} <= {process for process, _ in said[0]}


def test_a_gate_that_does_not_fire_changes_nothing():
    plain = hopsight.simulate(hopsight.load("line3", {"run.steps": 200}))
    gated = hopsight.simulate(hopsight.load("line3", {"run.steps": 200, "observer.gate": 7}))
    np.testing.assert_array_equal(gated.estimates, plain.estimates)


def test_one_biased_sensor_of_seven_does_little_harm():
    def run(fault):
        agents = {f"s{index}": {"C": 1, "R": 1} for index in range(7)}
        return hopsight.simulate(
            hopsight.Scenario(
                {"A": 0.99, "Q": 0.1},
                agents,
                "complete",
                observer={"gate": 3},
                run={"steps": 500},
                faults=[{"agent": "s3"} | fault],
            )
        )

    biased, off = run({"bias": 25}), run({"sensor_off": [0, 500]})
    errors = [np.mean((run.estimates - run.truth) ** 2) for run in (biased, off)]
    assert errors[0] < 1.3 * errors[1]
    assert [event["process"] for event in told(biased, "gated:") if event["level"] == "warning"] == ["s3"]
    assert not told(biased, "the gate down-weights")


def test_a_gate_that_fires_often_blames_the_model_and_does_not_flood():
    readings = 4 * np.random.default_rng(0).standard_normal((2000, 2))
    scenario = hopsight.Scenario(
        {"A": 0.5, "Q": 0.01, "source": {"type": "replay", "readings": readings}},
        {"a": {"C": 1, "R": 4}, "b": {"C": 1, "R": 4}},
        "line",
        observer={"gate": 3},
    )
    run = hopsight.simulate(scenario)
    blamed = told(run, "the gate down-weights")
    assert 1 <= len(blamed) <= 4
    assert "The model is the likelier fault" in blamed[0]["text"]
    assert len(told(run, "gated:")) < 60


def test_a_filter_that_has_drifted_comes_back_through_the_gate():
    run = replayed(np.full(400, 100.0), gate=3, P0=1)
    assert abs(run.estimates[0, -1, 0] - 100) < 0.1


@pytest.mark.parametrize("gate", [None, 3])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_with_a_diffuse_prior_the_first_readings_decide(unit, gate):
    # With no process noise, the estimate is the line of least squares through the readings so far.
    readings = unit * (5.4e6 + 2 * np.arange(12) + np.random.default_rng(1).uniform(-3, 3, 12))
    run = replayed(readings, CART | {"Q": 0}, R=9 * unit**2, P0="diffuse", gate=gate, estimate="filtered")
    for step in range(1, 12):
        speed, position = np.polyfit(np.arange(-step, 1), readings[: step + 1] / unit, 1)
        np.testing.assert_allclose(run.estimates[0, step] / unit, [position, speed], atol=1e-5, rtol=0)


def test_a_diffuse_prior_makes_the_first_estimate_of_no_account():
    runs = [
        hopsight.simulate(
            hopsight.load("line3", {"observer.P0": "diffuse", "observer.x0": x0, "run.steps": 30})
        )
        for x0 in (0, 1e6)
    ]
    np.testing.assert_allclose(runs[0].estimates[:, 8:], runs[1].estimates[:, 8:], atol=1e-5)
    assert runs[0].std[:, 8:].max() < 10
