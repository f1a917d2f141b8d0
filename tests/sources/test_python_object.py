import sys
from textwrap import dedent

import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from hopsight import Refused, RunFailed
from hopsight.sources.base import SourceSpec
from hopsight.sources.python_object import PythonObject


@pytest.fixture
def spec(tmp_path):
    def write(code, name="Rig", **parameters):
        path = tmp_path / "rig.py"
        path.write_text(dedent(code).lstrip("\n"))
        options = {"object": f"{path}:{name}", "parameters": parameters}
        return SourceSpec("python", options, attachment=path.read_bytes())

    return write


def giving(expression):
    return f"import numpy as np\nclass Rig:\n    def step(self):\n        return {expression}\n"


def test_a_whole_life(spec, bench):
    code = """
        from __future__ import annotations
        import dataclasses
        import numpy as np

        @dataclasses.dataclass
        class Rig:
            calls: list
            def start(self):
                self.truth = np.zeros(2)
            def step(self, u):
                if self.truth[0] > 3:
                    raise StopIteration
                readings = self.truth + 10
                self.truth += u[0]
                return readings
            def close(self, safe):
                self.calls.append(safe.tolist())
    """
    calls = []
    rig = bench(spec(code, calls=calls), inputs=1)
    rig.source.start()
    first, second = rig.step(2), rig.step(2)
    assert_array_equal([first.truth, second.truth], [[[0], [0]], [[2], [2]]])
    assert_array_equal(second.readings, [[12], [12]])
    assert rig.step() is None
    rig.close(safe=-1)
    assert calls == [[-1]]


def test_a_plain_close_gets_the_safe_input_through_a_last_step(spec, bench):
    code = """
        class Rig:
            def __init__(self, calls): self.calls = calls
            def step(self, u): self.calls.append(u[0])
            def close(self): self.calls.append("closed")
    """
    calls = []
    rig = bench(spec(code, calls=calls), inputs=1)
    assert rig.step(3).truth is None
    rig.close(safe=-1)
    assert calls == [3, -1, "closed"]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("7", [7]),
        ("None", [nan, nan]),
        ("1, None", [1, nan]),
        ("np.array([[1], [2]])", [1, 2]),
        ("[1, np.array([2, 3])]", [1, 2, 3]),
        ("[np.inf, 2]", [nan, 2]),
    ],
)
def test_readings_come_in_any_natural_form(spec, bench, expression, expected):
    rig = bench(spec(giving(expression)), outputs=len(expected))
    assert_array_equal(rig.readings(1), [expected])
    assert rig.source.garbled == len(rig.warnings) == ("inf" in expression)


@pytest.mark.parametrize(("expression", "words"), [("1, 2, 3", "3 numbers"), ("{'a': 1}", "{'a': 1}")])
def test_other_readings_fail_the_run(spec, bench, expression, words):
    with pytest.raises(RunFailed) as failure:
        bench(spec(giving(expression))).step()
    assert f"Rig.step gave {words} at step 0, and the scenario has 2 readings" in str(failure.value)


@pytest.mark.parametrize(
    ("expression", "cause"),
    [("1 / 0", "ZeroDivisionError"), ("np.linalg.inv([[0]])", "Singular"), ("exit(3)", "SystemExit: 3")],
)
def test_an_exception_names_the_users_own_line(spec, bench, expression, cause):
    code = giving(expression) + "from sys import exit\n"
    with pytest.raises(RunFailed, match=rf"at step 0, in .*rig\.py, line 4: .*{cause}"):
        bench(spec(code)).step()


def test_a_failing_close_does_not_hide_the_first_failure(spec, bench):
    rig = bench(spec("class Rig:\n    def step(self, u): raise OSError('no board')"), inputs=1)
    with pytest.raises(RunFailed):
        rig.step()
    rig.close()
    assert rig.said("at the end")


def test_neighbouring_files_are_found_and_then_forgotten(spec, bench, tmp_path):
    code = "from pathlib import Path\nimport rig_gain\n"
    code += giving("rig_gain.GAIN, float(Path(__file__).with_name('offset').read_text())")
    (tmp_path / "offset").write_text("5")
    for gain in (1, 22):
        (tmp_path / "rig_gain.py").write_text(f"GAIN = {gain}")
        rig = bench(spec(code))
        assert_array_equal(rig.readings(1), [[gain, 5]])
        rig.close()
    assert str(tmp_path) not in sys.path


def test_the_content_that_came_with_the_scenario_is_what_runs(spec, bench, tmp_path):
    sent, needy = spec(giving("1, 2")), spec("import rig_gain")
    (tmp_path / "rig.py").write_text(giving("3, 4"))
    assert_array_equal(bench(sent).readings(1), [[1, 2]])
    (tmp_path / "rig.py").unlink()
    assert_array_equal(bench(sent).readings(1), [[1, 2]])
    with pytest.raises(RunFailed, match=r"line 1: .*rig_gain.*install that here"):
        bench(needy)


def test_a_class_that_does_not_fit_is_refused(spec, bench):
    with pytest.raises(Refused, match=r"'mas'.*mass=1"):
        bench(spec("class Rig:\n    def __init__(self, mass=1): pass", mas=2))
    with pytest.raises(Refused, match=r"step\(self, u\)"):
        bench(spec(giving("1, 2")), inputs=1)


def test_validation_reads_the_file_without_running_it(spec):
    for code in ("raise SystemExit\nclass Rig: pass", "from lab import Rig", "from lab import *"):
        PythonObject.validate(spec(code), 1, 0, 1)
    with pytest.raises(Refused, match="Did you mean 'Rig'"):
        PythonObject.validate(spec("class Rig: pass", name="Rigg"), 1, 0, 1)
    with pytest.raises(Refused, match=r"rig\.py, line 2"):
        PythonObject.validate(spec("class Rig:\n    def step(self)\n"), 1, 0, 1)
