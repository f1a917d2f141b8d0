"""A variance that is only rounding must scale nothing. SciPy gives the right values."""

import numpy as np
import pytest
from cluster import ROOT
from scipy import linalg

import hopsight
from hopsight.maths.linalg import root

PERIOD = 0.3


def test_the_limit_of_a_plant_with_noiseless_states():
    check = hopsight.check(ROOT / "tests/health/cases/noiseless_states.yaml")
    assert check.agents["a"]["limit_mse"] == pytest.approx(0.140189, abs=1e-6)


@pytest.mark.parametrize("variance", [1e-60, 0.0, -1e-40])
def test_a_root_beside_a_variance_that_is_rounding(variance):
    P = np.array([[variance, 1e-18, -3e-19], [1e-18, 2.0, 1e-7], [-3e-19, 1e-7, 1e-14]])
    U = root(P)
    np.testing.assert_allclose((U.T @ U)[1:, 1:], P[1:, 1:], rtol=1e-9)
    assert (U.T @ U)[0, 0] < 1e-30


def random_plant(draw, is_unstable):
    """Continuous. No noise reaches the first states, and the others are measured."""

    def block(size, slowest):
        M = draw.normal(size=(size, size)) * 10 ** draw.uniform(0, 2, (size, 1))
        return M + (slowest - np.linalg.eigvals(M).real.max()) * np.eye(size)

    quiet, noisy = draw.integers(1, 4, 2)
    coupling = draw.normal(size=(noisy, quiet)) * 10 ** draw.uniform(0, 3)
    first = block(quiet, 1.0 if is_unstable else -1.0)
    return np.block([[first, np.zeros((quiet, noisy))], [coupling, block(noisy, -2.0)]]), quiet


@pytest.mark.parametrize("seed", range(40))
def test_random_plants_with_noiseless_states_in_any_order_and_units(seed):
    draw = np.random.default_rng(seed)
    A, quiet = random_plant(draw, is_unstable=seed % 2)
    n = len(A)
    C = np.eye(n)[quiet:]
    sampled = linalg.expm(A * PERIOD)
    stationary = linalg.solve_continuous_lyapunov(A[quiet:, quiet:], -np.eye(n - quiet))
    Q = stationary - sampled[quiet:, quiet:] @ stationary @ sampled[quiet:, quiet:].T
    P = linalg.solve_discrete_are(sampled.T, C.T, C.T @ (Q + Q.T) @ C / 2, 0.01 * np.eye(len(C)))

    T = np.diag(10 ** draw.uniform(-5, 5, n))[draw.permutation(n)]
    back = np.linalg.inv(T)
    plant = {"time": "continuous", "period": PERIOD, "A": T @ A @ back, "Q": T @ C.T @ C @ T.T}
    check = hopsight.check(hopsight.Scenario(plant, {"a": {"C": C @ back, "R": 0.01}}))
    assert check.agents["a"]["limit_mse"] == pytest.approx(np.trace(T @ P @ T.T), rel=1e-6)
