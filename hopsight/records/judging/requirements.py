"""Judging a run by its scenario's requirements. One that cannot be measured is not met."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

from ...network.faults import sensor_off_label
from ..layout import AgentFacts, Description
from ..losses import losses
from .statistics import AgentStatistics, Statistics, second_half

MISSED_SHARE = "max_missed_share"
_WHAT_IT_TAKES = {
    "max_mse": "It takes an estimate and the truth of every state, in the second half of the run.",
    "max_over_limit": "It takes an estimate and the truth of every state, in the second half of the run.",
    "max_innovations": "It takes a reading of every output in the second half of the run, and a method that "
    "has a covariance or an error analysis.",
    MISSED_SHARE: "It takes steps with deadlines, which `run` has and `simulate` has not.",
}


class Finding(NamedTuple):
    """The worst value of a run, and whose it is."""

    value: float | None = None
    agent: str | None = None


def judge_requirements(
    description: Description, statistics: Statistics, summary: dict[str, Any]
) -> list[dict[str, Any]]:
    """A run that has lost a process or a sensor for good meets none: what it measured is no evidence."""
    lost = " ".join(losses(summary, description))
    void = {"met": False, "reason": lost} if lost else {}
    return [
        verdict(name, allowed, _finding(name, description, statistics)) | void
        for name, allowed in description.requirements.items()
    ]


def verdict(name: str, allowed: float, finding: Finding) -> dict[str, Any]:
    """An entry of `requirements` in the summary."""
    met = finding.value is not None and finding.value <= allowed
    return {"name": name, "allowed": allowed, "value": finding.value, "agent": finding.agent, "met": met}


def explain(verdict: dict[str, Any]) -> str:
    name = verdict["name"]
    whose = f" at {verdict['agent']}" if verdict["agent"] else ""
    allowed = f"and {verdict['allowed']:g} is allowed."
    reason = verdict.get("reason")
    if verdict["value"] is None:
        why = reason or _WHAT_IT_TAKES[name]
        return f"requirements.{name} is not met: it was not measured{whose}, {allowed} {why}"
    found = f"it was {verdict['value']:.4g}{whose}, {allowed}"
    if reason:
        return f"requirements.{name} is not met, as the run is not whole. {reason} On what there is, {found}"
    return f"requirements.{name} {'is met' if verdict['met'] else 'is not met'}: {found}"


def _finding(requirement: str, description: Description, statistics: Statistics) -> Finding:
    steps = statistics.steps
    if requirement == MISSED_SHARE:
        return Finding(statistics.missed / len(steps) if steps else None)
    findings = [
        Finding(value, name)
        for name, facts in description.agents.items()
        for value in _values(requirement, facts, statistics.agents[name])
    ]
    judged = [finding for finding in findings if not _is_exempt(description, finding, steps)] or findings
    return max(judged, key=lambda finding: (finding.value is None, finding.value or 0.0), default=Finding())


def _values(requirement: str, facts: AgentFacts, measured: AgentStatistics) -> list[float | None]:
    if requirement == "max_innovations":
        return measured.innovations
    if requirement == "max_over_limit" and measured.mse is not None:
        return [min(measured.mse / max(facts.limit_mse, 1e-300), sys.float_info.max)]
    return [measured.mse]


def _is_exempt(description: Description, finding: Finding, steps: range) -> bool:
    """Nothing is expected of an agent that the script takes out, or of a sensor that it turns off."""
    name = str(finding.agent)
    scored = second_half(steps)
    if any(
        crash <= scored.start and restart + 2 >= scored.stop
        for crash, restart in description.agents[name].outages
    ):
        return True
    off = [(first, last) for label, first, last in description.faults if label == sensor_off_label(name)]
    return finding.value is None and any(first <= scored.start and last >= scored.stop for first, last in off)
