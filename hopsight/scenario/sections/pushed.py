"""What a pushed source is told of the scenario: the titles of its values, and how to time them."""

from __future__ import annotations

from collections import Counter

from ...plant.control import InputSpec
from ...recordings.titles import Quantity, Titles, Wanted
from ...sources.push_plan import SKIPPED, PushPlan
from .. import schema


def plant_lag(file: schema.ScenarioFile, plant_is_pushed: bool) -> float:
    """In periods. The plant waits for all values that are nearest to a step, unless its input is due."""
    return 0.5 if plant_is_pushed and file.plant.input is None else 0.0


def push_plan(
    file: schema.ScenarioFile, wanted: Wanted, inputs: InputSpec | None, window: int, lag: float
) -> PushPlan:
    """`inputs` are the plant's, if the source is."""
    titles = Titles(wanted, ())
    quantities = titles.all_readings
    if inputs is not None:
        unmeasured = dict(zip(wanted.recorded_inputs, titles.inputs, strict=True))
        quantities += [unmeasured.get(index, Quantity("", "", [])) for index in range(wanted.inputs)]
        quantities += titles.truth
    return PushPlan(
        titles=dict.fromkeys(wanted.others, SKIPPED) | _columns(quantities),
        names=[quantity.shown for quantity in quantities],
        agents=[str(quantity.agent) for quantity in titles.all_readings],
        switches=[column for column, quantity in enumerate(quantities) if quantity.is_input],
        window=window,
        lag=lag,
        steered=inputs is not None and inputs.feedback is not None,
        safe=[] if inputs is None else inputs.safe.tolist(),
        unattended=bool(file.run.unattended),
    )


def _columns(quantities: list[Quantity]) -> dict[str, int]:
    """A title that fits several names none, since one value would count twice. An agent keeps its own."""
    fits = Counter(title for quantity in quantities for title in set(quantity.titles))
    return {
        title: column
        for column, quantity in enumerate(quantities)
        for title in quantity.titles
        if fits[title] == 1 or title == quantity.agent
    }
