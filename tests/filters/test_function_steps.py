"""The kernel's steps for users' functions, against NumPy's."""

import numpy as np
import pytest
from rover import distance, drive, rover

import hopsight
from hopsight.filters import kernel

pytestmark = pytest.mark.skipif(bool(kernel.why_unused()), reason="the kernel is not in use")


def camera(x, u, p):
    """An angle that crosses its cut, an output that comes and goes, and a whole number."""
    return [np.arctan2(np.sin(x[2]), np.cos(x[2])), x[0] if x[1] > 2 else None, 1]


@pytest.mark.parametrize("form", [list, tuple, np.array, lambda values: np.array(values)[:, None]])
def test_both_give_the_same_estimates(monkeypatch, form):
    changes = {
        "plant.f": lambda x, u, p: form(drive(x, u, p)),
        "agents.east.h": lambda x, u, p: form(distance(x, u, p)),
        "agents.west": {"h": camera, "angles": "west.1", "R": 0.01},
        "agents.wheels": {"inputs": ["distance", "turn"], "measures": "y", "R": 1},
        "observer.gate": 2,
    }
    scenario = rover(changes, steps=50)
    compiled = hopsight.simulate(scenario)
    monkeypatch.setenv(kernel.SWITCH, "numpy")
    plain = hopsight.simulate(scenario)
    np.testing.assert_allclose(compiled.estimates, plain.estimates, atol=1e-8)
    np.testing.assert_allclose(compiled.std, plain.std, rtol=1e-7)


@pytest.mark.parametrize(
    "result",
    [[1.0], [1.0, 2, 3], [1.0, "2"], [1.0, None], [1.0, 10**400], np.zeros(3), np.zeros(2, int), None],
)
def test_a_result_that_is_out_of_the_ordinary_is_left_to_python(result):
    from hopsight.filters.kernel import _roll

    arguments = np.zeros(2), np.eye(2), np.zeros(0), lambda x, u, p: result, {}, np.zeros(2), np.eye(2)
    assert not _roll.predict_by_function(*arguments, np.empty((4, 2)))
    with pytest.raises(ValueError, match="result is of the wrong type or shape"):
        _roll.predict_by_function(*arguments, np.empty((3, 2)))
