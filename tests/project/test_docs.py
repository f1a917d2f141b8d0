"""The docs' commands run, their links lead somewhere, and their references are whole."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from cluster import COMMAND, ROOT, command
from pydantic import BaseModel

import hopsight
from hopsight.models.nonlinear import SENSOR_KINDS
from hopsight.models.nonlinear.output import sensor_class
from hopsight.observers import METHODS
from hopsight.observers.lookup import observer_class, scenario_options
from hopsight.outputs import OUTPUTS, output_class
from hopsight.scenario import schema
from hopsight.scenario.declared_schema import TruthSection
from hopsight.scenario.observer_schema import Shared
from hopsight.sources import SOURCES, source_class
from launcher.cli import commands

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def text(page):
    return (ROOT / page).read_text("utf-8")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL)


@pytest.mark.system
@pytest.mark.parametrize(
    ("page", "made"),
    [
        ("README.md", "lossy/report.html"),
        ("docs/tutorial.md", "tacho.png"),
        ("docs/nonlinear.md", "hall/report.html"),
        ("docs/bad-readings.md", "gated/data/a1.f64"),
    ],
)
def test_the_commands_and_the_code_run(page, made):
    """The lines that install are left to test_install.py, and `make run` to .ci/run."""
    environment = os.environ | {"PATH": f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}"}
    program = ""
    for language, code in blocks(page):
        if language == "yaml":
            Path(code.split()[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            program += code
            subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
        elif language == "sh":
            for line in re.findall(r"^hopsight .*(?:\n  .*)*", code, re.MULTILINE):
                subprocess.run(["sh", "-c", line], env=environment, check=True, timeout=120)
    assert Path(made).stat().st_size > 10_000


def test_the_readme_shows_the_table_that_its_first_command_prints():
    first = re.search(r"^hopsight run .*", text("README.md"), re.MULTILINE)[0]
    shown = next(code for language, code in blocks("README.md") if language == "text").partition("…")[0]
    printed = command("simulate", *first.split()[2:]).stdout
    assert printed.split()[: len(shown.split())] == shown.split()


def test_the_method_in_the_guide_works_as_one_more_line_of_the_table(monkeypatch):
    module = type(sys)("hopsight.observers.averaging")
    exec(next(code for _, code in blocks("docs/extending.md") if "class Averaging" in code), vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(METHODS, "averaging", "averaging:Averaging")
    figures = hopsight.compare(hopsight.load("two_agents", {"plant.Q": 1}), runs=100)["averaging"]
    assert figures["mse"] == pytest.approx(figures["predicted_mse"], rel=0.2)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]


def rows_under(place):
    """The rows of the tables under one heading, each as its cells."""
    page, heading = place.split("#")
    parts = re.split(r"^#+ (.*)\n", text(f"docs/{page}.md"), flags=re.MULTILINE)
    body = dict(zip(parts[1::2], parts[2::2], strict=True))[heading]
    return [re.split(r"(?<!\\)\|", line)[1:-1] for line in body.splitlines() if line.startswith("|")]


def words_in(cells):
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", " ".join(cells)))))


def keys_under(*places):
    return words_in(row[0] for place in places for row in rows_under(place))


def keys_of(section):
    return {field.alias or name for name, field in section.model_fields.items()}


TABLES = {
    schema.PlantSection: "scenario#`plant`",
    schema.InputSection: "scenario#`plant.input`",
    schema.AgentSection: "scenario#`agents.NAME`",
    schema.NetworkSection: "scenario#`network`",
    Shared: "scenario#`observer`",
    schema.RunSection: "scenario#`run`",
    schema.FaultSection: "scenario#`faults`",
    schema.RequirementsSection: "scenario#`requirements`",
    schema.CollectorSection: "scenario#`hosts` and `collector`",
    schema.HostSection: "deploy#Keys",
    TruthSection: "files#The truth",
}
# A small map of keys is described in the row of its own key.
ROWS = {
    schema.ActualSection: (schema.PlantSection, "actual"),
    schema.SineSection: (schema.InputSection, "sine"),
    schema.LimitsSection: (schema.InputSection, "limits"),
    schema.PhaseSection: (schema.NetworkSection, "schedule"),
}


def test_every_section_has_a_table():
    own = [kind for kind in vars(schema).values() if getattr(kind, "__module__", "") == schema.__name__]
    sections = {kind for kind in own if isinstance(kind, type) and issubclass(kind, BaseModel)}
    assert sections - {*TABLES, *ROWS} == {schema.ScenarioFile}


@pytest.mark.parametrize("section", [*TABLES, *ROWS], ids=lambda section: section.__name__)
def test_each_key_is_in_its_own_table(section):
    if section in TABLES:
        documented = keys_under(TABLES[section])
    else:
        parent, key = ROWS[section]
        documented = words_in(next(row for row in rows_under(TABLES[parent]) if key in words_in(row[:1]))[1:])
    assert keys_of(section) - documented == set()


@pytest.mark.parametrize("kind", [kind for kind in SOURCES if kind != "simulated"])
def test_each_key_of_a_source_is_in_its_own_table(kind):
    headings = {
        heading.lower(): f"{page}#{heading}"
        for page in ("hardware", "devices")
        for heading in re.findall(r"^##+ (.*)", text(f"docs/{page}.md"), re.M)
    }
    places = ["files#Recordings"] if kind == "replay" else [headings[kind], "hardware#Sources"]
    assert {key.name for key in source_class(kind).keys} - keys_under(*places) == set()
    assert kind in keys_under("scenario#`plant.source`")


@pytest.mark.parametrize("kind", OUTPUTS)
def test_each_key_of_an_output_is_on_its_page(kind):
    named = re.findall(r"`(\w+)`|(\w+):", text("docs/output.md"))
    assert {key.name for key in output_class(kind).keys} - {word for pair in named for word in pair} == set()


@pytest.mark.parametrize("kind", SENSOR_KINDS)
def test_each_key_of_a_sensor_is_in_its_own_table(kind):
    assert {key.name for key in sensor_class(kind).keys} - keys_under("scenario#Ranges and bearings") == set()


def test_each_key_of_a_method_is_in_a_table_of_keys():
    tables = re.findall(r"^\|(?: method \|)? key \|.*\n((?:\|.*\n)+)", text("docs/methods.md"), re.MULTILINE)
    documented = words_in(
        cell for table in tables for row in table.splitlines() for cell in row.split("|")[1:3]
    )
    assert set(scenario_options()) - documented - keys_under(TABLES[Shared]) == set()


def test_the_manual_says_which_methods_take_a_schedule():
    row = next(row for row in rows_under(TABLES[schema.NetworkSection]) if "`schedule`" in row[0])
    named = re.findall(r"`([a-z-]+)`", row[1])
    takers = {name.removesuffix("-hinf") for name in METHODS if observer_class(name).on_schedule}
    assert set(named) == takers


def test_the_references_name_every_command_and_public_name():
    shown = [name for name, entry in commands.commands.items() if not entry.hidden]
    assert [name for name in shown if f"`hopsight {name}" not in text("docs/commands.md")] == []
    assert [name for name in hopsight.__all__ if f"`{name}" not in text("docs/python.md")] == []
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text("README.md")] == []
