"""The numerical building blocks, against SciPy, python-control and closed forms."""

import control
import numpy as np
import pytest
from scipy import integrate, linalg

import hopsight
from hopsight.maths.lyapunov import repeat, steady_state
from hopsight.maths.riccati import steady_covariance
from hopsight.maths.sampling import hold, noise_covariance
from hopsight.maths.subspaces import observable, unreached_modes, unseen_modes


def random_matrices(seed, radius):
    random = np.random.default_rng(seed)
    n = random.integers(2, 9)
    A, G = random.standard_normal((n, n)), random.standard_normal((n, 2))
    return A * radius / np.abs(linalg.eigvals(A)).max(), G, random.standard_normal((2, n))


@pytest.mark.parametrize("seed", range(8))
def test_doubling_solves_the_riccati_equation(seed):
    A, G, H = random_matrices(seed, 1.2)
    expected = linalg.solve_discrete_are(A.T, H.T, G @ G.T, np.eye(2))
    np.testing.assert_allclose(steady_covariance(A, H, G @ G.T), expected, rtol=1e-7, atol=1e-8)


def test_an_unstable_mode_with_no_noise_gets_the_stabilising_solution():
    assert steady_covariance(np.array([[1.5]]), np.eye(1), np.zeros((1, 1))).item() == pytest.approx(1.25)


def test_a_mode_on_the_circle_with_no_noise_needs_a_prior():
    sections = {"A": 1, "Q": 0}, {"a": {"C": 1, "R": 1}}
    with pytest.raises(hopsight.Refused, match=r"Give observer\.P0, or add some noise"):
        hopsight.check(hopsight.Scenario(*sections))
    run = hopsight.simulate(hopsight.Scenario(*sections, observer={"P0": 1}, run={"steps": 100}))
    np.testing.assert_allclose(run.std[0, :, 0] ** 2, 1 / np.arange(1, 101))


@pytest.mark.parametrize("seed", range(4))
def test_lyapunov_sums(seed):
    F, G, _ = random_matrices(seed, 0.97)
    N = G @ G.T
    np.testing.assert_allclose(steady_state(F, N)[0], linalg.solve_discrete_lyapunov(F, N), rtol=1e-8)
    history = [np.eye(len(F))]
    for _ in range(10):
        history.append(F @ history[-1] @ F.T + N)
    np.testing.assert_allclose(repeat(F, N, history[0], 11)[2], sum(history))


@pytest.mark.parametrize("seed", range(3))
def test_sampling(seed):
    A, B, C = random_matrices(seed, 3)
    expected = control.c2d(control.ss(A, B, C, 0), 0.4)
    np.testing.assert_allclose(np.hstack(hold(A, B, 0.4)), np.hstack([expected.A, expected.B]), atol=1e-10)
    integral = integrate.quad_vec(lambda t: linalg.expm(A * t) @ B @ B.T @ linalg.expm(A * t).T, 0, 0.4)[0]
    np.testing.assert_allclose(noise_covariance(A, B @ B.T, 0.4), integral, rtol=1e-7, atol=1e-10)


def test_the_noise_of_a_stiff_plant_does_not_overflow():
    rates = np.array([1e7, 1.0])
    found = noise_covariance(-np.diag(rates), np.eye(2), 1.0)
    np.testing.assert_allclose(np.diag(found), (1 - np.exp(-2 * rates)) / (2 * rates), rtol=1e-7)


def test_the_staircase_sees_what_the_observability_matrix_loses_to_rounding():
    A, C = np.diag([*np.linspace(0.1, 0.9, 30), 0.95]), np.array([[1.0] * 30 + [0.0]])
    seen = observable(A, C)
    assert np.linalg.matrix_rank(control.obsv(A, C)) < seen.shape[1] == 30
    assert np.abs(seen[-1]).max() < 1e-9


@pytest.mark.parametrize("seed", range(20))
def test_what_is_seen_does_not_depend_on_units(seed):
    """A chain of modes on the unit circle, in which a sensor sees its own state and all that drive it."""
    random = np.random.default_rng(seed)
    n = random.integers(2, 6)
    A = np.eye(n) + np.triu(random.uniform(0.5, 1, (n, n)), k=1)
    Q = np.diag(random.uniform(0.1, 1, n) * random.integers(0, 2, n))
    measured = random.integers(0, n)
    units = 10.0 ** random.uniform(-12, 12, n)
    scaled = A * units[:, None] / units, np.eye(1, n, measured) / units, Q * np.outer(units, units)
    assert len(unseen_modes(*scaled).values) == measured
    noisy = np.flatnonzero(np.diag(Q))
    assert len(unreached_modes(scaled[0], scaled[2]).values) == n - 1 - noisy.max(initial=-1)


def test_a_coupling_left_by_rounding_is_none():
    sideways = np.array([[np.cos(np.pi / 2), 1.0]])
    assert unseen_modes(np.diag([1.1, 1.0]), sideways, np.eye(2)).values == pytest.approx([1.1])


@pytest.mark.parametrize("seed", range(6))
def test_sampling_and_the_riccati_equation_do_not_depend_on_units(seed):
    A, G, H = random_matrices(seed, 1.2)
    A = np.triu(A) if seed % 2 else A
    units = 10.0 ** np.random.default_rng(seed).uniform(-12, 12, len(A))
    squares = np.outer(units, units)
    scaled = A * units[:, None] / units
    Q = G @ G.T

    def assert_same(found, expected):
        np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())

    assert_same(steady_covariance(scaled, H / units, Q * squares) / squares, steady_covariance(A, H, Q))
    assert_same(noise_covariance(scaled, Q * squares, 0.4) / squares, noise_covariance(A, Q, 0.4))
    assert_same(hold(scaled, G * units[:, None], 0.4)[1] / units[:, None], hold(A, G, 0.4)[1])
