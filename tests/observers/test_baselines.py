"""The usual distributed Kalman filters, against values from a separate program and a plain implementation."""

import networkx as nx
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from random_cases import random_scenario

import hopsight

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

EXCHANGING = ["olfati-saber", "diffusion", "icf", "covariance-intersection"]


def load(name, method, changes=None):
    return hopsight.load(name, {"observer.method": method} | (changes or {}))


def errors(check):
    return [agent["predicted_mse"] for agent in check.agents.values()]


@pytest.mark.parametrize(
    ("method", "expected", "decay"),
    [
        ("olfati-saber", [0.596786, 0.4403141, 0.6692042], 0.904084),
        ("diffusion", [0.5982717, 0.4409935, 0.6106394], 0.812643),
        ("icf", [0.590207, 0.4403944, 0.6030536], 0.812643),
        ("covariance-intersection", [0.621859, 0.4589518, 0.6344832], 0.746725),
    ],
)
def test_steady_errors_on_line3(method, expected, decay):
    check = hopsight.check(load("line3", method))
    assert errors(check) == pytest.approx(expected, rel=1e-6)
    assert check.decay == pytest.approx(decay, abs=1e-6)
    assert not check.warnings


@pytest.mark.parametrize(
    ("name", "method", "mean", "first_and_last", "decay"),
    [
        ("ring11", "olfati-saber", 7764.496, [7636.635, 7307.096], 0.888724),
        ("ring11", "diffusion", 6798.046, [6577.828, 6456.906], 0.866455),
        ("ring11", "icf", 6076.381, [5816.907, 5814.145], 0.834309),
        ("ring11", "covariance-intersection", 6076.384, [5816.91, 5814.148], 0.834309),
        ("ring11", "local", 9943.146, [9807.93, 10726.32], 0.9),
        ("ring11_unstable", "icf", 10805.19, None, 0.862130),
        ("ring11_unstable", "covariance-intersection", 10805.21, None, 0.862130),
    ],
)
def test_steady_errors_on_the_rings(name, method, mean, first_and_last, decay):
    check = hopsight.check(load(name, method))
    found = errors(check)
    assert np.mean(found) == pytest.approx(mean, rel=1e-6)
    assert first_and_last is None or [found[0], found[-1]] == pytest.approx(first_and_last, rel=1e-6)
    assert check.decay == pytest.approx(decay, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "method", "changes", "cause"),
    [
        ("line3", "local", {}, r"a1, which is alone.* the mode 1\.015"),
        ("line3", "olfati-saber", {"observer.epsilon": 0.01}, r"spectral radius 1\.00485"),
        ("ring11_unstable", "local", {}, "a1, which is alone"),
        ("ring11_unstable", "olfati-saber", {}, r"spectral radius 1\.03(49|50)"),
        ("ring11_unstable", "diffusion", {}, r"spectral radius 1\.33(78|79)"),
    ],
)
def test_one_that_diverges_is_refused(name, method, changes, cause):
    with pytest.raises(hopsight.Refused, match=f"does not die out.*{cause}"):
        hopsight.check(load(name, method, changes))


@pytest.mark.parametrize(("epsilon", "mean"), [(0.1, 0.5972472), (1, 0.5521517)])
def test_epsilon(epsilon, mean):
    check = hopsight.check(load("line3", "olfati-saber", {"observer.epsilon": epsilon}))
    assert np.mean(errors(check)) == pytest.approx(mean, rel=1e-6)


