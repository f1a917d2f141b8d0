"""What `compare` returns, and the one table that the terminal, a notebook and the page all show of it."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ..errors import Refused, listing
from ..observers import METHODS
from ..util.html_table import html_table
from ..util.number_text import figure, ratio

MethodFigures = dict[str, Any]  # of one method, with the keys of `compare --json`


class Setting(NamedTuple):
    """The conditions of a comparison."""

    name: str
    runs: int
    estimate: str  # predicted or filtered
    limit_mse: float  # with no faults, as a mean over the agents
    faults: tuple[str, ...]
    model_is_exact: bool
    period: float | None  # if the scenario gives one

    @property
    def estimate_in_words(self) -> str:
        if self.estimate == "filtered":
            return "the filtered estimate x̂(k|k)"
        return "the one-step prediction x̂(k|k−1)"

    @property
    def runs_in_words(self) -> str:
        return "1 run" if self.runs == 1 else f"{self.runs:,} runs"


class ComparisonTable(NamedTuple):
    """Text to show. The first column holds the methods, and each note is a line below."""

    headings: list[str]
    rows: list[list[str]]
    notes: list[str]


class Comparison(dict[str, MethodFigures]):
    """The figures of each method, by its name."""

    def __init__(self, methods: Mapping[str, MethodFigures], setting: Setting) -> None:
        super().__init__(methods)
        self.setting = setting

    def as_json(self) -> dict[str, Any]:
        setting = self.setting
        return {"runs": setting.runs, **self.conditions(), "methods": self}

    def conditions(self) -> dict[str, Any]:
        setting = self.setting
        return {
            "estimate": setting.estimate,
            "period": setting.period,
            "limit_mse": setting.limit_mse,
            "faults": list(setting.faults),
        }

    def ranked(self) -> dict[str, MethodFigures]:
        """The methods that ran, with the least measured error first. With no truth, the predicted one."""

        def rank(method: str) -> tuple[float, ...]:
            errors = (self[method]["mse"], self[method]["predicted_mse"])
            return tuple(math.inf if error is None else error for error in errors)

        ran = [method for method, figures in self.items() if "refused" not in figures]
        return {method: self[method] for method in sorted(ran, key=rank)}

    @property
    def is_measured(self) -> bool:
        return any(figures.get("mse") is not None for figures in self.values())

    @property
    def has_failures(self) -> bool:
        return any(figures.get("failed") for figures in self.values())

    @property
    def predictions_hold(self) -> bool:
        """Whether the runs were as the error analysis assumes."""
        return self.setting.model_is_exact and not self.setting.faults

    def table(self) -> ComparisonTable:
        ranked = self.ranked()
        columns = self._columns()
        rows = [[method, *(cell(figures) for cell in columns.values())] for method, figures in ranked.items()]
        return ComparisonTable(["method", *columns], rows, self._notes() if ranked else [])

    def refusals(self) -> list[str]:
        """A sentence for each method that has no figures."""
        return [f"{method} {_refusal(figures)}" for method, figures in self.items() if "refused" in figures]

    def _columns(self) -> dict[str, Callable[[MethodFigures], str]]:
        columns: dict[str, Callable[[MethodFigures], str]] = {"error (mse)": _error_and_margin}
        if self.is_measured and not self.predictions_hold:
            columns["error/limit"] = lambda figures: ratio(figures["mse"], self.setting.limit_mse)
        if any(figures.get("nees") is not None for figures in self.values()):
            columns["NEES"] = lambda figures: figure(figures["nees"], 3)
        if self.predictions_hold or not self.is_measured:
            columns["predicted"] = lambda figures: figure(figures["predicted_mse"])
            columns["over limit"] = lambda figures: ratio(figures["over_limit"])
            columns["decay"] = lambda figures: _decay(figures["decay"])
        columns["bytes/step"] = lambda figures: figure(figures["bytes_per_step"], 2)
        return columns

    def _notes(self) -> list[str]:
        setting = self.setting
        limit = figure(setting.limit_mse)
        notes = [_meaning(setting)]
        if setting.faults:
            notes.append(f"Faults are on ({listing(setting.faults, 6)}).")
        if not self.is_measured:
            notes.append(
                "There is no truth of the whole state, so the methods are ranked by their predicted error."
            )
        if self.predictions_hold or not self.is_measured:
            notes.append(
                f"The column 'over limit' is the steady error with no faults, over the limit of {limit}."
            )
        else:
            notes.append(
                f"Methods are ranked by what was measured. The limit, {limit}, is the model's with no faults."
            )
        if unverified := [method for method in self.ranked() if method not in METHODS]:
            notes.append(f"Unverified, with no error analysis: {listing(unverified)}.")
        return notes

    def _repr_html_(self) -> str:
        return _html(self.setting.name, self.table(), self.refusals())


class Sweep(dict[str, Any]):
    """A comparison for each value of one key. It has the keys of `compare --sweep --json`."""

    @classmethod
    def of(cls, key: str, values: Sequence[Any], comparisons: Sequence[Comparison]) -> Sweep:
        entries = [
            {"value": value, **comparison.conditions(), "methods": comparison}
            for value, comparison in zip(values, comparisons, strict=True)
        ]
        return cls(runs=comparisons[0].setting.runs, key=key, sweep=entries)

    @property
    def comparisons(self) -> list[Comparison]:
        return [entry["methods"] for entry in self["sweep"]]

    @property
    def has_failures(self) -> bool:
        return any(comparison.has_failures for comparison in self.comparisons)

    @property
    def labels(self) -> list[str]:
        """Each value as text."""
        return [_label(entry["value"]) for entry in self["sweep"]]

    @property
    def setting(self) -> Setting:
        """That of the first value, with the faults of all. Its `estimate` is empty if they differ in that."""
        settings = [comparison.setting for comparison in self.comparisons]
        estimates = {setting.estimate for setting in settings}
        return settings[0]._replace(
            estimate=estimates.pop() if len(estimates) == 1 else "",
            faults=tuple(dict.fromkeys(fault for setting in settings for fault in setting.faults)),
        )

    def as_json(self) -> dict[str, Any]:
        return self

    def ranked(self) -> list[str]:
        """The methods that ran for any value, by the sum of their places."""
        rankings = [list(comparison.ranked()) for comparison in self.comparisons]

        def places(method: str) -> int:
            return sum(ranking.index(method) if method in ranking else len(ranking) for ranking in rankings)

        ran = [method for method in self.comparisons[0] if any(method in ranking for ranking in rankings)]
        return sorted(ran, key=places)

    def table(self) -> ComparisonTable:
        comparisons = self.comparisons
        rows = [
            [method, *(_error_and_margin(comparison[method]) for comparison in comparisons)]
            for method in self.ranked()
        ]
        notes = [
            f"Each column has the measured errors for one value of {self['key']}.",
            _meaning(self.setting),
        ]
        if self.setting.faults:
            notes.append("Faults are on. Methods are ranked by what was measured.")
        if not any(comparison.is_measured for comparison in comparisons):
            notes.append("There is no truth of the whole state, so no error could be measured.")
        return ComparisonTable(["method", *self.labels], rows, notes if rows else [])

    def refusals(self) -> list[str]:
        """A sentence for each method and reason, with the values where it held."""
        sentences = []
        for method in self.comparisons[0]:
            labels_by_reason: dict[str, list[str]] = {}
            for label, comparison in zip(self.labels, self.comparisons, strict=True):
                if "refused" in comparison[method]:
                    labels_by_reason.setdefault(_refusal(comparison[method]), []).append(label)
            for reason, labels in labels_by_reason.items():
                where = "" if len(labels) == len(self.labels) else f", at {listing(labels)},"
                sentences.append(f"{method}{where} {reason}")
        return sentences

    def _repr_html_(self) -> str:
        return _html(f"{self.setting.name}: {self['key']}", self.table(), self.refusals())


def from_json(printed: Mapping[str, Any]) -> Comparison | Sweep:
    """What `compare --json` printed, with as much of its setting as a plot needs."""

    def comparison(entry: Mapping[str, Any]) -> Comparison:
        setting = Setting(
            name="",
            runs=printed["runs"],
            estimate=entry["estimate"],
            limit_mse=entry["limit_mse"],
            faults=tuple(entry["faults"]),
            model_is_exact=False,
            period=entry["period"],
        )
        return Comparison(entry["methods"], setting)

    try:
        if "sweep" not in printed:
            return comparison(printed)
        entries = printed["sweep"]
        return Sweep.of(printed["key"], [entry["value"] for entry in entries], list(map(comparison, entries)))
    except (LookupError, TypeError, ValueError):
        raise Refused(
            "This dict is not a comparison. Give what compare returned, or all that it printed as JSON. "
            "To draw only some methods, name them in `methods`."
        ) from None


def _meaning(setting: Setting) -> str:
    estimate = setting.estimate_in_words if setting.estimate else "each value's own estimate"
    interval = " ± gives the 95% interval." if setting.runs > 1 else ""
    return (
        f"Errors are of {estimate}: means over the agents, the second half of the steps and "
        f"{setting.runs_in_words}.{interval}"
    )


def _error_and_margin(figures: MethodFigures) -> str:
    if figures.get("failed"):
        return "failed"
    error = figure(figures.get("mse"))
    if figures.get("mse_interval") is None:
        return error
    _, high = figures["mse_interval"]
    margin = high - figures["mse"]
    if not 1e-5 <= margin < 1e6:
        return f"{error} ± {figure(margin, 2)}"
    decimals = max(0, 1 - math.floor(math.log10(margin)))  # the margin has two digits
    return f"{figures['mse']:,.{decimals}f} ± {margin:,.{decimals}f}"


def _decay(value: float | None) -> str:
    """A slow method differs from 1 only in the later digits."""
    return figure(value, 7 if value and value > 0.999 else 4)


def _refusal(figures: MethodFigures) -> str:
    verb = "failed" if figures.get("failed") else "does not apply"
    return f"{verb}: {figures['refused'].rstrip('.')}."


def _label(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _html(caption: str, table: ComparisonTable, refusals: list[str]) -> str:
    return html_table(table.headings, table.rows, caption=caption, notes=[*table.notes, *refusals])
