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
from hopsight.observers import METHODS
from hopsight.scenario import schema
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
    shown = next(code for language, code in blocks("README.md") if language == "text").partition("…")[0]
    printed = command("simulate", "line3").stdout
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


def test_the_references_name_every_key_command_and_public_name():
    sections = [
        kind for kind in vars(schema).values() if isinstance(kind, type) and issubclass(kind, BaseModel)
    ]
    keys = {
        field.alias or name
        for kind in sections
        if kind is not BaseModel
        for name, field in kind.model_fields.items()
    }
    everything = "".join(map(text, PAGES))
    assert [key for key in keys if not re.search(rf"[`. {{]{key}[`.:]", everything)] == []
    shown = [name for name, entry in commands.commands.items() if not entry.hidden]
    assert [name for name in shown if f"`hopsight {name}" not in text("docs/commands.md")] == []
    assert [name for name in hopsight.__all__ if f"`{name}" not in text("docs/python.md")] == []
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text("README.md")] == []
