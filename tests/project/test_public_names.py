"""Every public name says what it takes and shows an example that runs. Notebooks show them as tables."""

import doctest
import re
from pathlib import Path

import nbformat
import numpy as np
import pytest
from cluster import ROOT
from nbclient import NotebookClient

import hopsight


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", hopsight.__all__)
def test_it_has_parameters_and_an_example_that_runs(name):
    text = getattr(hopsight, name).__doc__
    assert re.search(r"(Parameters|Attributes)\n *-{10}\n", text) and re.search(r"Examples\n *-{8}\n", text)
    test = doctest.DocTestParser().get_doctest(text, {"hopsight": hopsight, "np": np}, name, None, 0)
    assert test.examples
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test).failed


def test_load_changes_a_copy_of_a_scenario():
    agents = {"a": {"C": 1, "R": 1}}
    first = hopsight.Scenario({"A": np.array([[0.5]]), "Q": 1}, agents, run={"steps": 5})
    agents["a"]["R"] = 9
    second = hopsight.load(first, {"plant.Q": 2})
    third = hopsight.load(first, ["run.steps=7"])
    assert [each.model.Q.item() for each in (first, second, third)] == [1, 2, 1]
    assert [each.steps for each in (first, second, third)] == [5, 5, 7]
    assert second.agents["a"].info.R.item() == 1


def test_a_tilde_is_the_home_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert hopsight.simulate("two_agents", out="~/x").folder == tmp_path / "home/x"
    assert hopsight.open_run("~/x").status == "completed" and not Path("~").exists()


def test_messages_name_arguments_and_not_flags():
    Path("used").mkdir()
    Path("used/file").touch()
    mistakes = [
        lambda: hopsight.simulate("line3", out="used"),
        lambda: hopsight.load("line3", {"run.step": 1}),
        lambda: hopsight.load("line3", {"run.steps.x": 1}),
        lambda: hopsight.check(hopsight.load("line3", {"observer.method": "switching"})),
    ]
    for mistake in mistakes:
        with pytest.raises(hopsight.Refused) as refusal:
            mistake()
        assert not re.search(r"--[a-z]", str(refusal.value))


@pytest.mark.system
def test_a_notebook_defines_a_method_runs_it_and_draws_its_error_against_the_loss():
    cells = [
        (ROOT / "examples/own_method/mine.py").read_text(),
        "faults = [{'links': 'all', 'loss': 0.2}]\n"
        "scenario = hopsight.load('line3', {'observer.method': Mine, 'run.steps': 60, 'faults': faults})\n"
        "scenario",
        "hopsight.check(scenario)",
        "run = hopsight.run(scenario)\n"
        "assert (run.estimates == hopsight.simulate(scenario).estimates).all()\n"
        "run",
        "methods = [Mine, 'icf', 'diffusion']\n"
        "swept = hopsight.compare(scenario, 3, methods=methods, sweep={'faults[0].loss': [0, 0.3, 0.6]})\n"
        "swept",
        "swept['sweep'][1]['methods']",
        "figure = hopsight.plot(swept)\n"
        "assert [len(drawn.lines[0].get_xdata()) for drawn in figure.axes[0].containers] == [3, 3, 3]\n"
        "figure",
        "class Broken(Mine):\n"
        "    def step(self, y, u, inbox):\n"
        "        return 1 / 0\n"
        "try:\n"
        "    hopsight.run(hopsight.load(scenario, {'observer.method': Broken}))\n"
        "except hopsight.RunFailed as failure:\n"
        "    said = str(failure)\n"
        "said",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    NotebookClient(notebook, timeout=170).execute()
    *tables, picture, said = [
        output["data"] for cell in notebook.cells for output in cell.outputs if "execution_count" in output
    ]
    assert len(tables) == 5 and all("<table" in table["text/html"] for table in tables)
    assert all("Mine" in table["text/html"] for table in tables)
    assert "image/png" in picture and "in cell In[8], line 3: ZeroDivisionError" in said["text/plain"]
