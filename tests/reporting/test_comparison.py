"""The page and the plots of `compare`."""

import html
import json
from pathlib import Path

import numpy as np
import pytest
from cluster import command

import hopsight
from hopsight.observers import METHODS
from hopsight.reporting.comparison import Comparison, Setting, Sweep
from hopsight.reporting.output import write_comparison

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ODD = '_<b>"$x$" & 温度</b>'
SETTING = Setting(ODD, 5, "filtered", 1.0, (), model_is_exact=True, period=0.5)


def figures(mse, sent=8.0, **more):
    return {
        "mse": mse,
        "mse_interval": None if mse is None else [0.75 * mse, 1.25 * mse],
        "nees": None,
        "bytes_per_step": sent,
        "predicted_mse": 2.0,
        "steady_mse": 2.0,
        "over_limit": 2.0,
        "decay": 0.99991,
        "curve": [10.0, None, mse, mse],
    } | more


def comparison(scale=1.0, **setting):
    methods = {"worse": figures(4 * scale, 16, nees=1.5), "none": {"refused": ODD}, ODD: figures(2 * scale)}
    return Comparison(methods, SETTING._replace(**setting))


def page_of(result):
    write_comparison(result, Path("page.html"))
    return Path("page.html").read_text("utf-8")


def test_the_page_ranks_the_methods_and_keeps_names_as_text():
    page = page_of(comparison(faults=("a <-> b: 30% loss",)))
    assert "<b>" not in page and page.count("<svg") == 3
    assert page.index(f"<td>{html.escape(ODD)}") < page.index("<td>worse") < page.index("none does not apply")
    assert "Faults are on (a &lt;-&gt; b: 30% loss)" in page and "4.0 ± 1.0" in page and "x̂(k|k)" in page


def test_each_plot_draws_the_figures_themselves():
    result = comparison()
    best, worse, limit = hopsight.plot(result, "history").axes[0].lines
    np.testing.assert_array_equal(worse.get_xydata(), [[0, 10], [0.5, np.nan], [1, 4], [1.5, 4]])
    assert list(limit.get_ydata()) == [1, 1]
    (drawn,) = hopsight.plot(result, "bytes", methods=["worse"]).axes[0].containers
    assert drawn.lines[2][0].get_segments()[0].tolist() == [[16, 3], [16, 5]]
    assert drawn.lines[0].get_color() == worse.get_color() != best.get_color()


def test_a_sweep_is_drawn_in_the_order_of_its_values_with_a_gap_for_a_failure():
    comparisons = [comparison(3), comparison(1), comparison(2)]
    comparisons[2]["worse"] = {"refused": "It diverged.", "failed": True}
    swept = Sweep.of("faults[0].loss", [0.6, 0, 0.3], comparisons)
    best, worse = (drawn.lines[0].get_xydata() for drawn in hopsight.plot(swept).axes[0].containers)
    assert best.tolist() == [[0, 2], [0.3, 4], [0.6, 6]] and np.isnan(worse[1, 1])
    assert "worse, at 0.3, failed: It diverged." in page_of(swept)


@pytest.mark.parametrize("mse", [None, 0.0, 1e-300, 1e190])
def test_any_error_can_be_shown(mse):
    result = Comparison({"only": figures(mse, 0.0)}, SETTING._replace(limit_mse=0.0))
    assert "<td>only" in page_of(Sweep.of("network.topology", ["ring", [ODD]], [result, result]))
    assert "<td>only" in page_of(result)


def test_what_was_printed_as_json_can_be_drawn_later():
    for result in (comparison(), Sweep.of("plant.Q", [1, 2], [comparison(), comparison(2)])):
        drawn, again = (hopsight.plot(each) for each in (result, json.loads(json.dumps(result.as_json()))))
        np.testing.assert_array_equal(
            again.axes[0].lines[0].get_xydata(), drawn.axes[0].lines[0].get_xydata()
        )
    with pytest.raises(hopsight.Refused, match="not a comparison"):
        hopsight.plot(dict(comparison()))


def test_a_plot_that_does_not_exist_is_refused():
    with pytest.raises(hopsight.Refused, match="Choose from: history, errors, bytes"):
        hopsight.plot(comparison(), "sweep")
    with pytest.raises(hopsight.Refused, match="Did you mean 'worse'"):
        hopsight.plot(comparison(), methods=["wors"])


@pytest.mark.parametrize("place", ["file/page.html", "."])
def test_a_place_that_cannot_be_written_is_refused_before_the_work(place):
    Path("file").touch()
    result = command("compare", "line3", "--html", place)
    assert result.returncode == 2 and "Cannot write" in result.stderr and not result.stdout


def test_a_method_keeps_its_colour_whatever_it_is_compared_with():
    def colours(*methods):
        result = Comparison({name: figures(place + 1.0) for place, name in enumerate(methods)}, SETTING)
        drawn = hopsight.plot(result, "bytes").axes[0].containers
        return {name: bar.lines[0].get_color() for name, bar in zip(methods, drawn, strict=True)}

    everyone = colours(*METHODS, "mine.py:Mine")
    assert len(set(everyone.values())) == len(everyone)
    assert colours("mine.py:Mine", "icf", "local").items() <= everyone.items()
