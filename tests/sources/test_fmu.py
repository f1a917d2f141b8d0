import io
import os
import tempfile
import zipfile

import fmpy
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import dlsim
from units import SUMS_XML, build_cart, build_mixer, build_sums

import hopsight
from hopsight import Refused, RunFailed
from hopsight.sources.base import SourceSpec
from hopsight.sources.fmu import Fmu

CART = {"outputs": ["position"], "inputs": ["force"], "states": ["position", "speed"]}
SUMS = {"outputs": ["x"], "inputs": ["gear"]}


@pytest.fixture(scope="module")
def cart(tmp_path_factory):
    return build_cart(tmp_path_factory.mktemp("cart")).read_bytes()


@pytest.fixture(scope="module")
def sums(tmp_path_factory):
    return build_sums(tmp_path_factory.mktemp("sums")).read_bytes()


@pytest.fixture(autouse=True)
def nothing_is_left_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    here = os.getcwd()
    yield
    assert not list(tmp_path.iterdir()) and os.getcwd() == here


def spec(content, keys, **more):
    return SourceSpec("fmu", {"file": "elsewhere/unit.fmu"} | keys | more, attachment=content)


def archive(description, *empty_files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as unit:
        unit.writestr("modelDescription.xml", description)
        for name in empty_files:
            unit.writestr(name, "")
    return content.getvalue()


def test_a_step_reads_before_it_moves(bench, cart):
    unit = bench(spec(cart, CART, parameters={"mass": 2}), outputs=1, inputs=1, period=1)
    samples = [unit.step(4) for _ in range(3)]
    assert [sample.readings.item() for sample in samples] == [1, 2, 5]
    assert_array_equal(samples[2].truth, [[5], [4]])
    assert not unit.warnings


def test_the_unit_can_end_the_run(bench, cart):
    unit = bench(spec(cart, CART, parameters={"ends_at": 1}), outputs=1, inputs=1, period=1)
    assert [unit.step() is None for _ in range(3)] == [False, False, True]


def test_a_failure_gives_the_units_own_words(bench, cart):
    unit = bench(spec(cart, CART, parameters={"breaks_at": 1}), outputs=1, inputs=1, period=1)
    unit.step()
    with pytest.raises(RunFailed, match=r"(?s)unit\.fmu failed at step 1.*the axle broke"):
        unit.step()


def test_version_3_with_an_array_and_a_whole_number_input(bench, sums):
    unit = bench(spec(sums, SUMS, parameters={"x": [10, 20]}), inputs=1, period=1)
    samples = [unit.step(1.8) for _ in range(4)]
    assert_array_equal([sample.readings[:, 0] for sample in samples[:3]], [[10, 20], [12, 21], [14, 22]])
    assert samples[0].applied == 2 and samples[0].truth is None and samples[3] is None


def test_an_input_that_its_type_cannot_hold_is_named_and_stored_as_the_unit_got_it(bench, sums):
    unit = bench(spec(sums, SUMS, inputs=["valve"]), inputs=1, period=0.1)
    samples = [unit.step(u) for u in (-1, 300, 7)]
    assert [sample.applied.item() for sample in samples] == [0, 255, 7]
    assert [sample.readings[0, 0] for sample in samples] == [0, 0, 255]
    assert unit.said("the input -1 does not fit 'valve' of unit.fmu, which is of type UInt8")
    with pytest.raises(Refused, match="0 to 255"):
        Fmu.validate(spec(sums, SUMS, parameters={"valve": -1}), 2, 1, 2)


@pytest.mark.parametrize(("period", "fits"), [(0.07, True), (0.025, False), (0.001, False)])
def test_a_period_that_the_unit_cannot_keep_is_named(bench, sums, period, fits):
    assert bool(bench(spec(sums, SUMS), inputs=1, period=period).said("fixedInternalStepSize")) != fits


@pytest.mark.filterwarnings("ignore:.*innovations")  # the unit has no noise at all
def test_feedthrough_is_that_of_the_present_input_however_the_unit_computes_it(tmp_path_factory):
    file = build_mixer(tmp_path_factory.mktemp("mixer"))
    u = np.array([3.0, -1, 4, 1, -5, 9])
    plant = {"A": 0.5, "B": 1, "C": [[1], [1]], "D": [[2], [2]], "Q": 0.01, "input": {"file": u[:, None]}}
    plant["source"] = {"type": "fmu", "file": str(file), "inputs": "u", "outputs": ["stepped", "asked"]}
    scenario = hopsight.Scenario(plant, {"a": {"measures": ["y1", "y2"], "R": 0.01}}, observer={"x0": 1})
    run = hopsight.simulate(scenario, tmp_path_factory.mktemp("run"))
    _, y, x = dlsim(([[0.5]], [[1]], [[1], [1]], [[2], [2]], 1), u, x0=[1])
    np.testing.assert_allclose(run.readings["a"], y)
    np.testing.assert_allclose(run.estimates[0], x)


def test_values_that_stand_for_no_reading_are_gaps(bench, sums):
    unit = bench(spec(sums, SUMS, parameters={"x": [-99, 1]}, missing=[-99]), inputs=1)
    assert_array_equal(unit.step().readings, [[np.nan], [1]])


def test_a_failure_in_version_3(bench, sums):
    with pytest.raises(RunFailed, match="no reverse gear"):
        bench(spec(sums, SUMS), inputs=1).step(-1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"outputs": ["positon"]}, "Did you mean 'position'"),
        ({"outputs": ["position", "speed"]}, "2 values .* 1 reading"),
        ({"inputs": []}, "0 values .* 1 input"),
        ({"inputs": ["speed"]}, "no input .* force"),
        ({"states": ["speed"]}, "1 value .* 2 states"),
        ({"parameters": {"mas": 1}}, "Did you mean 'mass'"),
        ({"parameters": {"mass": "heavy"}}, "Give 1 number"),
        ({"parameters": {"speed": 1}}, "does not let 'speed' be set"),
    ],
)
def test_a_scenario_that_does_not_fit_the_unit_is_refused_early(cart, change, words):
    with pytest.raises(Refused, match=words):
        Fmu.validate(spec(cart, CART | change), 1, 1, 2)


def test_a_file_that_is_no_co_simulation_unit_is_refused_early():
    with pytest.raises(Refused, match="cannot be read as an FMU"):
        Fmu.validate(spec(b"not a zip", SUMS), 2, 1, 2)
    with pytest.raises(Refused, match="model exchange only"):
        Fmu.validate(spec(archive(SUMS_XML.replace("CoSimulation", "ModelExchange")), SUMS), 2, 1, 2)


def test_a_binary_that_does_not_fit_is_refused(bench):
    with pytest.raises(Refused, match=r"no binary for this machine .* only for: x86-windows"):
        bench(spec(archive(SUMS_XML, "binaries/x86-windows/sums.dll"), SUMS), inputs=1)
    broken = f"binaries/{fmpy.platform_tuple}/sums{fmpy.sharedLibraryExtension}"
    with pytest.raises(Refused, match=r"Cannot load unit\.fmu"):
        bench(spec(archive(SUMS_XML, broken), SUMS), inputs=1)
