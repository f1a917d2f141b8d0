"""Judging a finished run: its requirements, and whether its innovations bear the model out."""

from __future__ import annotations

from typing import Any

from ..errors import listing
from .layout import Description
from .statistics import Statistics

_FEWEST_SAMPLES = 20
_TOLERATED = 2.0  # a factor on the innovations' variance, beyond what chance explains
_MEANINGS = {
    "above": "The model is wrong, or R or Q is too small: trust the estimates less than their std says.",
    "below": "R or Q is larger than the real noise, so the estimates could be better.",
}


def judge_requirements(description: Description, statistics: Statistics, steps: int) -> list[dict[str, Any]]:
    """A requirement that cannot be measured is not met."""
    ratios = {
        name: None if mse is None else mse / max(description.agents[name].limit_mse, 1e-300)
        for name, mse in statistics.mse.items()
    }
    # An agent that the script takes out for good is not expected to have an estimate.
    excused = {
        name
        for name, agent in description.agents.items()
        if any(crash <= steps // 2 and restart + 2 >= steps for crash, restart in agent.outages)
    }
    verdicts = []
    for requirement, allowed in description.requirements.items():
        value: float | None = statistics.missed / steps if steps else None
        agent = None
        if requirement != "max_missed_share":
            values = statistics.mse if requirement == "max_mse" else ratios
            judged = [name for name in values if name not in excused] or list(values)
            agent = max(judged, key=lambda name: (values[name] is None, values[name] or 0.0))
            value = values[agent]
        met = value is not None and value <= allowed
        verdicts.append({"name": requirement, "allowed": allowed, "value": value, "agent": agent, "met": met})
    return verdicts


def explain(verdict: dict[str, Any]) -> str:
    whose = f" at {verdict['agent']}" if verdict["agent"] else ""
    found = "could not be measured" if verdict["value"] is None else f"was {verdict['value']:.4g}"
    outcome = "is met" if verdict["met"] else "is not met"
    return (
        f"requirements.{verdict['name']} {outcome}: it {found}{whose}, and {verdict['allowed']:g} is allowed."
    )


def model_warnings(description: Description, statistics: Statistics) -> list[str]:
    if description.model_is_exact:
        return []
    suspects: dict[str, list[str]] = {side: [] for side in _MEANINGS}
    for name, agent in description.agents.items():
        found = zip(agent.outputs, statistics.innovations[name], statistics.samples[name], strict=True)
        for row, (output, mean, samples) in enumerate(found):
            if mean is None or samples < _FEWEST_SAMPLES:
                continue
            bound = _TOLERATED * (1 + 3 * (2 / samples) ** 0.5)
            label = f"{output or f'output {row + 1}'} of agent {name} ({mean:.3g})"
            if not 1 / bound <= mean <= bound:
                suspects["above" if mean > 1 else "below"].append(label)
    return [
        f"The normalised innovations should have a mean square of 1, and are far {side} it at "
        f"{listing(labels, 6)}. {_MEANINGS[side]}"
        for side, labels in suspects.items()
        if labels
    ]