@pytest.mark.parametrize(
    ("method", "a1_at_2", "a1_at_5", "a3_at_5"),
    [
        (
            "olfati-saber",
            [8.671488, 7.185601, -2.225253, 0],
            [5.921154, 6.587167, 1.837365, 1.732802],
            [4.749767, 6.587167, 1.837365, 3.786505],
        ),
        (
            "diffusion",
            [8.671488, 7.185601, -2.225253, 0],
            [5.905672, 6.587167, 1.837365, 1.701976],
            [4.823170, 6.587167, 1.837365, 3.771846],
        ),
        (
            "icf",
            [8.687501, 7.185601, -2.225253, 0],
            [5.915089, 6.587167, 1.837365, 2.704505],
            [7.229202, 6.587167, 1.837365, 3.801977],
        ),
        (
            "covariance-intersection",
            [8.658796, 7.182728, -2.224363, 0],
            [5.919802, 6.533030, 1.837645, 2.623592],
            [7.311127, 6.533030, 1.837645, 3.796199],
        ),
    ],
)
def test_the_first_steps_on_line3(method, a1_at_2, a1_at_5, a3_at_5):
    line3 = hopsight.load("line3")
    k = np.arange(6.0)
    source = {"type": "replay", "readings": np.column_stack([10 - k, k - 3, 2 + k / 2])}
    plant = {"A": line3.model.A, "Q": line3.model.Q, "source": source}
    agents = {name: {"C": spec.info.C, "R": spec.info.R} for name, spec in line3.agents.items()}
    run = hopsight.simulate(hopsight.Scenario(plant, agents, "line", observer={"method": method, "P0": 100}))
    found = run.estimates[[0, 0, 2], [2, 5, 5]]
    np.testing.assert_allclose(found, [a1_at_2, a1_at_5, a3_at_5], atol=1e-6)


def plain_baseline(method, scenario, graph, run):
    """Every agent's filtered estimates, from the formulas with plain inverses. A NaN is a gap."""
    A = scenario.model.A
    B = scenario.model.B
    Q = scenario.model.Q
    names = list(scenario.agents)
    degree = {name: len(graph[name]) for name in names}
    z = dict.fromkeys(names, scenario.options.x0)
    P = dict.fromkeys(names, scenario.options.P0)
    inv = np.linalg.inv
    filtered = np.zeros((len(names), len(run.inputs), len(A)))
    for step, u in enumerate(run.inputs):
        S = {}
        s = {}
        for index, (i, spec) in enumerate(scenario.agents.items()):
            y = run.readings[i][step]
            rows = ~np.isnan(y)
            sensing = spec.info.C[rows].T @ inv(spec.info.R[np.ix_(rows, rows)])
            S[i] = sensing @ spec.info.C[rows]
            s[i] = sensing @ y[rows]
            filtered[index, step] = z[i] + inv(inv(P[i]) + S[i]) @ (s[i] - S[i] @ z[i])
        fused = {}
        for i in names:
            pi = {j: 1 / (1 + max(degree[i], degree[j])) for j in graph[i]}
            pi[i] = 1 - sum(pi.values())
            if method in ("icf", "covariance-intersection"):
                omega = len(names) if method == "icf" else 1
                M = inv(sum(pi[j] * (inv(P[j]) + omega * S[j]) for j in pi))
                f = M @ sum(pi[j] * (inv(P[j]) @ z[j] + omega * s[j]) for j in pi)
            else:
                M = inv(inv(P[i]) + sum(S[j] for j in pi))
                b = sum(pi[j] * z[j] for j in pi) if method == "diffusion" else z[i]
                f = b + M @ sum(s[j] - S[j] @ b for j in pi)
            if method == "olfati-saber":
                gain = 0.65 / max(degree.values()) / (1 + np.linalg.norm(P[i]))
                f = f + gain * P[i] @ sum(z[j] - z[i] for j in pi)
            fused[i] = f, M
        z = {i: A @ f + B @ u for i, (f, _) in fused.items()}
        P = {i: A @ M @ A.T + Q for i, (_, M) in fused.items()}
    return filtered


