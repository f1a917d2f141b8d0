"""After a wrong first reading, a far start, a restart or an outage, the error is within its std."""

from pathlib import Path

import numpy as np
import pytest
from cluster import assert_same_numbers

import hopsight

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CASES = Path(__file__).with_name("cases")


def simulated(case, changes=()):
    return hopsight.simulate(hopsight.load(CASES / f"{case}.yaml", changes))


def deviations_off(run):
    return np.abs(run.estimates - run.truth) / run.std


def position_errors(run):
    """Of the first agent, in metres and in standard deviations."""
    metres = np.linalg.norm((run.estimates[0] - run.truth)[:, :2], axis=1)
    return metres, metres / np.linalg.norm(run.std[0, :, :2], axis=1)


def kinds(run):
    return run.summary.get("warning_counts", {}).keys()


def thermometers(columns, **observer):
    """Sensors of one temperature that hardly moves, behind a gate."""
    noise = 0.1 * np.random.default_rng(0).standard_normal((len(columns[0]), len(columns)))
    source = {"type": "replay", "readings": np.column_stack(columns) + noise}
    agents = {f"t{index}": {"C": 1, "R": 0.01} for index in range(len(columns))}
    observer = {"P0": "diffuse", "gate": 3} | observer
    return hopsight.Scenario({"A": 1, "Q": 1e-6, "source": source}, agents, "line", observer=observer)


@pytest.mark.parametrize("gate", [3, None])
def test_nodes_that_start_again_alone_know_nothing(gate):
    run = simulated("locked_out", {"observer.gate": gate})
    assert [agent["mse"] for agent in run.summary["agents"].values()] == pytest.approx([0.023] * 2, rel=0.05)
    assert np.nanmax(deviations_off(run)) < 4


def test_a_wrong_first_reading_does_not_shut_out_the_true_ones():
    run = simulated("bad_first")
    assert np.abs(run.estimates - run.truth)[0, 30:].max() < 0.1
    assert deviations_off(run)[0, 30:].max() < 4
    assert "started-anew" in kinds(run) and run.summary["agents"]["probe"]["health"] == "healthy"


@pytest.mark.parametrize(("sensors", "by_step"), [(1, 520), (2, 240)])
def test_nor_does_a_settled_estimate_that_the_plant_has_left(sensors, by_step):
    run = hopsight.simulate(thermometers([np.where(np.arange(600) < 200, 20.0, 60.0)] * sensors))
    assert np.abs(run.estimates[:, by_step:] - 60).max() < 0.2
    assert np.abs(run.estimates[:, 100:215] - 20).max() < 0.2


@pytest.mark.parametrize("liar_from", [0, 200])
def test_a_sensor_that_another_contradicts_never_gets_in(liar_from):
    liar = np.where(np.arange(900) < liar_from, 20.0, 60.0)
    run = hopsight.simulate(thermometers([np.full(900, 20.0), liar], x0=20, P0=1))
    assert np.abs(run.estimates[:, 20:] - 20).max() < 0.2 and "started-anew" not in kinds(run)


def test_a_track_that_stays_lost_is_said_to_be_before_any_figure():
    run = hopsight.simulate(thermometers([np.full(300, 40.0), np.full(300, 60.0)], x0=20, P0=0.01))
    assert "lost: " in run.summary["warnings"][0]
    page = hopsight.report(run).read_text()
    assert page.index("The track has been lost since step") < page.index("bytes per agent")


def test_real_processes_find_the_track_in_the_same_step():
    scenario = thermometers([np.where(np.arange(300) < 100, 20.0, 60.0)] * 2)
    run = hopsight.run(scenario)
    assert "started-anew" in kinds(run)
    assert_same_numbers(run, hopsight.simulate(scenario))


@pytest.mark.parametrize("P0", [[900, 900, 1, 1], "diffuse"])
def test_a_start_outside_the_anchors(P0):
    run = simulated("outside_anchors", {"observer.P0": P0})
    metres, _ = position_errors(run)
    assert metres[0] < 0.15 and metres[50:].max() < 0.2
    assert np.nanmax(deviations_off(run)) < 4 and not kinds(run)


def test_a_long_outage():
    metres, deviations = position_errors(simulated("long_outage", {"run.seed": 23}))
    assert metres[600] < 2 and np.mean(deviations[400:] > 4) < 0.04


@pytest.mark.system
def test_a_long_outage_over_sixty_seeds():
    runs = [position_errors(simulated("long_outage", {"run.seed": seed})) for seed in range(60)]
    metres, deviations = np.swapaxes(runs, 0, 1)
    print(np.sum(metres[:, 600] > 5), np.mean(deviations[:, 400:] > 4))
    assert np.sum(metres[:, 600] > 5) <= 2 and np.mean(deviations[:, 400:] > 4) <= 0.04


def test_nodes_with_ranges_that_start_again_far_from_x0():
    faults = [{"agent": name, "crash": 100, "restart": 400} for name in "abc"]
    run = simulated("long_outage", {"faults": faults, "run.seed": 23})
    metres, deviations = position_errors(run)
    assert metres[700] < 3 and np.mean(deviations[400:] > 4) < 0.04


@pytest.mark.parametrize("P0", [1e100, [1e100, 1e100, 1e60, 1e60]])
def test_a_P0_beyond_floating_point_is_diffuse(P0):
    given, diffuse = (
        hopsight.simulate(hopsight.load("line3", {"observer.P0": value, "run.steps": 40}))
        for value in (P0, "diffuse")
    )
    assert_same_numbers(given, diffuse)


def test_diffuse_is_wide_for_a_state_that_no_noise_reaches():
    run = simulated("noiseless_states", {"observer.P0": "diffuse", "plant.x0": [5, 5, 0, 0], "run.steps": 50})
    assert run.std[0, 0].min() > 1e3 and deviations_off(run).max() < 4
