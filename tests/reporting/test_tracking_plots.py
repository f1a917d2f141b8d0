"""The map, the sensors' health and the input, in whole runs and in folders that begin late."""

from pathlib import Path

import numpy as np
import pytest

import hopsight

pytest.importorskip("matplotlib")

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")

LATE_FOLDER = Path(__file__).parents[1] / "records/format-2/run"


def labelled(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.fixture(scope="module")
def tracked(tmp_path_factory):
    """The anchor names its states in the other order than the plant does."""
    plant = {"A": 0.99 * np.eye(3), "Q": 1e-3, "states": ["other", "y", "x"]}
    agents = {
        "near": {"range": {"states": ["x", "y"], "anchor": [30, 40]}, "R": 1e-4},
        "far": {"range": {"states": ["y", "x"], "anchor": [30, -40]}, "R": 1.0},
    }
    observer = {"P0": 0.01, "estimate": "filtered"}
    network = {"topology": "line", "hops_per_step": "all"}
    scenario = hopsight.Scenario(plant, agents, network, observer=observer, run={"steps": 240})
    return hopsight.simulate(scenario, tmp_path_factory.mktemp("map"))


def test_the_map_shows_the_tracks_and_the_anchors(tracked):
    (axes,) = hopsight.plot(tracked, "map", agent="far").axes
    estimate, truth, _, anchors = (line.get_xydata() for line in axes.lines)
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_aspect()) == ("x", "y", 1)
    np.testing.assert_array_equal(estimate, tracked.estimates[1][:, [2, 1]])
    np.testing.assert_array_equal(truth, tracked.truth[:, [2, 1]])
    assert anchors.tolist() == [[30, 40], [-40, 30]]


def test_an_ellipse_is_that_of_the_covariance_and_lies_across_the_precise_range(tracked):
    ellipse = hopsight.plot(tracked, "map", agent="far", steps=(200, 201)).axes[0].patches[0]
    np.testing.assert_array_equal(ellipse.center, tracked.estimates[1, 200, [2, 1]])
    edge = ellipse.get_patch_transform().transform([(np.cos(a), np.sin(a)) for a in np.linspace(0, 7, 5000)])
    # 5.991 is the 95% point of chi-squared with two degrees of freedom.
    np.testing.assert_allclose(np.ptp(edge, axis=0) / 2, 5.991**0.5 * tracked.std[1, 200, [2, 1]], rtol=1e-3)
    assert ellipse.width > 5 * ellipse.height
    assert ellipse.angle % 180 == pytest.approx(np.degrees(np.arctan2(30, -40)), abs=2)


def test_a_linear_plant_has_a_map_once_its_position_is_named():
    run = hopsight.simulate(hopsight.load("line3", {"run.steps": 20}))
    with pytest.raises(hopsight.Refused, match="two states of a position"):
        hopsight.plot(run, "map")
    figure = hopsight.plot(run, "map", states=["x4", "x1"], agent="a1")
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_xydata(), run.estimates[0][:, [3, 0]])
    assert labelled(figure) == ["predicted estimate of agent a1", "truth", "start"]


def test_the_health_and_the_input_are_drawn_in_seconds():
    plant = {"A": 0.5, "B": 1, "Q": 0.01, "period": 0.25, "input": {"feedback": -0.1, "from": "a"}}
    faults = [{"agent": "a", "spike": 50, "at": 40}, {"agent": "a", "stuck": [120, 200]}]
    run = hopsight.simulate(
        hopsight.Scenario(plant, {"a": {"C": 1, "R": 1}}, run={"steps": 200}, faults=faults)
    )
    stuck_at = next(event["step"] for event in run.events if event["text"].startswith("stuck"))
    health = hopsight.plot(run, "health").axes[0]
    spans = [list(path.get_extents().intervalx) for bars in health.collections for path in bars.get_paths()]
    assert spans == [[0, 50], [10, 16.25], [stuck_at / 4, 50]]
    assert health.lines[0].get_xydata().tolist() == [[10, 0]]
    (axes,) = hopsight.plot(run, "inputs").axes
    np.testing.assert_array_equal(axes.lines[0].get_xydata().T, [run.time, run.inputs[:, 0]])
    assert axes.lines[1].get_xdata().tolist() == [10, stuck_at / 4]
    assert axes.get_xlabel() == "time (s)"


def test_a_folder_that_begins_late_is_drawn_at_its_true_time():
    run = hopsight.open_run(LATE_FOLDER)
    line = hopsight.plot(run, "estimates", agent="west", states="x", steps=(12, 99)).axes[0].lines[0]
    np.testing.assert_array_equal(line.get_xydata().T, [0.5 * np.arange(12, 20), run.estimates[0, 2:, 0]])
    with pytest.raises(hopsight.Refused, match="10 steps from step 10"):
        hopsight.plot(run, "history", steps=(0, 5))