@pytest.mark.parametrize("method", EXCHANGING)
@pytest.mark.parametrize("seed", [301, 302, 303])
def test_on_a_random_plant_with_gaps_it_follows_the_formulas(method, seed):
    build, graph = random_scenario(seed, steps=90, two_way=True)
    assert nx.is_strongly_connected(graph)
    reader = next(name for name, spec in build().agents.items() if spec.info.sensor.p)
    observer = {"method": method, "P0": 3, "x0": 0.5, "estimate": "filtered"}
    scenario = build(observer=observer, faults=[{"agent": reader, "sensor_off": [70, 75]}])
    run = hopsight.simulate(scenario)
    assert np.isnan(run.readings[reader][72]).all()
    np.testing.assert_allclose(run.estimates, plain_baseline(method, scenario, graph, run), atol=1e-7)


def test_local_is_a_kalman_filter_on_the_agent_s_own_sensor():
    scenario = load("ring11", "local", {"run.steps": 30, "observer.P0": 100})
    run = hopsight.simulate(scenario)
    info = scenario.agents["a1"].info
    kalman = KalmanFilter(scenario.model.n, len(info.C))
    kalman.x = scenario.options.x0
    kalman.P = scenario.options.P0
    kalman.F = scenario.model.A
    kalman.Q = scenario.model.Q
    kalman.H = info.C
    kalman.R = info.R
    for step, y in enumerate(run.readings["a1"]):
        np.testing.assert_allclose(run.estimates[0, step], kalman.x, rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(run.std[0, step] ** 2, np.diag(kalman.P), rtol=1e-6)
        kalman.update(y)
        kalman.predict()
    assert hopsight.check(scenario).agents["a1"]["sources"] == {}


@pytest.mark.parametrize("method", EXCHANGING)
def test_it_survives_lost_messages_and_a_restart(method):
    faults = [{"links": "all", "loss": 0.3}, {"agent": "a2", "crash": 100, "restart": 120}]
    run = hopsight.simulate(load("line3", method, {"faults": faults, "run.steps": 400}))
    mse = ((run.estimates - run.truth)[:, 200:] ** 2).sum(axis=2).mean()
    assert 0.4 < mse < 1.2


@pytest.mark.parametrize("method", ["olfati-saber", "diffusion"])
def test_a_matrix_that_grows_for_ever_spoils_nothing(method):
    """An end agent's circle never sees the mode 1.2, which lies along no state, and loss keeps P moving."""
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    plant = {"A": turn.T @ np.diag([0.5, 1.2]) @ turn, "Q": 1, "noise": "none", "x0": 0, "P0": 0}
    agents = {"a": {"C": turn[0], "R": 1}, "b": {}, "c": {"C": turn[1], "R": 1}}
    observer = {"method": method, "x0": 1, "P0": 1, "epsilon": 0.6}
    faults = [{"links": "all", "loss": 0.1}]
    run = hopsight.simulate(
        hopsight.Scenario(plant, agents, "line", observer=observer, faults=faults, run={"steps": 1000})
    )
    assert np.abs(run.estimates[:, -1]).max() < 1e-20


@pytest.mark.parametrize("method", ["diffusion", "icf", "covariance-intersection"])
def test_a_diffuse_start_is_the_limit_of_a_vague_one(method):
    def estimates(P0):
        return hopsight.simulate(load("line3", method, {"observer.P0": P0, "run.steps": 30})).estimates

    np.testing.assert_allclose(estimates("diffuse")[1], estimates(1e10)[1], atol=1e-3)


def test_icf_says_when_its_std_is_too_small():
    """On a long line it weighs the only reading 30 times, where 3 agents share it."""
    agents = {f"a{index}": {} for index in range(30)} | {"a0": {"C": 1, "R": 1}}
    checks = {
        method: hopsight.check(
            hopsight.Scenario({"A": 0.99, "Q": 0.01}, agents, "line", observer={"method": method})
        )
        for method in ("icf", "covariance-intersection")
    }
    assert any("overconfident" in warning for warning in checks["icf"].warnings)
    assert not checks["covariance-intersection"].warnings
