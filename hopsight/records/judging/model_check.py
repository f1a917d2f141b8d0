"""What the innovations say of the model, and the likeliest cause where they do not fit it.

A wrong Q or R is only one cause of many. The shape of the innovations tells the others apart: a few
outliers, a reading that never changes, a mean that is not zero, or an error that lasts from step to step.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from ...errors import listing
from ...health.kinds import sensors
from ...health.notice import WARNING, Notice
from ...health.prediction_scale import OUTLIER_DEVIATIONS
from ...health.sensor_health import HEALTHY
from ...util.number_text import figure
from ..layout import Description
from .statistics import OutputStatistics, Statistics

_OPENING = "The normalised innovations should have a mean square of 1"  # of each warning
_FEWEST_SAMPLES = 20
_TOLERATED = 2.0  # a factor on the innovations' variance, beyond what chance explains
_MOST_OUTLIER_SHARE = 0.1
_LASTING = 0.5  # a correlation from one innovation to the next

_FIT = "`hopsight fit` finds the likeliest Q and R for a recording or a stored run."
_ABOVE = {
    "warned": "The likely cause is in the earlier warning that names {key}. Mend that before Q and R.",
    "stuck": "The reading never changed in the second half, so the sensor or its link may be stuck.",
    "outliers": "A few outliers are the cause, and the rest fit the model. Give the values that stand for "
    "no reading as `missing`, or down-weight the outliers with observer.gate.",
    "gated": "A few outliers are the cause, and the rest fit the model. The gate down-weights them.",
    "no input": "The plant has inputs, and they were 0 throughout. If the real ones were not, that is the "
    "cause: give them as plant.input, or as columns of the recording.",
    "lost": "The track was lost, and an earlier warning says what to check. Mend that before Q and R.",
    "start": "The first estimate was far off, and has not caught up. Mend observer.x0 or P0 before Q and R.",
    "biased": "The readings lie to one side of their predictions. Look for an offset (y0), a bias of a "
    "sensor, or an input that the agents are not told.",
    "lasting": "They last from one reading to the next, so the estimate lags behind the plant. Check A, the "
    f"input and plant.period. If those are right, Q is too small: {_FIT}",
    "noisy": "They look like noise, so R or Q is too small: trust the estimates less than their std says. "
    f"{_FIT}",
}
_MENDED_BY = {  # the kinds that say how a sensor differs from its model
    sensors.saturated.name: "saturates",
    sensors.repeating.name: "repeats",
    sensors.coarse.name: "R",
}
_BELOW = {
    "stuck": "The reading never changed in the second half: the sensor is stuck, or too coarse for noise.",
    "calm": f"R or Q is larger than the real noise, so the estimates could be better. {_FIT}",
}


class Clues:
    """The kinds of a run's warnings, and the first key that one blames for how readings reach the filter."""

    def __init__(self, suspects: Sequence[str] = ()) -> None:
        self.kinds: set[str] = set()
        self.remedies: dict[str, str] = {}  # the key that mends each agent's sensor
        self.filter_alarms: Counter[str] = Counter()  # by agent, with those that were not reported
        self.suspect = suspects[0] if suspects else None

    def take(self, process: str, notice: Notice) -> None:
        if notice.kind in _MENDED_BY:
            self.remedies[process] = _MENDED_BY[notice.kind]
        if notice.is_a(sensors.gated, sensors.lost):
            withheld = notice.fields.get("withheld")
            self.filter_alarms[process] += 1 + (withheld if isinstance(withheld, int) else 0)
        if notice.level == WARNING:
            self.kinds.add(notice.kind)
            self.suspect = self.suspect or notice.suspect


def side_of(mean_square: float, samples: int) -> str | None:
    """Whether an output's innovations are `above`, `near` or `below` 1. None if there are too few to say."""
    if mean_square > OUTLIER_DEVIATIONS**2:
        return "above"
    if samples < _FEWEST_SAMPLES:
        return None
    if mean_square > _bound(samples):
        return "above"
    return "below" if mean_square < 1 / _bound(samples) else "near"


