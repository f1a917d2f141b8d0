"""The modules beside a user's file, on a host that has none of the files."""

import shutil
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import hopsight
from hopsight import RunFailed
from hopsight.user_code.class_source import source_of
from hopsight.user_code.own_modules import unpacked, with_own_modules
from hopsight.user_code.running import UserCode

RIG = """\
import importlib, json
import rig_gain
from rig_board import read
from rig_plain.deep import OFFSET

class Rig:
    def step(self):
        import rig_lazy
        return read() * rig_gain.GAIN, OFFSET + rig_lazy.ONE + importlib.import_module("rig_named").TEN
"""
FILES = {
    "rig.py": RIG,
    "rig_gain.py": "GAIN = 2",
    "rig_lazy.py": "ONE = 1",
    "rig_named.py": "TEN = 10",
    "rig_unused.py": "PASSWORD = 1",
    "rig_board/__init__.py": "from .bus.line import read",
    "rig_board/bus/__init__.py": "",
    "rig_board/bus/line.py": "from .. import pins\ndef read():\n    return 21 / pins.COUNT",
    "rig_board/pins.py": "COUNT = 1",
    "rig_plain/deep.py": "OFFSET = 100",
}


def written(folder, files):
    for name, text in files.items():
        (path := Path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return Path(folder, "rig.py").absolute()


def sent_away(files):
    """The rig's source as a host gets it, with its folder gone."""
    source = {"type": "python", "object": f"{written('lab', files)}:Rig"}
    plant = {"A": [[0.5, 0], [0, 0.5]], "Q": 1, "source": source}
    spec = hopsight.Scenario(plant, {"a": {"measures": ["x1", "x2"], "R": 1}}).plant.source
    shutil.rmtree("lab")
    return spec


def test_all_that_a_rig_imports_from_its_folder_travels_and_nothing_else(bench):
    spec = sent_away(FILES)
    rig = bench(spec)
    assert_array_equal(rig.readings(1), [[42, 111]])
    assert "rig_unused" not in unpacked(spec.attachment)[1]
    rig.close()
    assert not [name for name in sys.modules if name.startswith("rig_")]


def test_an_error_in_such_a_module_names_its_line(bench):
    rig = bench(sent_away(FILES | {"rig_board/pins.py": "COUNT = 0"}))
    with pytest.raises(RunFailed, match=r"bus/line\.py, line 3: ZeroDivisionError"):
        rig.step()


def test_two_rigs_in_one_process_each_get_their_own_module_of_a_name(bench):
    code = "import rig_gain\nclass Rig:\n    def step(self): return rig_gain.GAIN, 0"
    rigs = [bench(sent_away({"rig.py": code, "rig_gain.py": f"GAIN = {gain}"})) for gain in (1, 2)]
    assert [rig.readings(1)[0, 0] for rig in rigs] == [1, 2]


def test_a_file_with_no_such_module_is_sent_as_it_is():
    path = written("lab", {"rig.py": "import numpy, built", "built/__init__.py": "", "built/fast.so": ""})
    assert with_own_modules(path, path.read_bytes()) == path.read_bytes()


def test_a_class_from_a_script_takes_its_modules_along(monkeypatch):
    monkeypatch.syspath_prepend(written("lab", FILES).parent)
    import rig_board

    class Reader:
        def read(self):
            return rig_board.read()

    code = UserCode("<notebook>:Reader", source_of(Reader).encode())
    shutil.rmtree("lab")
    for name in [name for name in sys.modules if name.startswith("rig_")]:
        del sys.modules[name]
    assert code.load()().read() == 21
    code.unload()
