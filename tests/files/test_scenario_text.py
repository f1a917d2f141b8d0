"""A scenario file however it was saved, and the files that it names."""

import json

import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from hopsight import Refused, load

A = [[0.5, 0.25], [0, 0.75]]
SCENARIO = """\
plant:
  A: [[0.5, 0.25], [0, 0.75]]
  Q: 1e-4
agents:
  Küche: {measures: [x1, x2], R: 1}
"""


@pytest.fixture
def scenario(tmp_path):
    def scenario(text, encoding="utf-8"):
        (tmp_path / "s.yaml").write_bytes(text.encode(encoding))
        return load(tmp_path / "s.yaml")

    return scenario


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends(scenario, encoding, line_end):
    loaded = scenario(SCENARIO.replace("\n", line_end), encoding)
    assert list(loaded.agents) == ["Küche"]
    assert loaded.model.A.tolist() == A and loaded.model.Q[0, 0] == 1e-4


@pytest.mark.parametrize(
    "text",
    [
        SCENARIO.replace("  ", "\xa0\xa0"),
        f"```yaml\n{SCENARIO}```\n",
        json.dumps({"plant": {"A": A, "Q": 1}, "agents": {"a": {"measures": ["x1"], "R": 1}}}, indent="\t"),
        SCENARIO.replace(str(A), "[0.5 0.25; 0 0.75]"),
        SCENARIO.replace(str(A), "[0.5, 0.25; 0, 0.75]"),
        SCENARIO.replace(str(A), "[[5.0D-1, 0.25], [0, 0.75]]"),
    ],
    ids=["no-break spaces", "fenced", "JSON with tabs", "literal", "literal with commas", "Fortran"],
)
def test_pasted_text(scenario, text):
    assert text != SCENARIO and scenario(text).model.A.tolist() == A


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("0,5", "'0,5' may be one number or two"),
        ("[0,05]", "the entry 05 looks like the digits after a decimal comma"),
        ("[1, 2j]", "the entry 2j is complex"),
        ("[1, .nan]", "row 1, column 2 is nan"),
        ("[[1, 0.5], [0, 1]]", "a covariance must be symmetric"),
        ("[[1, 2], [2, 1]]", "a covariance must be positive semidefinite"),
        ("q.csv", "There is no file"),
    ],
)
def test_a_refusal_names_the_line_and_the_key(scenario, value, message):
    with pytest.raises(Refused) as refusal:
        scenario(SCENARIO.replace("1e-4", value).replace("\n", "\r\n"), "utf-16")
    assert f"s.yaml:3: plant.Q: {message}" in str(refusal.value)


def test_a_refused_shape_keeps_the_warning_that_explains_it(scenario, tmp_path):
    (tmp_path / "A.csv").write_text("0,1\n0.5,0.25\n0.1,0.75\n")
    with pytest.raises(Refused, match=r"it is 3×2.*\nNote: .*A\.csv, line 1: .* may be a header"):
        scenario(SCENARIO.replace(str(A), "A.csv"))


def test_a_replay_and_its_warnings_reach_the_scenario(scenario, tmp_path):
    (tmp_path / "r.csv").write_text("x1;x2\n1,234;2\n;\n3;4\n")
    source = '  source: {type: replay, file: r.csv, decimal: ","}\nagents:'
    loaded = scenario(SCENARIO.replace("agents:", source))
    assert_array_equal(loaded.plant.source.arrays["readings"], [[1.234, 2], [nan, nan], [3, 4]])
    assert len(loaded.warnings) == 1 and "r.csv, line 3: an empty row" in loaded.warnings[0]