def model_warnings(description: Description, statistics: Statistics, clues: Clues) -> list[str]:
    """One warning for each cause, given what the run's earlier warnings have shown."""
    if description.model_is_exact:
        return []
    key = clues.suspect
    misfits: dict[tuple[str, str], list[str]] = {}
    for name, agent in description.agents.items():
        for row, output in enumerate(statistics.agents[name].outputs):
            if output.samples < _FEWEST_SAMPLES:
                continue
            side = side_of(output.mean_square, output.samples)
            if side is None or side == "near":
                continue
            if name in clues.remedies:
                advice = f"The likely cause is in the earlier warning that names {clues.remedies[name]}."
            elif side == "above":
                cause = _cause(output, statistics, clues)
                is_gated = cause == "outliers" and description.gate is not None
                advice = _ABOVE["gated" if is_gated else cause].format(key=key)
            else:
                advice = _BELOW["stuck" if output.constant else "calm"]
            title = agent.outputs[row] or f"output {row + 1}"
            label = f"{title} of agent {name} ({figure(output.mean_square, 3)})"
            misfits.setdefault((side, advice), []).append(label)
    return [
        f"{_OPENING}, and are far {side} it at {listing(labels, 6)}. {advice}"
        for (side, advice), labels in misfits.items()
    ]


def model_verdict(summary: dict[str, Any]) -> str:
    """What this run's innovations show, in a sentence."""
    sides: dict[str | None, list[tuple[float, str]]] = {}
    for name, agent in summary["agents"].items():
        for mean, samples in zip(agent["innovations"], agent["innovation_samples"], strict=True):
            if mean is not None:
                sides.setdefault(side_of(mean, samples), []).append((mean, name))
    if "above" in sides:
        mean, name = max(sides["above"])
        return (
            f"The readings do not fit the model: the innovations² reach {figure(mean, 3)} at agent {name}, "
            "where a right model gives 1."
        )
    if "below" in sides:
        mean, name = min(sides["below"])
        return (
            f"The readings are calmer than the model says: the innovations² fall to {figure(mean, 3)} at "
            f"agent {name}, where a right model gives 1."
        )
    unjudged = ""
    if None in sides:
        mean, name = max(sides[None])
        unjudged = (
            f"Agent {name} has too few readings to judge the model by. Its innovations² are "
            f"{figure(mean, 3)}, where a right model gives about 1."
        )
    if "near" not in sides:
        return unjudged or "No reading in the second half has a prediction with a std, to test the model by."
    means = [mean for mean, _ in sides["near"]]
    extent = " to ".join(dict.fromkeys([figure(min(means), 3), figure(max(means), 3)]))
    if unjudged:
        return f"{unjudged} The other innovations² are {extent}."
    found = f"The innovations² of the second half are {extent}"
    if trouble := _trouble(summary):
        return f"{found}, which is near 1, but {trouble}."
    return (
        f"{found}, which is near 1. Only their size was tested: a wrong B, or the bias of a lone sensor, "
        "may not show in it."
    )


def _trouble(summary: dict[str, Any]) -> str:
    """What a mean over the second half does not show."""
    agents = summary["agents"]
    if outliers := sum(agent["outliers"] for agent in agents.values()):
        return "the run had an outlier" if outliers == 1 else f"the run had {outliers:,} outliers"
    ailing = [name for name, agent in agents.items() if agent["health"] not in (None, HEALTHY)]
    return f"the sensor of {listing(ailing, 4)} was not healthy at the end" if ailing else ""


def _bound(samples: int) -> float:
    return float(_TOLERATED * (1 + 3 * (2 / samples) ** 0.5))


def _cause(output: OutputStatistics, statistics: Statistics, clues: Clues) -> str:
    """Of innovations that are too large."""
    if output.constant:
        return "stuck"
    if output.outliers <= _MOST_OUTLIER_SHARE * output.samples and output.inlier_mean_square <= _bound(
        output.samples
    ):
        return "outliers"
    if clues.suspect:
        return "warned"
    biased = output.mean * output.mean > output.mean_square / 2
    lasting = output.correlation > _LASTING
    if statistics.inputs_are_zero and (biased or lasting):
        return "no input"
    if sensors.lost.name in clues.kinds and (biased or lasting):
        return "lost"
    if sensors.start.name in clues.kinds and biased:
        return "start"
    if biased:
        return "biased"
    return "lasting" if lasting else "noisy"
