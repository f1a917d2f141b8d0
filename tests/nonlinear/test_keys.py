"""The keys of functions, angles and measured inputs: their mistakes, and how functions are written out."""

from functools import partial
from pathlib import Path

import control
import numpy as np
import pytest
from rover import rover

import hopsight
from hopsight.user_code.functions import FunctionCode

SCENARIO = """
plant: {f: model.py:step, states: [level], inputs: [pump], Q: 0.01}
agents: {gauge: {h: model.py:read, R: 1}}
"""


def from_file(step="return x", read="return x"):
    Path("model.py").write_text(f"def step(x, u, p):\n    {step}\n\ndef read(x, u, p):\n    {read}\n")
    Path("tank.yaml").write_text(SCENARIO)
    return hopsight.load("tank.yaml")


@pytest.mark.parametrize(
    ("bodies", "said"),
    [
        ({"step": "return p['k'] * x"}, r"plant.f: step failed in .*model.py, line 2: KeyError: 'k'"),
        ({"step": "return [1, 2]"}, r"model.py, line 2, returned a result of length 2, and not 1"),
        ({"step": "return x / x"}, r"model.py, line 2, returned NaN as entry 1. It was given x = \[0\]"),
        ({"step": "return [None]"}, r"line 2, returned None as entry 1"),
        ({"step": "x += 1"}, r"returned None, which is not a sequence"),
        ({"step": "return x +"}, r"model.py, line 2: invalid syntax"),
        ({"read": "return [None, float('nan')]"}, r"gauge.h: read in .*line 5, returned NaN as entry 2"),
        ({"read": "raise SystemExit"}, r"gauge.h: read failed in .*line 5: SystemExit"),
        ({"read": "return []"}, r"returned nothing"),
    ],
)
def test_a_bad_function_is_refused_with_its_line(bodies, said):
    with pytest.raises(hopsight.Refused, match=said):
        from_file(**bodies)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"plant.A": 1}, "either f, or A and B"),
        ({"plant.states": None}, "needs the names of its states"),
        ({"plant.f": "model.py"}, "FILE.py:NAME"),
        ({"plant.f": 3}, "expected FILE.py:NAME or a function"),
        ({"plant.angles": "haeding"}, "Did you mean 'heading'"),
        ({"plant.actual.parameters": {"scael": 2}}, "Did you mean 'scale'"),
        ({"plant.parameters.scale": object()}, "cannot be sent"),
        ({"agents.east.measures": "x"}, "either measures, C or h"),
        ({"agents.east.outputs": ["a", "b"]}, "length 1, and not 2"),
        ({"agents.east.angles": "bearing"}, "not an output of this agent"),
        ({"agents.east.inputs": "turn"}, "wheels measures 'turn' too"),
        ({"agents.wheels.inputs": "speed"}, "not one of plant.inputs"),
        ({"agents.wheels.parameters": {"k": 1}}, "it has none"),
    ],
)
def test_mistakes(changes, said):
    with pytest.raises(hopsight.Refused, match=said):
        rover(changes)


def test_parameters_come_as_numbers_and_arrays():
    np.save("map.npy", np.arange(100.0).reshape(10, 10))
    given = {"row": 2, "columns": [1, 3], "map": "map.npy", "gain": "[1 2]", "mode": "fast"}
    seen = {}
    rover({"plant.f": lambda x, u, p: seen.update(p) or x, "plant.parameters": given | {"scale": 1}})
    assert seen["map"][seen["row"], seen["columns"]].tolist() == [21, 23]
    assert seen["gain"].sum() == 3 and seen["mode"] == "fast"


def _with_gain(gain, x, u, p):
    return gain * x


def _functions_of_a_script():
    gains = [2.0]

    def by_default(x, u, p, gain=gains[0]):
        return gain * x

    made = [by_default, partial(_with_gain, 3.0)]
    made += [lambda x, u, p, gain=gain: gain * x for gain in (4.0, 5.0)]
    return [*made, lambda x, u, p: 6 * x, lambda x, u, p: 7 * x]


def test_functions_of_this_process_are_written_out_as_they_are():
    for gain, function in enumerate(_functions_of_a_script(), 2):
        code = FunctionCode.of_function(function, {})
        copy = FunctionCode.of_file(code.reference, code.content, {})
        assert copy.function is not function and copy.function(1.0, None, None) == gain


def test_a_function_with_no_text_is_refused_only_by_run():
    scenario = rover({"plant.f": eval("lambda x, u, p: x")}, steps=5)
    assert hopsight.smooth(hopsight.simulate(scenario)).smoothed.shape == (5, 3)
    with pytest.raises(hopsight.Refused, match=r"plant.f: .* cannot be sent to the nodes.*FILE.py:NAME"):
        hopsight.run(scenario)


def test_a_system_of_python_control():
    def update(t, x, u, params):
        return [x[1], u[0] - params["stiffness"] * np.sin(x[0])]

    def output(t, x, u, params):
        return [np.sin(x[0]), x[1] ** 2]

    names = {"states": ["angle", "rate"], "inputs": ["torque"], "outputs": ["side", "energy"]}
    system = control.nlsys(update, output, params={"stiffness": 4}, **names)
    scenario = hopsight.Scenario(system, {"a": {"measures": ["rate", "side"], "R": 1}}, period=0.3, Q=1)
    x = np.array([1.0, -0.5])
    response = control.input_output_response(
        system, [0, 0.3], 2, x, solve_ivp_kwargs={"rtol": 1e-10, "atol": 1e-12}
    )
    np.testing.assert_allclose(scenario.model.predict(x, np.array([2.0])), response.states[:, -1], rtol=1e-7)
    np.testing.assert_allclose(scenario.outputs["a"].function.expect(x, np.zeros(1)), [-0.5, np.sin(1)])
    assert scenario.input_names == ("torque",) and scenario.for_other_processes()
    with pytest.raises(hopsight.Refused, match="depends on the time"):
        hopsight.Scenario(control.nlsys(lambda t, x, u, _: t * x, states=1, inputs=0), {"a": {}}, Q=1)


def test_check_warns_where_one_linearisation_is_blind():
    with pytest.warns(UserWarning):
        verdict = hopsight.check(rover())
    assert any("cannot see heading" in text for text in verdict.warnings)
    assert "120 steps" in verdict.linearised_along and verdict.linearised_at == [0, 0, 0]
    run = hopsight.simulate(rover())
    assert verdict.central_mse == pytest.approx(np.mean(np.sum(run.std[0, 60:] ** 2, axis=1)), rel=0.1)


def test_check_warns_of_an_input_that_cannot_arrive():
    with pytest.warns(UserWarning):
        verdict = hopsight.check(rover({"agents.north.ignore": "wheels", "observer.P0": None}, steps=20))
    assert any(text.startswith("north will not get distance, turn") for text in verdict.warnings)
    assert any("observer.P0 is taken to be 1" in text for text in verdict.warnings)
