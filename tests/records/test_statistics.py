"""The figures of the summary, and what the warnings make of the innovations."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import hopsight
from hopsight.records.judging.model_check import model_verdict

NOISE = np.random.default_rng(0).standard_normal(600)


def simulated(scenario):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return hopsight.simulate(scenario)


def replayed(readings, plant=(), **more):
    """The model says that the readings are white noise with a variance of 1."""
    plant = {"A": 0.5, "Q": 1e-6, "source": {"type": "replay", "readings": readings}} | dict(plant)
    return simulated(hopsight.Scenario(plant, {"a": {"C": 1, "R": 1}}, **more))


def line3(**changes):
    return simulated(hopsight.load("line3", {"run.steps": 200} | changes))


def with_truth(first, last):
    """Of two states, only the first has a truth, and only in these steps."""
    rows = [f"{k},{NOISE[k]},{0.5 if first <= k < last else ''}" for k in range(100)]
    Path("log.csv").write_text("\n".join(["step,a,true_x", *rows]))
    plant = {
        "A": 0.5 * np.eye(2),
        "Q": 1,
        "states": ["x", "v"],
        "source": {"type": "replay", "file": "log.csv"},
    }
    return simulated(hopsight.Scenario(plant, {"a": {"measures": "x", "R": 1}}))


@pytest.mark.parametrize("estimate", ["predicted", "filtered"])
def test_the_error_by_state(estimate):
    run = line3(**{"observer.estimate": estimate})
    expected = np.sqrt(np.mean((run.estimates - run.truth)[:, 100:] ** 2, axis=1))
    for agent, rmse in zip(run.summary["agents"].values(), expected, strict=True):
        assert agent["rmse"] == pytest.approx(dict(zip(run.states, rmse, strict=True)))
    assert run.estimate_kind == run.summary["estimate"] == estimate


def test_the_innovations_are_those_of_the_prediction_whichever_estimate_is_stored():
    predicted = line3().summary["agents"]
    filtered = line3(**{"observer.estimate": "filtered"}).summary["agents"]
    for name, agent in predicted.items():
        assert filtered[name]["innovations"] == pytest.approx(agent["innovations"])
        assert filtered[name]["mse"] < agent["mse"]


def test_a_truth_for_some_states_and_steps_scores_just_those():
    run = with_truth(20, 80)
    agent = run.summary["agents"]["a"]
    assert agent["mse"] is None
    assert agent["rmse"] == {"x": pytest.approx(np.sqrt(np.mean((run.estimates[0, 50:80, 0] - 0.5) ** 2)))}
    shown = run._repr_html_()
    assert "x covers 30 of those 50 steps" in shown and "no truth for v" in shown


def test_a_truth_that_ends_early_is_not_called_absent():
    run = with_truth(0, 40)
    assert run.summary["agents"]["a"]["rmse"] == {}
    assert "The truth covers no step in the second half" in run._repr_html_()


def test_a_bearing_that_crosses_pi_is_no_outlier():
    plant = {"A": 0.9 * np.eye(2), "Q": 0.01, "states": ["x", "y"]}
    agents = {"radar": {"bearing": {"states": ["x", "y"], "anchor": [10, 0]}, "R": 1e-4}}
    run = simulated(hopsight.Scenario(plant, agents, observer={"P0": 0.1}, run={"steps": 400}))
    assert run.readings["radar"].min() < -3 and run.readings["radar"].max() > 3
    assert run.summary["agents"]["radar"]["innovations"] == [pytest.approx(1, abs=0.3)]
    assert run.summary["agents"]["radar"]["outliers"] == 0


@pytest.mark.parametrize(
    ("readings", "plant", "cause"),
    [
        (5 * NOISE, {}, "R or Q is too small"),
        (0.1 * NOISE, {}, "R or Q is larger than the real noise"),
        (NOISE + 4, {}, "to one side"),
        (NOISE + 4, {"B": 1, "input": {"constant": 0}}, "they were 0 throughout"),
        (NOISE + 6 * np.sin(np.arange(600) / 8), {}, "lags behind the plant"),
        (np.where(np.arange(600) % 100 == 50, -9999, NOISE), {}, "A few outliers"),
        (np.where(np.arange(600) > 250, 3.0, NOISE), {}, "may be stuck"),
    ],
    ids=["noisy", "calm", "offset", "no input", "wrong dynamics", "error codes", "stuck"],
)
def test_the_warning_names_the_cause(readings, plant, cause):
    (warning,) = [text for text in replayed(readings, plant).summary["warnings"] if "normalised" in text]
    assert cause in warning
    assert ("R or Q" in warning) == cause.startswith("R or Q")
    assert "hopsight fit" in warning or not cause.startswith("R or Q")


def test_a_start_that_never_catches_up_is_not_blamed_on_the_noise():
    run = replayed(NOISE + 1e4, {"A": 1, "Q": 1e-8}, observer={"P0": 1e-4})
    assert "The first estimate was far off" in run.summary["warnings"][-1]


def test_nor_is_a_track_that_is_lost():
    anchors = {"a": [0, 0], "b": [30, 0], "c": [0, 30]}
    agents = {name: {"range": {"states": ["x", "y"], "anchor": at}, "R": 1} for name, at in anchors.items()}
    ranges = np.linalg.norm(np.subtract(list(anchors.values()), [10, 10]), axis=1) + NOISE.reshape(-1, 3)
    plant = {
        "A": np.eye(2),
        "Q": 1e-6,
        "states": ["x", "y"],
        "source": {"type": "replay", "readings": ranges},
    }
    observer = {"x0": [-90, 70], "P0": 1e-4}
    found = simulated(hopsight.Scenario(plant, agents, "line", observer=observer))
    assert (
        np.abs(found.estimates[:, -1] - 10).max() < 0.5 and "started-anew" in found.summary["warning_counts"]
    )
    ranges += 100 * np.eye(3)[0]  # so that no place fits them all
    run = simulated(hopsight.Scenario(plant, agents, "line", observer=observer))
    assert "The track was lost" in run.summary["warnings"][-1]
    assert "lost" in [agent["health"] for agent in run.summary["agents"].values()]


def test_a_fault_that_was_found_before_is_not_blamed_on_the_noise():
    Path("log.csv").write_text("\n".join(["step,a,heater", *(f"{k},{4 + NOISE[k]},2" for k in range(200))]))
    plant = {"A": 0.5, "B": 1, "Q": 1e-6, "source": {"type": "replay", "file": "log.csv"}}
    run = simulated(hopsight.Scenario(plant, {"a": {"C": 1, "R": 1}}))
    assert "the earlier warning that names plant.B" in run.summary["warnings"][-1]


@pytest.mark.parametrize(
    ("readings", "words"),
    [
        (NOISE, "Only their size"),
        (600 * NOISE, "do not fit the model: the innovations² reach 3"),
        (600 * NOISE[:6], "do not fit the model"),
        (0.1 * NOISE, "calmer than the model says"),
        (NOISE[:6], "too few readings"),
        (np.where(np.arange(600) == 50, 40, NOISE), "but the run had an outlier"),
        (np.where(np.arange(600) < 200, NOISE, np.nan), "No reading in the second half"),
    ],
)
def test_the_closing_line_says_what_this_run_shows(readings, words):
    verdict = model_verdict(replayed(readings).summary)
    assert words in verdict
    assert ("Only their size" in verdict) == (words == "Only their size")


def test_outliers_are_counted_in_the_whole_run():
    readings = NOISE.copy()
    readings[[50, 200, 400]] = 30
    assert replayed(readings).summary["agents"]["a"]["outliers"] == 3


@pytest.mark.parametrize(
    ("faults", "health"),
    [
        ([], "healthy"),
        ([{"spike": 1e3, "at": 20}], "healthy"),
        ([{"spike": 1e3, "at": 199}], "outlier"),
        ([{"stuck": [100, 200]}], "stuck"),
        ([{"sensor_off": [100, 200]}], "silent"),
        ([{"sensor_off": [20, 100]}], "healthy"),
        ([{"stuck": [50, 100]}, {"crash": 100, "restart": 110}], "healthy"),
    ],
)
def test_the_health_of_a_sensor_at_the_end(faults, health):
    plant = {"A": 0.5, "Q": 0.01}
    agents = {"a": {"C": 1, "R": 1}, "relay": {}}
    faults = [{"agent": "a"} | fault for fault in faults]
    summary = simulated(hopsight.Scenario(plant, agents, "line", run={"steps": 200}, faults=faults)).summary
    assert [agent["health"] for agent in summary["agents"].values()] == [health, None]


def test_the_sensor_that_went_wrong_first_is_named_first():
    agents = {name: {"C": 1, "R": 1} for name in ("a1", "a2", "a3")}
    faults = [{"agent": "a3", "spike": 1e6, "at": 50}]
    run = simulated(hopsight.Scenario({"A": 0.9, "Q": 1}, agents, "line", run={"steps": 100}, faults=faults))
    assert run.summary["warnings"][0].startswith("a3, step 50: outlier")
    assert len(run.summary["warnings"]) > 1


@pytest.mark.parametrize(("scale", "met"), [(1, True), (2, False)])
def test_max_innovations_needs_no_truth(scale, met):
    run = replayed(scale * NOISE, requirements={"max_innovations": 2})
    (verdict,) = run.summary["requirements"]
    assert verdict["value"] == pytest.approx(np.mean((scale * NOISE[300:]) ** 2), rel=1e-3)
    assert (verdict["agent"], verdict["met"], bool(run.unmet)) == ("a", met, not met)


def test_max_innovations_expects_readings_unless_the_script_takes_them():
    required = {"requirements.max_innovations": 2}
    assert line3(faults=[{"agent": "a2", "sensor_off": [90, 200]}], **required).unmet == []
    silent = replayed(np.where(np.arange(600) < 200, NOISE, np.nan), requirements={"max_innovations": 2})
    assert "was not measured at a" in silent.unmet[0]


def test_simulate_does_not_measure_deadlines():
    run = line3(**{"run.clock": "realtime", "plant.period": 0.01, "requirements.max_missed_share": 0.1})
    (verdict,) = run.summary["requirements"]
    assert (verdict["value"], verdict["met"]) == (None, False)
    assert "not measured" in run.unmet[0]


def test_a_notebook_shows_a_table_in_which_text_stays_text():
    plant = {"A": 0.5, "Q": 1, "states": ["<script>x</script>"]}
    run = simulated(hopsight.Scenario(plant, {"a": {"C": 1, "R": 1}}, run={"steps": 50}))
    shown = run._repr_html_()
    assert "<table>" in shown and f">{run.summary['agents']['a']['mse']:.4g}</td>" in shown
    assert "&lt;script&gt;" in shown and "<script>" not in shown
