"""The figures of `check`, against tables from separate programs, plain recursions and runs."""

import numpy as np
import pytest

import hopsight
from hopsight.analysis.limits import NetworkLimits
from hopsight.analysis.verification import verify
from hopsight.progress import reports as progress

pytestmark = pytest.mark.filterwarnings("ignore")

# The mean limit over the agents: predicted and filtered.
TABLE = {
    ("line3", 1): (0.542143, 0.391583),
    ("line3", 2): (0.421703, 0.331867),
    ("line3", "all"): (0.412401, 0.322041),
    ("ring11", 1): (5326.12, 3859.41),
    ("ring11", 2): (3653.27, 1794.16),
    ("ring11", "all"): (2200.00, 0.00481531),
}
SCHEDULE = [{"steps": 1, "links": ["a1 <-> a2"]}, {"steps": 2, "links": ["a2 <-> a3"]}]


def mean(verdict, key):
    return np.mean([agent[key] for agent in verdict.agents.values()])


@pytest.mark.parametrize(("name", "hops"), TABLE)
def test_check_gives_the_table(name, hops):
    for column, estimate in enumerate(("predicted", "filtered")):
        scenario = hopsight.load(name, {"network.hops_per_step": hops, "observer.estimate": estimate})
        verdict = verify(scenario, in_full=True).check
        right = pytest.approx(TABLE[name, hops][column], rel=5e-6)
        assert mean(verdict, "limit_mse") == right
        assert mean(verdict, "predicted_mse") == right
        assert verdict.central_mse == pytest.approx(TABLE[name, "all"][column], rel=5e-6)
        assert verdict.choices[0] == {"estimate": estimate, "hops_per_step": hops, "limit_mse": right}
        assert len(verdict.choices) == (2 if hops == "all" else 4)
        for choice in verdict.choices:
            expected = TABLE[name, choice["hops_per_step"]][choice["estimate"] == "filtered"]
            assert choice["limit_mse"] == pytest.approx(expected, rel=5e-6)


def test_the_limit_of_a_slow_sensor_is_the_mean_over_its_period():
    verdict = hopsight.check(hopsight.load("line3", {"agents.a2.every": 5}))
    limits = [agent["limit_mse"] for agent in verdict.agents.values()]
    assert limits == pytest.approx([1.883427, 1.555735, 1.895242], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("line3", {"agents.a1.every": 3, "agents.a2.every": 4}),
        ("line3", {"agents.a3.every": 6, "network.hops_per_step": 2}),
        ("line3", {"network": {"schedule": SCHEDULE, "hops_per_step": 2}, "agents.a1.every": 2}),
    ],
)
@pytest.mark.parametrize("estimate", ["predicted", "filtered"])
def test_a_periodic_limit_is_the_mean_variance_of_a_settled_run(name, changes, estimate):
    scenario = hopsight.load(name, changes | {"observer.estimate": estimate, "run.steps": 360})
    period = 12
    verified = verify(scenario)
    variances = (hopsight.simulate(scenario).std ** 2).sum(axis=2)
    limits = [agent["limit_mse"] for agent in verified.check.agents.values()]
    np.testing.assert_allclose(variances[:, -period:].mean(axis=1), limits, rtol=1e-6)
    # Where the first error is as the filter assumes, the error over a run is the mean of its variances.
    root = verified.agents[next(iter(scenario.agents))].observer.prior_root(0)
    over_run = next(iter(verified.analysis.over_run(root.T @ root, 20).values()))
    assert over_run == pytest.approx(variances[0, 10:20].mean(), rel=1e-8)


def test_a_mode_that_the_slow_sensors_rate_hides_is_refused():
    quarter_turn = {"A": [[0, 1], [-1, 0]], "Q": 1}
    hopsight.check(hopsight.Scenario(quarter_turn, {"a": {"C": [[1, 0]], "R": 1, "every": 3}}))
    with pytest.raises(hopsight.Refused, match="with their `every`"):
        hopsight.check(hopsight.Scenario(quarter_turn, {"a": {"C": [[1, 0]], "R": 1, "every": 4}}))


@pytest.mark.parametrize(("radius", "R"), [(0.9, 0.1), (1.05, 0.1), (0.99, 1e4)])
def test_the_limits_of_a_large_ring_are_those_with_every_sensor(radius, R):
    count = 120
    A = radius * np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    agents = {f"a{index}": {"measures": [f"x{index % 3 + 1}"], "R": R} for index in range(count)}
    found = NetworkLimits(hopsight.Scenario({"A": A, "Q": 1}, agents, "ring")).errors(1)["a0"]

    P = np.eye(3)
    for age in range(2000, -1, -1):
        seen = [index % 3 for index in range(count) if min(index, count - index) <= age]
        filtered = np.linalg.inv(np.linalg.inv(P) + np.diag(np.bincount(seen, minlength=3)) / R)
        P = A @ filtered @ A.T + np.eye(3)
    assert found == pytest.approx((np.trace(P), np.trace(filtered)), rel=1e-9)


def test_long_work_shows_its_progress_and_quick_work_does_not(monkeypatch):
    lines = []
    monkeypatch.setattr(progress, "_SECONDS_APART", 1e9)
    verify(hopsight.load("line3"), progress=lines.append)
    assert not lines
    monkeypatch.setattr(progress, "_SECONDS_APART", 0.0)
    verify(hopsight.load("line3"), progress=lines.append)
    assert "Designing: round 1, agent 2 of 3" in lines
    assert "Verifying: 2 of 3 agents" in lines
