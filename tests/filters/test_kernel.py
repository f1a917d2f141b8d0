"""The compiled kernel: its checks of arguments, and its accuracy beside exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest

from hopsight.errors import Refused
from hopsight.filters import kernel, single_steps
from hopsight.filters.choice import roll_for
from hopsight.filters.kalman_updates import Covariance
from hopsight.filters.linear_roll import LinearRoll
from hopsight.filters.roll import Belief, Settings
from hopsight.models.model import Model
from hopsight.models.readings import Readings
from hopsight.models.sensor import Sensor

needs_kernel = pytest.mark.skipif(bool(kernel.why_unused()), reason="no kernel")


@pytest.fixture
def compiled():
    return pytest.importorskip("hopsight.filters.kernel._roll")


def calls(compiled):
    """Each function, with arguments that it takes."""
    eye, places = np.eye(3), np.arange(2)
    making = [
        eye,
        np.ones((1, 3)),
        eye,
        eye[:2],
        np.ones((2, 1)),
        eye[:1],
        places,
        places,
        0,
        4,
        1,
        2,
        True,
        0,
        9,
    ]
    made = compiled.create(*making)
    window = [np.ones((5, 2, 1)), np.zeros((5, 2), np.int64), np.ones((5, 1, 1))]
    return {
        compiled.create: making,
        compiled.write: [made, 0, np.ones((3, 1)), eye],
        compiled.roll: [made, *window, 0, 2, 0, 0, 5, -1, np.empty((5, 13))],
        compiled.read: [made, 5, np.empty((3, 1)), np.empty((3, 3))],
        compiled.newest_row: [made, 5, np.empty(13)],
        compiled.correct: [eye, eye[:2], np.ones(2), np.empty(3), np.empty((3, 3))],
        compiled.triangle: [np.ones((7, 3)), np.empty((3, 3))],
    }


def test_an_array_of_another_type_or_shape_is_refused(compiled):
    for function, arguments in calls(compiled).items():
        function(*arguments)
        for index, array in enumerate(arguments):
            if isinstance(array, np.ndarray):
                strided = np.repeat(array, 2, axis=0)[::2]
                wrong = [array[None], array.astype(np.float32), array[..., :0], "text"]
                for other in wrong + [strided] * (len(array) > 1):
                    with pytest.raises((ValueError, TypeError)):
                        function(*arguments[:index], other, *arguments[index + 1 :])


def test_no_whole_number_takes_it_out_of_its_arrays(compiled):
    """Under the sanitisers, what is not refused is watched."""
    refused = 0
    for function, arguments in calls(compiled).items():
        for index in [index for index, value in enumerate(arguments) if type(value) is int]:
            for number in (-(2**63), -2, -1, 0, 1, 3, 6, 2**31, 2**63 - 1):
                try:
                    function(*arguments[:index], number, *arguments[index + 1 :])
                except ValueError:
                    refused += 1
    assert refused > 50


def test_an_output_that_is_not_in_the_window_is_refused(compiled):
    arguments = calls(compiled)
    for column in (-1, 2):
        arguments[compiled.create][6] = np.array([0, column])
        with pytest.raises(ValueError, match="not within the window"):
            compiled.roll(compiled.create(*arguments[compiled.create]), *arguments[compiled.roll][1:])


def exact(numbers):
    return np.vectorize(Fraction, otypes=[object])(numbers)


@pytest.mark.parametrize("kind", [pytest.param(roll_for, marks=needs_kernel), LinearRoll])
@pytest.mark.parametrize("seed", range(6))
def test_it_keeps_its_digits_with_a_vague_prior_precise_sensors_and_mixed_units(seed, kind):
    random = np.random.default_rng(seed)
    units = 2.0 ** random.integers(-30, 30, 4)
    A = random.standard_normal((4, 4)).round(2) / 2 * units[:, None] / units
    C = np.array([[1.0, -1, 0, 0], [0, 1, -1, 0], [1, 0, -1, 0], [0, 0, 0, 1]]) / units
    Q = np.diag(units**2 * [1, 1e-6, 0, 1e2])
    sensor = Sensor(C, 1e-6 * np.eye(4))
    model = Model(A, np.zeros((4, 0)), Q, np.zeros(0), 1.0, ())
    prior = Belief(np.zeros((4, 1)), Covariance(np.diag(1e6 * units)))
    roll = kind(model, {"a": sensor}, 0, prior, Settings(filtered=True))
    readings = Readings("a", 0)
    readings.arrange({"a": 4}, 0, 0)
    x, P = exact(prior.x[:, 0]), exact(prior.covariance.root) ** 2
    truth = units * random.standard_normal(4)
    for step in range(5):
        y = C @ truth + 1e-3 * random.standard_normal(4)
        truth = A @ truth + np.sqrt(Q.diagonal()) * random.standard_normal(4)
        readings.begin(step, b"")
        readings.put_own(step, y.tobytes())
        roll.advance(range(step, step + 1), readings)
        for row, value in zip(exact(C), exact(y), strict=True):
            gain = P @ row / (row @ P @ row + Fraction(1e-6))
            x, P = x + gain * (value - row @ x), P - np.outer(gain, row @ P)
        std = np.sqrt(P.diagonal().astype(float))
        np.testing.assert_allclose(roll.filtered_std, std, rtol=1e-6)
        assert (np.abs(roll.filtered.x[:, 0] - x.astype(float)) < 1e-5 * std).all()
        x, P = exact(A) @ x, exact(A) @ P @ exact(A).T + exact(Q)


@pytest.mark.parametrize("n", [1, 3, 8, 70])
def test_single_steps_are_the_textbook_ones(n):
    random = np.random.default_rng(n)
    U, F, H, noise = (random.standard_normal((rows, n)) for rows in (n, n, 5, 2))
    innovation = random.standard_normal(5)
    P = U.T @ U
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(5))
    change, root = single_steps.corrected(U, H, innovation)
    np.testing.assert_allclose(change, K @ innovation, atol=1e-10)
    np.testing.assert_allclose(root.T @ root, P - K @ H @ P, atol=1e-10)
    root = single_steps.predicted_root(U, F, noise)
    np.testing.assert_allclose(root.T @ root, F @ P @ F.T + noise.T @ noise, atol=1e-9)


def test_the_switch_turns_it_off_and_a_misspelt_one_is_refused(monkeypatch):
    monkeypatch.setenv("HOPSIGHT_KERNEL", "numpy")
    assert kernel.why_unused() == "HOPSIGHT_KERNEL=numpy"
    monkeypatch.setenv("HOPSIGHT_KERNEL", "nunpy")
    with pytest.raises(Refused, match="Set it to numpy or compiled"):
        kernel.why_unused()
