"""Judgements go by a notice's kind and fields, and one rule limits floods."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from cluster import ROOT, sets
from releases import command_of, copy_of_today

import hopsight
from hopsight.health.earlier_releases import with_kind
from hopsight.health.kinds import devices, network, processes, sensors  # noqa: F401
from hopsight.health.notice import NOTICE_KINDS, Notice
from hopsight.health.rate_limit import RateLimit
from hopsight.reporting.alarms import read_alarms
from hopsight.wire.codec import BadMessage, Codec

pytestmark = pytest.mark.filterwarnings("ignore")

# Every word that the earlier releases went by, so that a reader of sentences would be misled.
MISLEADING = "lost: healthy: a1: start: rename plant.B"
FAULTS = [
    {"agent": "a1", "stuck": [150]},
    {"agent": "a2", "sensor_off": [200]},
    {"agent": "a3", "bias": 3, "during": [100]},
]
SCENARIOS = {
    "faults": ("line3", {"faults": FAULTS, "run.steps": 400, "plant.actual.Q": 0.02}),
    "gate": ("line3", {"faults": FAULTS[2:], "observer.gate": 3, "plant.actual.Q": 0.02}),
    "start": ("line3", {"observer.x0": 500, "observer.P0": 1e-9, "plant.actual.Q": 0.02, "run.steps": 60}),
}


def judgements(run):
    alarms = read_alarms(run.folder, list(run.agents), range(run.steps))
    health = {name: (agent["health"], agent["outliers"]) for name, agent in run.summary["agents"].items()}
    return alarms, health, run.summary.get("diagnoses"), run.summary["requirements"]


@pytest.mark.parametrize("case", SCENARIOS)
def test_rewording_every_notice_changes_no_judgement(case, monkeypatch):
    scenario = hopsight.load(*SCENARIOS[case])
    before = judgements(hopsight.simulate(scenario))
    for kind in NOTICE_KINDS.values():
        monkeypatch.setattr(kind, "sentence", lambda *values, **named: MISLEADING)
    reworded = hopsight.simulate(scenario)
    assert all(event["text"].startswith(MISLEADING) for event in reworded.events)
    assert judgements(reworded) == before and before[0].steps


@pytest.mark.system
def test_nor_does_it_across_the_wire():
    tree = copy_of_today()
    file = tree / "hopsight/health/notice.py"
    file.write_text(file.read_text().replace("self.sentence(*values, **named)", repr(MISLEADING)))
    name, changes = SCENARIOS["faults"]
    command_of(tree, "run", name, *sets(changes), "--out", "reworded")
    reworded = hopsight.open_run("reworded")
    assert {event["text"][: len(MISLEADING)] for event in reworded.events} == {MISLEADING}
    assert judgements(reworded) == judgements(hopsight.simulate(hopsight.load(name, changes)))
    assert reworded.summary["agents"]["a2"]["health"] == "silent"


def test_a_warning_before_the_run_blames_a_key_whatever_the_files_are_called():
    steps = np.arange(200)
    for file, header, suspects in (("rename.csv", "a,input_1", None), ("log.csv", "a,valve", ["plant.B"])):
        Path(file).write_text(f"{header}\n" + "".join(f"{step * 5.0},0\n" for step in steps))
        plant = {"A": 0.5, "B": 1, "Q": 1, "source": {"type": "replay", "file": file}}
        summary = hopsight.simulate(hopsight.Scenario(plant, {"a": {"C": 1, "R": 1}})).summary
        assert summary.get("suspects") == suspects
        assert ("names plant.B" in summary["diagnoses"][0]) == bool(suspects)


@pytest.mark.parametrize(
    ("level", "text", "kind"),
    [
        ("warning", "stuck: the sensor of a1 has read exactly 3 11 times in a row", "stuck"),
        ("info", "gated: a1 is being weighed down", "gated-by-chance"),
        ("warning", "gated: a1 is being weighed down", "gated"),
        ("warning", "the sensor of a1 has been quiet since step 3; going on without it", "quiet"),
        ("info", "readings of a1 are back", "reading-again"),
        ("info", "readings of a2 are back", "other"),
    ],
)
def test_the_sentences_of_earlier_releases_get_their_kinds(level, text, kind):
    assert with_kind("a1", Notice(3, level, text)).kind == kind


def test_a_notice_crosses_the_wire_whole_and_fits_json():
    codec = Codec("run", "a1", 1)
    notice = sensors.outlier("the sensor of a1", np.float64(np.inf), np.int64(4), 7.5, False).at(4)
    assert codec.decode(codec.encode(notice)) == ("a1", notice)
    assert json.loads(json.dumps(notice.fields, allow_nan=False))["taken"] == 4
    for fields in ({"value": float("nan")}, {"value": b"bytes"}, {"value": "x" * 2**19}):
        with pytest.raises(BadMessage):
            codec.decode(codec.encode(Notice(0, "info", "text", "kind", fields)))


def test_a_flood_is_thinned_out_and_a_calm_ends_that():
    limit = RateLimit(3, 10)
    assert [time for time in range(200) if limit.admit(time)] == [0, 1, 2, 12, 32, 72, 152]
    passed = limit.passed(processes.crashed(), 5_000)
    assert passed.fields == {"withheld": 47} and passed.text.endswith("(47 more since the last such message)")
    assert [time for time in range(5_001, 5_020) if limit.admit(time)] == [5_001, 5_002, 5_012]


def test_the_manual_lists_every_kind():
    rows = [
        line.split("|")[1]
        for line in (ROOT / "docs/events.md").read_text().splitlines()
        if line.startswith("| `")
    ]
    assert set(re.findall(r"`([^`]+)`", "".join(rows))) == {*NOTICE_KINDS, "other"}
