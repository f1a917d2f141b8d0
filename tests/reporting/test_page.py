"""The report of a run, read as a browser would read it."""

import json
import os
import re
import shutil
import subprocess
import sys
import tracemalloc
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import hopsight

pytest.importorskip("matplotlib")

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")

ODD = ['<b>"it\'s" é</b>', "$x$ [red] \\frac", "_hidden & 温度", '</svg><path d="0.123456">']
LINE = {
    "plant": {"A": [[0.9, 0.1], [0, 0.8]], "Q": 0.1},
    "agents": {"a1": {"measures": ["x1"], "R": 0.1}, "a2": {}, "a3": {"measures": ["x2"], "R": 0.1}},
    "network": {"topology": "line"},
    "run": {"steps": 60},
}


class Page(HTMLParser):
    """`texts` lists the text of the elements with each tag. The plots' text is under `text`."""

    def __init__(self, source):
        super().__init__()
        self.source, self.texts, self.addresses, self._tag = source, {}, [], None
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self._tag = tag
        self.texts.setdefault(tag, []).append("")
        self.addresses += [value for key, value in attributes if key.endswith(("href", "src"))]

    def handle_endtag(self, tag):
        self._tag = None

    def handle_data(self, data):
        if self._tag:
            self.texts[self._tag][-1] += data

    def says(self, tag, words):
        return any(words in text for text in self.texts.get(tag, []))


def simulated(folder, name="line", **changes):
    file = folder / f"{name}.yaml"
    file.write_text(json.dumps(LINE | changes), encoding="utf-8")
    return hopsight.simulate(file, folder / "run")


def page_of(run):
    return Page(hopsight.report(run).read_text(encoding="utf-8"))


def amend(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_bytes()) | changes))


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    """A run with faults and requirements, in which all that a user can name is hard to write."""
    run = simulated(
        tmp_path_factory.mktemp("odd"),
        "é & 'co' $1$",
        plant={"A": (0.9 * np.eye(4)).tolist(), "Q": 0.1, "states": ODD},
        agents={"_a": {"measures": ODD, "R": 0.1}, "b": {}},
        faults=[{"links": "all", "loss": 0.3}, {"agent": "b", "crash": 10, "restart": 20}],
        requirements={"max_mse": 1e-9},
    )
    amend(run.folder / "summary.json", status="failed", reason=ODD[0], warnings=[ODD[3]])
    with (run.folder / "events.jsonl").open("a") as file:
        file.write(json.dumps({"process": "b", "step": 3, "level": "info", "text": "<script>1</script>"}))
        file.write('\n{"process": "b", "ste')
    return hopsight.report(run.folder)


def test_the_page_shows_the_verdict_the_faults_and_the_figures(odd):
    page, summary = Page(odd.read_text(encoding="utf-8")), hopsight.open_run(odd.parent).summary
    assert odd.name == "report.html"
    assert page.texts["span"] == ["failed"]
    assert page.says("li", "requirements.max_mse is not met")
    assert {"b: crashed", "_a <-> b: 30% loss"} <= set(page.texts["text"])
    assert page.says("td", "crashed, as the script says")
    for agent in summary["agents"].values():
        assert {f"{agent['mse']:.3g}", f"{agent['limit_mse']:.3g}", str(agent["lost"])} <= set(
            page.texts["td"]
        )


def test_text_stays_text(odd):
    page = Page(odd.read_text(encoding="utf-8"))
    assert page.texts["h1"] == ["é & 'co' $1$"]
    assert {ODD[0], ODD[3]} <= set(page.texts["li"])
    assert "<script>1</script>" in page.texts["td"]
    for name in ODD:
        assert page.texts["text"].count(name) == 2  # a state's title, and an output in a legend
    assert not {"b", "script"} & page.texts.keys()


def test_the_page_refers_to_nothing_outside_itself(odd):
    page = Page(odd.read_text(encoding="utf-8"))
    assert page.addresses
    assert all(address.startswith(("#", "data:")) for address in page.addresses)
    assert not re.search(r"url\((?!#)|@import", page.source)


def test_chromium_renders_every_plot_with_its_text_inside(odd, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("there is no Chromium on PATH")
    shutil.copy(odd, tmp_path)
    probe = Path(shutil.copy(Path(__file__).with_name("probe.html"), tmp_path))
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    )
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", probe.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=90, check=True)
    seen = json.loads(Page(done.stdout).texts["pre"][0])
    assert seen["title"] == "é & 'co' $1$"
    assert seen["overflow"] == 0
    assert len(seen["plots"]) == 6
    for plot in seen["plots"]:
        assert plot["width"] > 450 and plot["height"] > 100
        assert plot["astray"] == [] and plot["dangling"] == 0
    assert set(ODD) <= {text for plot in seen["plots"] for text in plot["texts"]}


def test_with_no_truth_the_innovations_lead_and_the_readings_stand_in(tmp_path):
    rows = [f"{k},{np.sin(k):.3f},{'' if 10 < k < 30 else 0.1}" for k in range(60)]
    (tmp_path / "log.csv").write_text("\n".join(["step,a1,a3", *rows]))
    page = page_of(
        simulated(tmp_path, plant=LINE["plant"] | {"source": {"type": "replay", "file": "log.csv"}})
    )
    assert page.texts["h2"][2:4] == ["Does the model fit the readings?", "Estimates"]
    assert {"reading", "expected", "expected squared error"} <= set(page.texts["text"])
    assert not {"truth", "measured"} & set(page.texts["text"])


