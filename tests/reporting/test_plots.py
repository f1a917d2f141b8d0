"""The plots from Python: what they draw is what the run holds."""

import json
import subprocess
import sys
from itertools import combinations

import numpy as np
import pytest

import hopsight
from hopsight.reporting.binning import Bins
from hopsight.reporting.plots.placement import place

matplotlib = pytest.importorskip("matplotlib")

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning:hopsight")

SCENARIO = {
    "plant": {"A": [[0.5, 0.1], [0, 0.5]], "Q": 0.1, "x0": [1e6, 0], "states": ["$\\p$", "speed"]},
    "agents": {
        "1": {"measures": ["$\\p$"], "R": 0.1},
        "2": {},
        "3": {"measures": ["speed"], "R": 0.1},
        "4": {},
    },
    "network": {"links": ["1 <-> 2", "2 <-> 3", "3 <-> 4"]},
    "observer": {"P0": 1e12},
    "faults": [{"links": ["3 -> 4"], "down": [250, 270]}],
    "run": {"steps": 375},
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    file = tmp_path_factory.mktemp("plots") / "line.yaml"
    file.write_text(json.dumps(SCENARIO))
    return hopsight.simulate(file, file.with_name("run"))


def test_estimates_are_those_of_the_chosen_agent_states_and_steps(run):
    state, error = hopsight.plot(run, "estimates", agent=3, states="speed", steps=(100, 200)).axes
    estimate, truth, std = run.estimates[2, 100:200, 1], run.truth[100:200, 1], run.std[2, 100:200, 1]
    assert state.get_title("left") == "speed"
    np.testing.assert_array_equal(state.lines[0].get_xydata().T, [np.arange(100, 200), estimate])
    np.testing.assert_array_equal(state.lines[1].get_ydata(), truth)
    np.testing.assert_array_equal(error.lines[0].get_ydata(), estimate - truth)
    assert error.collections[0].get_paths()[0].vertices[:, 1].max() == 2 * std.max()


def test_a_vast_start_does_not_flatten_the_rest(run):
    low, high = hopsight.plot(run, "estimates").axes[0].get_ylim()
    settled = run.truth[50:, 0]
    assert -5 < low < settled.min() and settled.max() < high < 5


def test_errors_stand_beside_their_limits(run):
    (axes,) = hopsight.plot(run, "errors").axes
    agents = run.summary["agents"].values()
    assert [bar.get_width() for bar in axes.patches] == [agent["mse"] for agent in agents]
    assert [line[0, 0] for line in axes.collections[0].get_segments()] == [a["limit_mse"] for a in agents]


def test_the_history_is_the_mean_squared_error_with_the_faults_below(run):
    curves, faults = hopsight.plot(run, "history").axes
    squared = ((run.estimates - run.truth) ** 2).sum(axis=2)
    for line, own in zip(curves.lines[:4], squared, strict=True):
        np.testing.assert_allclose(line.get_ydata(), own.reshape(-1, 3).mean(axis=1))
    assert [label.get_text() for label in faults.get_yticklabels()] == ["3 -> 4: down"]
    assert list(faults.collections[0].get_paths()[0].get_extents().intervalx) == [250, 270]


def test_innovations_have_the_mean_square_of_the_summary(run):
    one, every, _ = hopsight.plot(run, "innovations", agent="3", steps=range(375 // 2, 10**9)).axes
    (expected,) = run.summary["agents"]["3"]["innovations"]
    assert np.mean(one.lines[0].get_ydata() ** 2) == pytest.approx(expected)
    assert [label.get_text() for label in every.get_yticklabels()] == ["1", "3"]


def test_the_arrows_follow_the_routes_over_every_hop(run):
    (axes,) = hopsight.plot(run, "network", agent=2).axes
    names = {tuple(text.xy): text.get_text() for text in axes.texts if text.get_text()}
    assert {(names[tuple(a.xyann)], names[tuple(a.xy)]) for a in axes.texts if a.arrow_patch} == {
        ("1", "2"),
        ("3", "2"),
    }
    (axes,) = hopsight.plot(run, "network", agent=4).axes
    assert sum(text.arrow_patch is not None for text in axes.texts) == 3


def test_traffic_marks_the_steps_that_missed_their_deadline(tmp_path):
    file = tmp_path / "paced.yaml"
    changes = {"plant": SCENARIO["plant"] | {"period": 0.01}, "faults": [], "run": {"steps": 30}}
    file.write_text(json.dumps(SCENARIO | changes))
    folder = hopsight.simulate(file, tmp_path / "run").folder
    # A real-time run has one more column, the latency.
    description = json.loads((folder / "run.json").read_bytes())
    (folder / "run.json").write_text(json.dumps(description | {"realtime": True}))
    for name in SCENARIO["agents"]:
        data, latency = folder / f"data/{name}.f64", np.full(30, 0.001)
        latency[7] = 0.05 if name == "2" else 0.001
        np.column_stack([np.fromfile(data).reshape(30, -1), latency]).tofile(data)
    run = hopsight.open_run(folder)
    sent, _, timing = hopsight.plot(run, "traffic").axes
    assert sent.patches[1].get_width() == run.summary["agents"]["2"]["bytes_sent"] / 30
    assert timing.lines[-1].get_xydata().tolist() == [[0.07, 50]]


@pytest.mark.parametrize(
    ("kind", "choices", "message"),
    [
        ("estimate", {}, "no plot 'estimate'. Did you mean 'estimates'"),
        ("estimates", {"state": "speed"}, "no choice 'state'. Did you mean 'states'"),
        ("errors", {"agent": "1"}, "errors plot has no choice 'agent'"),
        ("network", {"agent": "nobody"}, "no agent 'nobody'. Choose from: 1, 2, 3, 4"),
        ("estimates", {"states": ["sped"]}, "no state 'sped'. Did you mean 'speed'"),
        ("estimates", {"states": []}, "states has 0 names"),
        ("history", {"steps": (400, 500)}, "within the run's 375 steps"),
        ("history", {"steps": 10}, r"Give \(first, last\)"),
        ("innovations", {"agent": 2}, "Agent 2 has no sensor"),
    ],
)
def test_a_wrong_choice_is_refused_with_the_remedy(run, kind, choices, message):
    with pytest.raises(hopsight.Refused, match=message):
        hopsight.plot(run, kind, **choices)


def test_a_figure_shows_in_a_notebook_whatever_the_users_settings(run):
    with matplotlib.rc_context({"font.size": 30, "text.parse_math": True}):
        before = matplotlib.rcParams.copy()
        figure = hopsight.plot(run, "estimates", states=["$\\p$"])  # as a formula, it would not parse
        assert figure._repr_png_().startswith(b"\x89PNG")
        assert dict.__eq__(matplotlib.rcParams, before)


def test_a_pdf_has_no_type_3_font(run, tmp_path):
    hopsight.plot(run, "errors").savefig(tmp_path / "errors.pdf")
    content = (tmp_path / "errors.pdf").read_bytes()
    assert b"/Type3" not in content and b"/FontFile2" in content


def test_pyplot_is_never_imported(run):
    code = "import sys, hopsight; hopsight.report(sys.argv[1]); print('matplotlib.pyplot' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code, run.folder], text=True) == "False\n"


@pytest.mark.parametrize("chunk", [1, 4, 7, 23, 100])
def test_bins_do_not_depend_on_how_the_rows_arrive(chunk):
    rows = np.random.default_rng(0).normal(size=(68, 2))
    rows[7, 0] = rows[14:21] = np.nan
    each, together = Bins(range(5, 73), 2, 10), Bins(range(5, 73), 3, 10)
    for first in range(0, 68, chunk):
        each.add(5 + first, rows[first : first + chunk])
        together.add(5 + first, rows[first : first + chunk], column=1)
    whole = np.ma.masked_invalid(np.vstack([rows, np.full((2, 2), np.nan)]).reshape(10, 7, 2))
    for found, expected in (each.low, whole.min(1)), (each.high, whole.max(1)), (each.mean, whole.mean(1)):
        np.testing.assert_allclose(found, expected.filled(np.nan))
    samples = rows[::7].copy()
    samples[1, 0] = rows[8, 0]
    np.testing.assert_array_equal(each.sample, samples)
    np.testing.assert_allclose(together.mean[:, 1], whole.mean((1, 2)).filled(np.nan))


@pytest.mark.parametrize(
    "pairs",
    [
        [(i, i + 1) for i in range(11)],
        [(0, i) for i in range(1, 12)],
        [(i // 3, i + 1) for i in range(11)],
        [(i, i + 4) for i in range(8)] + [(i, i + 1) for i in range(11) if i % 4 < 3],
        [(0, 1), (2, 3), (3, 4)],
        list(combinations(range(12), 2)),
    ],
    ids=["line", "star", "tree", "grid", "pieces", "complete"],
)
def test_no_agent_is_drawn_on_top_of_another(pairs):
    points = place([str(i) for i in range(12)], [(str(a), str(b)) for a, b in pairs])
    nearest = min(np.linalg.norm(a - b) for a, b in combinations(points, 2))
    assert nearest > 0.09 * np.ptp(points, axis=0).max()
