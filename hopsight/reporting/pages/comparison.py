"""The page of `compare`: every method side by side."""

from __future__ import annotations

from ...errors import listing
from ..comparison import Comparison, ComparisonTable, Sweep
from ..plots.comparison import comparison_plot
from ..plots.style import styled
from .markup import Html, document, picture, section, table, tag

_TITLES = {
    "errors": "Error and consistency",
    "history": "Error against time",
    "bytes": "Error against bytes",
}
_MOST_VALUES_DRAWN = 8


def comparison_page(result: Comparison | Sweep) -> str:
    setting = result.setting
    facts = [f"{setting.runs_in_words} on the same noise"]
    if setting.estimate:
        facts.append(f"{setting.estimate} estimates")
    parts = [tag("header", tag("h1", setting.name), tag("p", " · ".join(facts)))]
    with styled():
        parts += _of_sweep(result) if isinstance(result, Sweep) else _of_comparison(result)
    if refusals := result.refusals():
        parts.append(section("Methods with no figures", *(tag("p", text, kind="aside") for text in refusals)))
    return document(f"{setting.name}: hopsight comparison", *parts)


def _of_comparison(result: Comparison) -> list[Html]:
    parts = []
    if result.setting.faults:
        parts.append(tag("ul", tag("li", f"Faults are on ({listing(result.setting.faults)}).")))
    if result.ranked():
        parts.append(section("The methods, best first", *_table(result.table())))
    if result.is_measured:
        parts += [section(title, _picture(result, kind)) for kind, title in _TITLES.items()]
    return parts


def _of_sweep(result: Sweep) -> list[Html]:
    parts = []
    if any(comparison.is_measured for comparison in result.comparisons):
        parts.append(section(f"Error against {result['key']}", _picture(result, "sweep")))
    if result.ranked():
        parts.append(section("The methods, best first", *_table(result.table())))
    for label, comparison in zip(result.labels, result.comparisons, strict=True):
        if not comparison.ranked():
            continue
        content = _table(comparison.table())
        if comparison.is_measured and len(result.labels) <= _MOST_VALUES_DRAWN:
            pictures = [_picture(comparison, kind) for kind in ("history", "bytes")]
            content.append(tag("div", *pictures, kind="pair"))
        parts.append(section(f"{result['key']} = {label}", *content))
    return parts


def _picture(result: Comparison | Sweep, kind: str) -> Html:
    # The figures are sized for paper, and would have huge letters at the page's whole width.
    return tag(
        "div", picture(comparison_plot(result, kind, {})), style="max-width: 820px; margin: 10px auto 0"
    )


def _table(content: ComparisonTable) -> list[Html]:
    return [table(content.headings, content.rows, 1), tag("p", " ".join(content.notes), kind="aside")]
