"""Users' functions as dynamics and sensors: differences, integration, and what they may return."""

from math import sqrt
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hopsight
from hopsight.maths.sampling import hold, noise_covariance
from hopsight.models.positions import named_positions

NO_INPUT = np.zeros(0)


def scenario_with(f, x0, h=None, **plant):
    states = [f"s{index}" for index in range(len(x0))]
    agent = {"measures": states} if h is None else h
    return hopsight.Scenario(
        {"f": f, "states": states, "Q": 1} | plant, {"a": agent | {"R": 1}}, observer={"x0": x0, "P0": 1}
    )


def flow_of(f, x0, period, **plant):
    return scenario_with(f, x0, time="continuous", period=period, **plant).model.dynamics


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (5e6, 1), (0, 1e-9), (0, 1e6)])
def test_the_nudge_suits_any_origin_and_unit(origin, unit):
    x = origin + unit * np.array([3.0, 4.0])
    sensor = scenario_with(lambda x, u, p: x, x, {"h": lambda x, u, p: np.hypot(*(x - origin))}).outputs["a"]
    expected, H = sensor.function.linearise(x, NO_INPUT, np.full(2, 0.1 * unit))
    np.testing.assert_allclose([*expected / unit, *H[0]], [5, 0.6, 0.8], rtol=1e-4)


def test_angles_are_differenced_across_the_cut():
    def wrapping(x, u, p):
        return [(x[0] + np.pi) % (2 * np.pi) - np.pi]

    scenario = scenario_with(wrapping, [np.pi], {"h": wrapping, "angles": "a"}, angles="s0")
    np.testing.assert_allclose([scenario.model.A, scenario.outputs["a"].C], 1, rtol=1e-6)


def test_one_side_is_enough_at_the_edge_of_the_domain_or_of_the_view():
    h = {"h": lambda x, u, p: [2 * x[0] if x[0] >= 0 else None, None]}
    scenario = scenario_with(lambda x, u, p: [sqrt(x[0]) ** 2 / 2], [0], h)
    expected, H = scenario.outputs["a"].function.linearise(np.zeros(1), NO_INPUT)
    np.testing.assert_allclose([*scenario.model.A[0], *expected, H[0, 0]], [0.5, 0, np.nan, 2])


def test_a_function_may_change_its_arguments_and_fill_one_buffer():
    buffer = np.zeros((2, 1))

    def untidy(x, u, p):
        u *= 3
        x[0] += x[1] + u[0]
        buffer[:, 0] = x
        return buffer

    model = scenario_with(untidy, [1, 2], inputs="push").model
    np.testing.assert_allclose(np.hstack([model.A, model.B]), [[1, 1, 3], [0, 1, 0]], atol=1e-8)


def test_a_stiff_linear_function_is_sampled_exactly():
    A = np.array([[-1e6, 1e6, 0], [0, -1, 2], [0, -2, -0.1]])
    x = np.array([5.0, 1, -1])
    following, F, noise_root = flow_of(lambda x, u, p: A @ x, x, 0.5).linearise(x, NO_INPUT, np.ones(3))
    exact, _ = hold(A, np.zeros((3, 0)), 0.5)
    np.testing.assert_allclose(following, exact @ x, rtol=1e-7)
    np.testing.assert_allclose(F, exact, atol=1e-7)
    np.testing.assert_allclose(noise_root.T @ noise_root, noise_covariance(A, np.eye(3), 0.5), atol=1e-7)


@pytest.mark.parametrize(
    ("stiffness", "period", "x"), [(1, 0.1, [0.5, 2]), (1, 1, [0.5, 2]), (1000, 1, [2, 0])]
)
def test_van_der_pol_agrees_with_scipy_on_the_variational_equations(stiffness, period, x):
    def slope(x, u, p):
        return [x[1], stiffness * (1 - x[0] ** 2) * x[1] - x[0]]

    def everything(_, z):
        J = np.array([[0, 1], [-2 * stiffness * z[0] * z[1] - 1, stiffness * (1 - z[0] ** 2)]])
        F, Q = z[2:].reshape(2, 2, 2)
        return np.concatenate([slope(z, None, None), J @ F, J @ Q + Q @ J.T + np.eye(2)], axis=None)

    start = [*x, 1, 0, 0, 1, 0, 0, 0, 0]
    exact = solve_ivp(everything, (0, period), start, "LSODA", rtol=1e-11, atol=1e-13).y[:, -1]
    following, F, noise_root = flow_of(slope, x, period).linearise(np.array(x, float), NO_INPUT)
    np.testing.assert_allclose(following, exact[:2], rtol=1e-7)
    np.testing.assert_allclose(np.append(F, noise_root.T @ noise_root), exact[2:], atol=2e-3)


def test_dry_friction_brings_a_block_to_rest():
    flow = flow_of(lambda x, u, p: [x[1], -2 * np.sign(x[1])], [0, 1], 1)
    np.testing.assert_allclose(flow.predict(np.array([0.0, 1]), NO_INPUT), [0.25, 0], atol=0.01)


def test_a_flow_that_escapes_within_a_period_is_refused():
    with pytest.raises(hopsight.Refused, match=r"plant.f: .*test_models.py, line \d+"):
        flow_of(lambda x, u, p: x**2, [3], 1)


def test_positions_are_told_by_their_names():
    states = ["vx", "vy", "px", "py", "x_dot", "y_dot", "x2", "y2", "boat_north", "boat_east", "x3"]
    assert named_positions(states) == [(2, 3), (6, 7), (9, 8)]


def test_bearings_in_degrees_from_a_compass():
    case = Path(__file__).with_name("compass_degrees.yaml")
    assert all("degrees: true" in text and "compass: true" in text for text in hopsight.load(case).warnings)
    keys = {
        f"agents.{name}.bearing.{key}": True for name in ("harbour", "cape") for key in ("degrees", "compass")
    }
    assert len(hopsight.load(case).warnings) == 2 and not hopsight.load(case, keys).warnings
    rmse = hopsight.simulate(hopsight.load(case, keys)).summary["agents"]["cape"]["rmse"]
    assert np.hypot(rmse["east"], rmse["north"]) == pytest.approx(1.48, abs=0.02)
    sensor = hopsight.load(case, keys).outputs["cape"].function
    assert sensor.difference(np.array([359.0]), np.array([2.0])) == pytest.approx(-3)
