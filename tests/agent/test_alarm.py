"""The alarm: what it names, when, and that it keeps quiet on healthy sensors."""

import re

import numpy as np
import pytest
from cluster import ROOT

import hopsight
from hopsight.health.alarm import Alarm
from hopsight.health.sensor_health import is_alarm
from hopsight.observers import METHODS
from hopsight.records.events import notice_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RING = {"network.topology": "ring", "plant.period": 0.1, "run.steps": 500}


def watch(innovations, readings=None, batch=128):
    """Of a sensor whose innovations should have unit variance. Returns the alarm and what it said."""
    alarm, said = Alarm("a", np.array([0.5]), None), []
    innovations = np.asarray(innovations, float)[:, None]
    readings = innovations if readings is None else np.asarray(readings, float)[:, None]
    for first in range(0, len(innovations), batch):
        rows = slice(first, first + batch)
        said += alarm.watch(first, readings[rows], innovations[rows], np.full_like(readings[rows], 0.5**0.5))
    return alarm, [(notice.step, notice.kind) for notice in said]


def noise(steps, seed=0):
    return np.random.default_rng(seed).standard_normal(steps)


def alarms(run):
    warnings = [event for event in run.events if event["level"] == "warning" and is_alarm(notice_of(event))]
    return sorted((event["step"], event["process"], event["kind"]) for event in warnings)


def test_a_million_healthy_readings_raise_nothing():
    assert watch(noise(1_000_000), batch=10_000)[1] == []


@pytest.mark.parametrize(("size", "said"), [(5.9, []), (6.1, [(300, "outlier"), (325, "healthy")])])
def test_the_threshold_is_six_standard_deviations(size, said):
    innovations = noise(400)
    innovations[300] = -size
    alarm, found = watch(innovations)
    assert found == said and alarm.outliers == len(said) // 2


@pytest.mark.parametrize(("shift", "factor", "condition"), [(1.3, 0.7, "biased"), (0, 2.3, "noisy")])
def test_a_lasting_fault_is_named_once(shift, factor, condition):
    innovations = noise(1_000)
    innovations[200:600] = (factor * innovations[200:600] + shift).clip(-5.9, 5.9)
    (first, named), (last, healed) = watch(innovations)[1]
    assert named == condition
    assert 200 < first < 260 and 600 < last < 700 and healed == "healthy"


def test_a_coarse_sensor_may_repeat_itself_but_not_for_ever():
    readings = np.round(np.cumsum(0.3 * noise(3_000)))
    assert watch(noise(3_000, 1), readings)[1] == []
    readings[2_000:] = readings[2_000]
    assert [condition for _, condition in watch(noise(3_000, 1), readings)[1]] == ["stuck"]


def test_the_verdicts_do_not_depend_on_the_batches():
    innovations = noise(900) * np.repeat([1, 3, 1], 300)
    innovations[[50, 700]] = 1e90
    innovations[::7] = np.nan
    results = [watch(innovations, batch=batch) for batch in (1, 13, 900)]
    assert len({(alarm.outliers, tuple(said)) for alarm, said in results}) == 1 and results[0][1]


def test_endless_outliers_are_counted_and_do_not_flood():
    innovations = noise(100_000)
    innovations[10::10] = 50
    alarm, said = watch(innovations)
    assert alarm.outliers == 9_999 and 5 <= len(said) < 20


@pytest.mark.parametrize("method", METHODS)
def test_under_every_method_a_spike_is_named_first_and_a_clean_run_is_quiet(method):
    def simulate(faults):
        changes = RING | {"observer.method": method, "faults": faults}
        return hopsight.simulate(hopsight.load("switching6_noisy", changes))

    try:
        clean = simulate([])
    except hopsight.Refused:
        assert method in ("local", "olfati-saber", "diffusion")
        return
    assert alarms(clean) == []
    hit = simulate([{"agent": "a2", "spike": 1e6, "at": 300}])
    assert alarms(hit)[0] == (300, "a2", "outlier")
    assert hit.summary["agents"]["a2"]["outliers"] >= 1
    np.testing.assert_array_equal(hit.estimates[:, :300], clean.estimates[:, :300])


def test_real_nodes_raise_the_alarms_of_the_simulation():
    faults = [{"agent": "a3", "spike": 1e6, "at": 300}, {"agent": "a1", "stuck": [400, 450]}]
    scenario = hopsight.load("line3", {"faults": faults})
    run = hopsight.run(scenario)
    assert alarms(run) == alarms(hopsight.simulate(scenario))
    assert {(300, "a3", "outlier"), (410, "a1", "stuck")} <= set(alarms(run))
    assert f"{run.readings['a3'][300, 0]:.9g} in step 300" in (run.folder / "logs/a3.log").read_text()


def test_a_method_that_converges_slowly_raises_nothing():
    assert alarms(hopsight.simulate("switching6")) == []


def test_a_lasting_bias_shows_under_a_method_with_no_covariance():
    innovations = noise(600)[:, None]
    innovations[400:] += 4
    said = Alarm("a", np.array([0.9]), np.array([0.1])).watch(0, innovations, innovations, None)
    assert "biased" in [notice.kind for notice in said] and said[0].step >= 400


def test_a_sensor_that_returns_from_a_long_gap_is_not_blamed_for_the_drift():
    changes = {"observer.method": "subspace-lq", "faults": [{"agent": "a3", "sensor_off": [250, 450]}]}
    assert alarms(hopsight.simulate(hopsight.load("line3", changes))) == []


@pytest.mark.parametrize("method", ["relay-kalman", "subspace-lq"])
def test_a_far_first_estimate_is_not_blamed_on_the_sensors(method):
    changes = {"observer.x0": 1e4, "observer.P0": 1, "observer.method": method}
    run = hopsight.simulate(hopsight.load("line3", changes))
    assert alarms(run)[0][2] == "start" and not any(condition == "outlier" for *_, condition in alarms(run))
    assert any("observer.x0" in warning and "P0" in warning for warning in run.summary["warnings"])


def test_ten_thousand_clean_steps_of_ring11_are_quiet():
    assert alarms(hopsight.simulate(hopsight.load("ring11", {"run.steps": 10_000}))) == []


def test_the_manuals_bias_state_finds_the_bias(tmp_path):
    recipe = re.search(r"```yaml\n(# biased.*?)```", (ROOT / "docs/bad-readings.md").read_text(), re.DOTALL)
    (tmp_path / "biased.yaml").write_text(recipe[1])
    run = hopsight.simulate(tmp_path / "biased.yaml")
    assert run.estimates[:, -1, 1] == pytest.approx([0.5, 0.5], abs=0.04) and alarms(run) == []
