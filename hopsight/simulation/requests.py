"""What `compare` is asked for: the runs, the methods and the sweep, each checked before anything starts."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..errors import Refused, argument, as_typed, override
from ..observers import METHODS
from ..scenario import Scenario
from ..scenario.document import Document
from ..scenario.method_choice import MethodChoice
from ..scenario.saving import bare
from ..util.capacity import MAX_RUN_COLUMNS

_MOST_VALUES = 1_000


class SweptKey(NamedTuple):
    """A dotted key of the scenario, and the values that it takes in turn."""

    key: str
    values: list[Any]

    def shown_values(self) -> list[Any]:
        """As JSON takes them."""
        return [str(value) if value in (np.inf, -np.inf) else value for value in bare(self.values)]


def require_comparable(scenario: Scenario, runs: int) -> None:
    most = max(1, MAX_RUN_COLUMNS // (scenario.model.n * len(scenario.agents)))
    if not isinstance(runs, Integral) or not 1 <= runs <= most:
        raise Refused(
            f"{argument('runs')} is {runs!r}. For this scenario it can be a whole number from 1 to {most:,}."
        )
    if scenario.live:
        raise scenario.document.refusal(
            ("plant", "source"),
            "a live source cannot give every method the same readings. Replay an exported run, or simulate.",
        )
    if runs > 1 and not scenario.simulated:
        raise scenario.document.refusal(
            ("plant", "source"),
            f"only a simulated plant has new noise for each run. Leave {argument('runs')} out.",
        )


def chosen_methods(scenario: Scenario, methods: Any) -> list[MethodChoice]:
    """By default all that hopsight has, and the scenario's own. Text is a list with commas."""
    if methods is None:
        methods = list(dict.fromkeys([*METHODS, scenario.options.method]))
    elif isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",") if name.strip()]
    elif not isinstance(methods, Iterable):
        methods = [methods]
    choices: dict[str, MethodChoice] = {}
    for method in dict.fromkeys(methods):
        try:
            choice = scenario.choose(method)
        except Refused as reason:
            raise Refused(f"{argument('methods')}: {reason}") from None
        if choice.name in choices:
            raise Refused(f"{argument('methods')}: two methods are called {choice.name}. Rename one.")
        choices[choice.name] = choice
    if not choices:
        raise Refused(f"{argument('methods')} is empty. Name at least one method, or leave it out.")
    return list(choices.values())


def swept_key(scenario: Scenario, sweep: Any) -> SweptKey:
    """From {KEY: VALUES}, or from the text KEY=[VALUES]."""
    if isinstance(sweep, str):
        sweep = _parsed(sweep)
    if not isinstance(sweep, Mapping) or len(sweep) != 1:
        raise _malformed()
    ((key, values),) = sweep.items()
    if not isinstance(key, str) or not isinstance(values, Iterable) or isinstance(values, str | Mapping):
        raise _malformed()
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not 1 <= len(values) <= _MOST_VALUES:
        raise Refused(f"{argument('sweep')} has {len(values):,} values. Give from 1 to {_MOST_VALUES:,}.")
    if key == "observer.method":
        raise Refused(f"{argument('sweep')} cannot change the method. List those in {argument('methods')}.")
    fault = re.match(r"faults[.\[](\d+)", key)
    if fault and int(fault[1]) >= len(scenario.file.faults):
        remedy = as_typed(
            "--set 'faults=[{links: all, loss: 0}]'", override("faults", [{"links": "all", "loss": 0}])
        )
        raise Refused(
            f"{argument('sweep')} changes faults[{fault[1]}], and the scenario has no such fault. "
            f"Add it first, as in {remedy}."
        )
    return SweptKey(key, values)


def _parsed(text: str) -> dict[str, Any]:
    key, _, values = text.partition("=")
    document = Document({})
    try:
        document.assign(f"values={values}")
    except Refused:
        raise _malformed() from None
    return {key.strip(): document.data.get("values")} if key.strip() else {}


def _malformed() -> Refused:
    example = as_typed("--sweep 'faults[0].loss=[0, 0.3, 0.7]'", "sweep={'faults[0].loss': [0, 0.3, 0.7]}")
    return Refused(f"{argument('sweep')} takes one key and a list of its values, as in {example}.")
