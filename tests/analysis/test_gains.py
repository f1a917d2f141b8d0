"""`check --gains`, and a `gamma` for each agent."""

import numpy as np
import pytest
from cluster import command
from scipy import io, linalg

import hopsight
from hopsight.analysis.gains import write_gains
from hopsight.analysis.verification import verify
from hopsight.maths.delay_gain import delay_radius
from hopsight.observers import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def gains_of(scenario, folder):
    write_gains(verify(scenario), folder / "gains.npz")
    return dict(np.load(folder / "gains.npz"))


@pytest.mark.system
def test_the_command_writes_the_kalman_gain_for_matlab():
    assert command("check", "line3", "--gains", "gains.mat").returncode == 0
    model = hopsight.load("line3").model
    C = np.eye(4)[[0, 2, 3]]
    R = np.diag([0.01, 0.02, 0.01])
    P = linalg.solve_discrete_are(model.A.T, C.T, model.Q, R)
    found = io.loadmat("gains.mat")
    np.testing.assert_allclose(found["K_a1"], model.A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + R), atol=1e-9)
    np.testing.assert_allclose(found["P_a1"], P, atol=1e-9)


def test_the_gains_of_slow_sensors_have_a_row_for_each_step_of_the_cycle(tmp_path):
    scenario = hopsight.Scenario({"A": 1, "Q": 1}, {"a": {"measures": "x1", "R": 1, "every": 3}})
    P = (3 + np.sqrt(21)) / 2  # solves P = P / (P + 1) + 3
    np.testing.assert_allclose(gains_of(scenario, tmp_path)["K_a"].ravel(), [P / (P + 1), 0, 0])


@pytest.mark.parametrize("method", ["subspace-poles", "subspace-lq", "fixed-information"])
def test_the_written_gains_give_the_estimates_of_a_run(method, tmp_path):
    scenario = hopsight.load("line3", {"observer.method": method, "run.steps": 20})
    gains = gains_of(scenario, tmp_path)
    run = hopsight.simulate(scenario)
    a1, a2 = run.estimates[:2]
    following = a1 @ gains["F_a1"].T + a2 @ gains["M_a2_a1"].T + run.readings["a1"] @ gains["K_a1"].T
    np.testing.assert_allclose(a1[2:], following[1:-1], atol=1e-9)


def test_every_method_has_gains_for_every_agent(tmp_path):
    agents = {name: {"C": np.eye(2), "R": 1} for name in ("a", "b")}
    plant = {"time": "continuous", "period": 0.01, "A": [[0, 1], [-1, -1]], "Q": 1}
    for method in METHODS.keys() - {"switching-hinf"}:
        scenario = hopsight.Scenario(plant, agents, network={"topology": "line"}, observer={"method": method})
        assert {"K_a", "K_b"} <= gains_of(scenario, tmp_path).keys(), method


def test_gamma_may_differ_between_agents(tmp_path):
    def own_gains(gamma):
        scenario = hopsight.load("line3", {"observer.method": "subspace-lq", "observer.gamma": gamma})
        return [gains_of(scenario, tmp_path)[f"K_{name}"].tolist() for name in ("a1", "a2", "a3")]

    assert own_gains({"a1": 10, "a2": 0.1}) == [own_gains(10)[0], own_gains(0.1)[1], own_gains(1)[2]]
    assert own_gains(10)[0] != own_gains(1)[0]
    with pytest.raises(hopsight.Refused, match="no agent 'a4'"):
        own_gains({"a4": 1})


def test_the_thesis_s_table_of_gains_is_stable_and_ours_decay_faster(tmp_path):
    """Agent 1's column of Table 5.1, against `fusion-stable`. docs/methods.md has these figures."""
    scenario = hopsight.load("line3", {"observer.method": "fusion-stable"})
    ours = gains_of(scenario, tmp_path)
    radii = []
    for hop, states, read, theirs, name in (
        (0, [0], [[1.0]], [0.6010], "K_a1"),
        (1, [1, 2], [[0, 1.0]], [-1.9165, 0.5935], "K_a2_a1"),
        (2, [3], [[1.0]], [0.4180], "K_a3_a1"),
    ):
        A = scenario.model.A[np.ix_(states, states)]
        radii += [delay_radius(A, np.array(read), gain, hop) for gain in (np.c_[theirs], ours[name][states])]
    assert radii == pytest.approx([0.35, 0.26, 0.96, 0.60, 0.90, 0.68], abs=0.005)