def test_an_unmet_requirement_is_not_under_a_green_badge(tmp_path):
    for allowed, badge in (1e-9, "status unmet"), (1e9, "status completed"):
        (folder := tmp_path / badge).mkdir()
        source = page_of(simulated(folder, requirements={"max_mse": allowed})).source
        assert re.findall(r'<span class="([^"]*)"', source) == [badge]


def test_a_closed_loop_with_a_wrong_sensor(tmp_path):
    plant = LINE["plant"] | {"B": [0, 1], "period": 0.5, "input": {"feedback": [[0, -0.1]], "from": "a3"}}
    faults = [{"agent": "a1", "stuck": [30, 60]}]
    page = page_of(simulated(tmp_path, plant=plant, faults=faults, observer={"estimate": "filtered"}))
    assert {"Health of the sensors", "Input", "Root mean squared error by state"} <= set(page.texts["h2"])
    assert {"time (s)", "stuck", "alarm"} <= set(page.texts["text"]) and "step" not in page.texts["text"]
    assert {"stuck", "healthy"} <= set(page.texts["div"])
    assert page.says("figcaption", "The filtered estimate x̂(k|k) of agent")
    assert not page.says("figcaption", "one-step prediction")


def test_one_agent_and_one_step(tmp_path):
    agents = {"only": {"measures": ["x1"], "R": 0.1}}
    page = page_of(simulated(tmp_path, agents=agents, network={}, run={"steps": 1}))
    assert len(page.texts["svg"]) == 6
    assert page.says("figcaption", "1 agent and 0 links")


def test_a_run_with_no_steps_still_has_its_reason_and_network(tmp_path):
    run = simulated(tmp_path)
    shutil.rmtree(run.folder / "data")
    (run.folder / "summary.json").unlink()
    page = page_of(run.folder)
    assert page.says("li", "killed before the end")
    assert page.says("section", "no steps")
    assert page.texts["dt"] == ["of 60 steps"]
    assert len(page.texts["svg"]) == 2


def test_a_run_that_diverged_and_was_cut_short(tmp_path):
    run = simulated(tmp_path, observer={"method": "subspace-lq"}, faults=[{"agent": "a2", "crash": 5}])
    rows = np.fromfile(run.folder / "data/a1.f64").reshape(60, -1)
    rows[40:43] = [[1e200], [-np.inf], [np.nan]]
    (run.folder / "data/a1.f64").write_bytes(rows[:50].tobytes()[:-3])
    amend(run.folder / "summary.json", status="running")
    page = page_of(run.folder)
    assert len(page.texts["svg"]) == 7  # the seventh shows the wild values as outliers
    assert "down at the end" in page.texts["text"]
    assert page.says("figcaption", "subspace-lq does not track its uncertainty")


def test_many_agents_and_states_are_a_choice_that_the_page_states(tmp_path):
    plant = {"A": (0.5 * np.eye(12)).tolist(), "Q": [1e4 if i == 8 else 1 for i in range(12)]}
    agents = {f"n{i}": {"measures": [f"x{i % 12 + 1}"], "R": 1} for i in range(60)}
    changes = {"network": {"topology": "ring"}, "observer": {"max_hops": 2}, "run": {"steps": 20}}
    page = page_of(simulated(tmp_path, plant=plant, agents=agents, **changes))
    states = [text for text in page.texts["text"] if re.fullmatch(r"x\d+", text)]
    assert len(states) == 6 + 1 and "x9" in states[:6]  # the last is in the legend of the innovations
    assert page.says("figcaption", "Of 12 states")
    assert page.says("figcaption", "4 other sensors, up to 2 hops away")
    assert set(agents) <= set(page.texts["td"])


def test_a_million_steps_make_a_small_page_in_little_memory(tmp_path):
    run = simulated(tmp_path, agents={"a1": LINE["agents"]["a1"]}, network={}, run={"steps": 250})
    for file in (run.folder / "data").iterdir():
        file.write_bytes(file.read_bytes() * 4000)
    amend(run.folder / "summary.json", steps=10**6)
    event = json.dumps({"process": "a1", "step": 1, "level": "info", "text": "again"})
    last = json.dumps({"process": "a1", "step": 999_999, "level": "warning", "text": "at last"})
    (run.folder / "events.jsonl").write_text(f"{event}\n" * 5000 + f"{last}\n")
    page = page_of(run.folder)
    assert len(page.source) < 700_000
    assert "Estimates in the last 200 steps" in page.texts["h2"]
    assert page.texts["mark"] == ["at last"] and page.says("p", "300 of 5,001 events")
    tracemalloc.start()
    try:
        hopsight.plot(run.folder, "history")
        assert tracemalloc.get_traced_memory()[1] < 6e6  # one column of the run is 8e6
    finally:
        tracemalloc.stop()
        shutil.rmtree(run.folder)


def test_without_matplotlib_the_install_command_is_given(odd, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    for call in hopsight.report, lambda run: hopsight.plot(run, "errors"):
        with pytest.raises(hopsight.Refused, match=r"(?s)'plot' extra.*pip install .*matplotlib"):
            call(odd.parent)


def test_a_run_folder_that_cannot_be_written_is_refused(odd, monkeypatch):
    def deny(path, content):
        raise PermissionError(13, "Permission denied", str(path))

    # Permissions on the folder would not stop root.
    monkeypatch.setattr("pathlib.Path.write_bytes", deny)
    with pytest.raises(hopsight.Refused, match=r"report\.html: Permission denied\. Copy the run"):
        hopsight.report(odd.parent)
