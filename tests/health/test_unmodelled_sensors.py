"""Sensors that are not what the model says are named, with the key that mends them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cluster import assert_same_numbers

import hopsight
from hopsight.health.alarm import Alarm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CASES = Path(__file__).with_name("cases")
NEW_KINDS = {"saturated", "repeating", "coarse", "started-anew", "steering-blind", "blind", "lost"}
NOISE = np.random.default_rng(1).standard_normal(2_000)
WAVE = np.sin(np.arange(2_000) / 8)


def simulated(case, changes=()):
    return hopsight.simulate(hopsight.load(CASES / f"{case}.yaml", changes))


def warnings_of(run):
    return " ".join(run.summary["warnings"])


def exported_gaps(run, column):
    run.export("run.csv")
    return np.flatnonzero(pd.read_csv("run.csv")[column].isna())


def test_held_values():
    assert "'repeats: gap'" in warnings_of(simulated("held_values"))
    run = simulated("held_values", {"plant.source.repeats": "gap"})
    assert len(exported_gaps(run, "probe")) == 541 and "repeats" not in warnings_of(run)
    assert run.std[0, -1, 0] == pytest.approx(0.128, abs=1e-3)
    assert run.summary["agents"]["probe"]["rmse"]["temp"] == pytest.approx(0.081, abs=1e-3)


def test_saturation():
    before = warnings_of(simulated("saturated"))
    assert "agents.sonar.saturates: [null, 4]" in before and "R or Q" not in before
    run = simulated("saturated", {"agents.sonar.saturates": [None, 4]})
    assert list(exported_gaps(run, "sonar")) == list(range(50, 150))
    assert run.std[0, 100, 0] == pytest.approx(0.45, abs=0.005)


def test_coarse_steps():
    run = simulated("coarse")
    assert run.summary["warning_counts"] == {"coarse": 1} and run.summary["agents"]["probe"]["outliers"] == 0
    assert "steps of 0.5" in warnings_of(run) and "agents.probe.R" in warnings_of(run)
    assert "missing" not in warnings_of(run)
    assert "steps of" not in warnings_of(simulated("coarse", {"agents.probe.R": 0.022}))


def test_one_probe_read_twice():
    assert "inlet and outlet are the same" in warnings_of(simulated("same_draws"))


def test_two_coarse_probes_that_mostly_agree_are_two():
    level = 20 + 3 * np.sin(np.arange(2_000) / 100)
    readings = np.round(2 * (level[:, None] + 0.02 * np.column_stack([NOISE, NOISE[::-1]]))) / 2
    assert np.mean(readings[:, 0] == readings[:, 1]) > 0.95
    plant = {"A": 1, "Q": 1e-3, "source": {"type": "replay", "readings": readings}}
    scenario = hopsight.Scenario(plant, {name: {"C": 1, "R": 0.03} for name in "ab"}, "line")
    assert "digit for digit" not in warnings_of(hopsight.simulate(scenario))


def kinds_found(values, expected, noise, batch):
    alarm = Alarm("a", np.array([noise]), None)
    columns = [np.asarray(column, float)[:, None] for column in (values, values - expected, 0 * values)]
    starts = range(0, len(values), batch)
    found = [alarm.watch(start, *(column[start : start + batch] for column in columns)) for start in starts]
    return [(notice.kind, notice.step) for notices in found for notice in notices]


PATTERNS = {
    "clipped peaks": (np.maximum(WAVE + 0.01 * NOISE, -0.987), np.maximum(WAVE, -0.987), 1e-4, {"saturated"}),
    "held twice": (np.repeat(NOISE[:1_000], 2), 0.0, 1.0, {"repeating"}),
    "whole numbers that move fast": (np.round(20 * WAVE + 0.01 * NOISE), 20 * WAVE, 1e-2, {"coarse"}),
    "calm, with R to spare": (np.round(WAVE / 20 + 0.003 * NOISE, 2), WAVE / 20, 1e-2, set()),
    "rounded finely": (np.round(NOISE, 1), 0.0, 1.0, set()),
    "a ramp with no noise": (np.arange(2_000.0), np.arange(2_000.0), 1e-4, set()),
    "a spike, and no noise": (np.where(np.arange(300) == 20, 0.5, 0.0), 0.0, 1e-3, {"outlier", "healthy"}),
}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_other_patterns_however_the_steps_are_cut(pattern):
    values, expected, noise, kinds = PATTERNS[pattern]
    found = kinds_found(values, expected, noise, batch=128)
    assert {kind for kind, _ in found} - {"healthy", "stuck"} == kinds - {"healthy"}
    assert sorted(kinds_found(values[:400], (expected + 0 * values)[:400], noise, 1)) == sorted(
        kinds_found(values[:400], (expected + 0 * values)[:400], noise, 400)
    )


def test_the_keys_act_on_a_plant_and_on_a_nodes_own_source_in_real_processes():
    Path("probe.py").write_text(
        "class Probe:\n    k = -1\n    def step(self, u):\n        self.k += 1\n        return [self.k // 3]"
    )
    own = {"type": "python", "object": "probe.py:Probe", "repeats": "gap"}
    agents = {"a": {"C": 1, "R": 1, "saturates": [-1, 1]}, "b": {"C": 1, "R": 99, "source": own}}
    agents["b"]["saturates"] = [None, 8]
    scenario = hopsight.Scenario({"A": 0.5, "Q": 1}, agents, "line", run={"steps": 30})
    run = hopsight.run(scenario)
    assert_same_numbers(run, hopsight.simulate(scenario))
    assert np.nanmax(np.abs(run.readings["a"])) < 1 and np.isnan(run.readings["a"]).any()
    assert list(np.flatnonzero(np.isfinite(run.readings["b"]))) == list(range(0, 24, 3))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"agents.a1.saturates": 4}, "write it as [low, high]"),
        ({"agents.a1.saturates": [4, 1]}, "low is not below high"),
        ({"agents.a1.saturates": [[0, 1], 4]}, "one for each"),
        ({"plant.source.repeats": "drop"}, "'keep' or 'gap'"),
        ({"plant.B": [[1]] * 4, "plant.input.blind": 5}, "only a loop"),
        ({"requirements.max_safe_share": 0.1}, "only a loop"),
        ({"requirements.max_rmse": {"x9": 1}}, "no state 'x9'"),
        ({"requirements.max_rmse": [1, 2]}, "{STATE: number}"),
        ({"requirements.max_rmse": {"x1": -1}}, "the bound of x1 is -1"),
    ],
)
def test_mistakes_in_the_keys(changes, words):
    with pytest.raises(hopsight.Refused) as refusal:
        hopsight.load("line3", changes)
    assert words in str(refusal.value)


CLEAN = "bounded_process_noise bounded_sensor_noise line3 oscillators ring11 seven_agents switching6"
CLEAN += " switching6_noisy tracking20 two_agents weak_coupling"


@pytest.mark.system
@pytest.mark.parametrize("example", CLEAN.split())
def test_a_clean_run_raises_none_of_these(example):
    try:
        run = hopsight.simulate(hopsight.load(example, {"run.steps": 10_000}))
    except hopsight.RunFailed as failure:
        assert "float64" in str(failure)  # an unstable plant does not last that long
        run = hopsight.open_run(failure.folder)
    assert not NEW_KINDS & {event["kind"] for event in run.events}
    assert "digit for digit" not in warnings_of(run)
