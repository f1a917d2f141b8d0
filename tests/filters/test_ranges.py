"""Ranges and bearings: the extended filter against FilterPy's, and what is said of a bad geometry."""

import json

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter

import hopsight

pytestmark = pytest.mark.filterwarnings("ignore")

PLANT = {
    "time": "continuous",
    "period": 0.5,
    "states": ["x", "y", "vx", "vy"],
    "A": np.eye(4, k=2),
    "Q": [0, 0, 0.01, 0.01],
    "x0": [-20, 10, 0, -1],
    "P0": 0,
}
START = {"x0": [-19, 11, 0, -0.8], "P0": 1}
AGENTS = {
    "mast": {"range": {"states": ["x", "y"], "anchor": [5, 30, 4], "scale": 1.1, "offset": 2}, "R": 0.04},
    "odometer": {"measures": "vy", "R": 0.1},
    "radar": {
        "range": {"states": ["x", "y"], "anchor": [0, 0]},
        "bearing": {"states": ["x", "y"], "anchor": [0, 0]},
        "R": [0.25, 1e-3],
    },
}


def outputs(state):
    x, y, _, vy = state
    return np.array(
        [2 + 1.1 * np.sqrt((x - 5) ** 2 + (y - 30) ** 2 + 16), vy, np.hypot(x, y), np.arctan2(y, x)]
    )


def jacobian(state):
    x, y = state[:2]
    mast, radar = np.sqrt((x - 5) ** 2 + (y - 30) ** 2 + 16), np.hypot(x, y)
    rows = np.zeros((4, 4))
    rows[0, :2] = 1.1 * (x - 5) / mast, 1.1 * (y - 30) / mast
    rows[1, 3] = 1
    rows[2, :2] = x / radar, y / radar
    rows[3, :2] = -y / radar**2, x / radar**2
    return rows


def filterpy(scenario, run, last, has_arrived):
    """The filtered estimate of step `last`, and its covariance."""
    other = ExtendedKalmanFilter(4, 4)
    other.x, other.P = np.array(START["x0"], float), np.eye(4)
    other.F, other.Q = scenario.model.A, scenario.model.Q
    readings = np.hstack([run.readings[name] for name in AGENTS])
    for step in range(last + 1):
        if step:
            other.predict()
        used = np.array([has_arrived(name, step) for name in ("mast", "odometer", "radar", "radar")])

        def residual(y, expected):
            difference = y - expected
            difference[3] = np.angle(np.exp(1j * difference[3]))
            return difference

        other.update(
            readings[step],
            lambda x, used=used: jacobian(x) * used[:, None],
            outputs,
            R=np.diag([0.04, 0.1, 0.25, 1e-3]),
            residual=residual,
        )
    return other.x, other.P


@pytest.mark.parametrize("hops", ["all", 1])
def test_it_is_filterpys_extended_filter_on_a_track_across_pi(hops):
    network = {"topology": "line", "hops_per_step": hops}
    scenario = hopsight.Scenario(
        PLANT, AGENTS, network, observer=START | {"estimate": "filtered"}, run={"steps": 45}
    )
    run = hopsight.simulate(scenario)
    assert run.readings["radar"][:, 1].max() > 3.1 and run.readings["radar"][:, 1].min() < -3.1
    names = list(AGENTS)
    for index in range(3):
        for last in range(0, 45, 4):

            def has_arrived(name, step, index=index, last=last):
                return hops == "all" or step + abs(names.index(name) - index) <= last

            x, P = filterpy(scenario, run, last, has_arrived)
            np.testing.assert_allclose(run.estimates[index, last], x, atol=1e-9)
            np.testing.assert_allclose(run.std[index, last] ** 2, np.diag(P), atol=1e-10)


def ranged(anchors, x0, steps=10, **more):
    agents = {
        f"a{index}": {"range": {"states": ["x", "y"], "anchor": anchor}, "R": 0.01}
        for index, anchor in enumerate(anchors)
    }
    observer = {"x0": [*x0, 0, 0], "P0": 1} | more.pop("observer", {})
    return hopsight.Scenario(PLANT, agents, "complete", observer=observer, run={"steps": steps}, **more)


TRIANGLE = [[0, 0], [10, 0], [0, 10]]


def test_check_says_where_it_linearises():
    verdict = hopsight.check(ranged(TRIANGLE, [3, 4]))
    assert verdict.linearised_at == [3, 4, 0, 0]
    assert len(verdict.warnings) == 1 and "hold only near it" in verdict.warnings[0]


@pytest.mark.parametrize(
    ("anchors", "x0", "words"),
    [
        ([[0, 0]], [3, 4], "too few anchors: x, y need 2"),
        ([[0, 0], [10, 0]], [0, 0], "observer.x0 is on the anchor of a0"),
        ([[0, 0], [10, 0], [20, 0]], [5, 0], "in line with it"),
    ],
)
def test_a_geometry_that_cannot_fix_the_position_is_refused(anchors, x0, words):
    with pytest.raises(hopsight.Refused, match=words):
        hopsight.check(ranged(anchors, x0))


@pytest.mark.parametrize(
    ("anchors", "x0", "words"),
    [(TRIANGLE, [0, 0], "on the anchor of a0"), ([[0, 0], [10, 0], [20, 0]], [3, 4], "mirror image")],
)
def test_a_doubtful_geometry_gets_a_warning_and_runs(anchors, x0, words):
    scenario = ranged(anchors, x0)
    assert any(words in warning for warning in hopsight.check(scenario).warnings)
    assert np.isfinite(hopsight.simulate(scenario).estimates).all()


@pytest.mark.parametrize("gate", [None, 3])
def test_a_lost_track_is_told_once_and_so_is_its_return(gate):
    def said(faults):
        scenario = ranged([*TRIANGLE, [-40, -40]], [-20, 10], 160, faults=faults, observer={"gate": gate})
        events = hopsight.simulate(scenario).folder / "events.jsonl"
        lines = events.read_text().splitlines() if events.exists() else []
        texts = [json.loads(line)["text"] for line in lines]
        return [
            text.split(":")[0] for text in texts if text.startswith(("lost:", "healthy: the readings fit"))
        ]

    assert said([]) == []
    wrong = [{"agent": name, "bias": bias, "during": [30, 80]} for name, bias in (("a0", 5), ("a1", -5))]
    assert said(wrong) == ["lost", "healthy"]
