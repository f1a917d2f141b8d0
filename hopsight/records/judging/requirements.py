"""Judging a run by its scenario's requirements. One that cannot be measured is not met."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ...network.faults import sensor_off_label
from ..layout import Description
from ..losses import losses
from .statistics import Statistics, second_half

MISSED_SHARE = "max_missed_share"
_WHAT_IT_TAKES = {
    "max_mse": "It takes an estimate and the truth of every state, in the second half of the run.",
    "max_over_limit": "It takes an estimate and the truth of every state, in the second half of the run.",
    "max_innovations": "It takes a reading of every output in the second half of the run, and a method that "
    "has a covariance or an error analysis.",
    MISSED_SHARE: "It takes steps with deadlines, which `run` has and `simulate` has not.",
    "max_gap_share": "It takes a sensor, and some steps.",
    "max_safe_share": "It takes feedback, and some steps.",
    "max_alarms": "It takes some steps.",
    "max_rmse": "It takes an estimate and the truth of that state, in the second half of the run.",
}


class Finding(NamedTuple):
    """The worst value of a run, and whose it is."""

    value: float | None = None
    agent: str | None = None
    state: str | None = None


def judge_requirements(
    description: Description, statistics: Statistics, summary: dict[str, Any], alarms: int
) -> list[dict[str, Any]]:
    """A run that has lost a process or a sensor for good meets none: what it measured is no evidence."""
    lost = " ".join(losses(summary, description))
    void = {"met": False, "reason": lost} if lost else {}
    steps = len(statistics.steps)
    verdicts = []
    for name, allowed in description.all_requirements.items():
        if name == "max_rmse":
            verdicts.append(_rmse_verdict(allowed, description, statistics))
            continue
        if name == MISSED_SHARE:
            finding = Finding(statistics.missed / steps if steps else None)
        elif name == "max_safe_share":
            finding = Finding(summary["safe_steps"] / steps if steps and "safe_steps" in summary else None)
        elif name == "max_alarms":
            finding = Finding(alarms if steps else None)
        else:
            finding = _worst(_findings(name, description, statistics, summary), description, statistics)
        verdicts.append(verdict(name, allowed, finding))
    return [one | void for one in verdicts]


def verdict(name: str, allowed: float, finding: Finding) -> dict[str, Any]:
    """An entry of `requirements` in the summary."""
    met = finding.value is not None and finding.value <= allowed
    entry = {"name": name, "allowed": allowed, "value": finding.value, "agent": finding.agent, "met": met}
    return entry | {"state": finding.state} if finding.state else entry


def explain(verdict: dict[str, Any]) -> str:
    name = verdict["name"]
    whose = f" at {verdict['agent']}" if verdict["agent"] else ""
    whose += f" for {verdict['state']}" if verdict.get("state") else ""
    allowed = f"and {verdict['allowed']:g} is allowed."
    reason = verdict.get("reason")
    if verdict["value"] is None:
        why = reason or _WHAT_IT_TAKES[name]
        return f"requirements.{name} is not met: it was not measured{whose}, {allowed} {why}"
    found = f"it was {verdict['value']:.4g}{whose}, {allowed}"
    if reason:
        return f"requirements.{name} is not met, as the run is not whole. {reason} On what there is, {found}"
    return f"requirements.{name} {'is met' if verdict['met'] else 'is not met'}: {found}"


def _rmse_verdict(
    allowed: float | dict[str, float], description: Description, statistics: Statistics
) -> dict[str, Any]:
    """It is that of the state which comes closest to its bound, or is furthest beyond it."""
    known = [state for state, steps in statistics.truth_steps.items() if steps]
    bounds = allowed if isinstance(allowed, dict) else dict.fromkeys(known or description.states[:1], allowed)
    verdicts = []
    for state, bound in bounds.items():
        findings = [Finding(one.rmse.get(state), name, state) for name, one in statistics.agents.items()]
        verdicts.append(verdict("max_rmse", bound, _worst(findings, description, statistics)))
    return max(verdicts, key=lambda one: math.inf if one["value"] is None else one["value"] / one["allowed"])


def _findings(
    requirement: str, description: Description, statistics: Statistics, summary: dict[str, Any]
) -> Iterator[Finding]:
    for name, facts in description.agents.items():
        measured = statistics.agents[name]
        if requirement == "max_innovations":
            yield from (Finding(value, name) for value in measured.innovations)
        elif requirement == "max_gap_share":
            if len(facts.C):
                yield Finding(summary["agents"][name]["gap_share"], name)
        elif requirement == "max_over_limit" and measured.mse is not None:
            yield Finding(min(measured.mse / max(facts.limit_mse, 1e-300), sys.float_info.max), name)
        else:
            yield Finding(measured.mse, name)


def _worst(found: Iterable[Finding], description: Description, statistics: Statistics) -> Finding:
    findings = list(found)
    judged = [finding for finding in findings if not _is_exempt(description, finding, statistics.steps)]
    return max(judged or findings, key=lambda one: (one.value is None, one.value or 0.0), default=Finding())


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
