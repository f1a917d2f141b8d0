"""What an agent says of its own sensor. Its health follows from these.

A collector of an earlier release knows the alarms by their first word, so they keep it.
"""

from __future__ import annotations

from ...errors import listing
from ..notice import INFO, Gravity, notice_kind


@notice_kind("outlier")
def outlier(sensor: str, value: float, taken: int, distance: float, is_early: bool) -> str:
    found = f"{sensor} read {value:.9g} in step {taken}, which is {_deviations(distance)} from its prediction"
    return f"outlier: {found}{'. So early in a run, observer.x0 or P0 may be the cause' if is_early else ''}"


@notice_kind("start")
def start(value: float, taken: int, distance: float) -> str:
    return (
        f"start: its reading of step {taken}, {value:.9g}, is {_deviations(distance)} from the first "
        "estimates. Unless that reading is wrong, set observer.x0 near the true state, or widen observer.P0, "
        "which may be diffuse"
    )


@notice_kind("stuck")
def stuck(sensor: str, value: float, times: int, agent_at_extreme: str | None = None) -> str:
    found = f"stuck: {sensor} has read exactly {value:.9g} {times} times in a row"
    hint = f". If its range ends there, set agents.{agent_at_extreme}.saturates" if agent_at_extreme else ""
    return f"{found}. Check the sensor and its link{hint}"


@notice_kind("saturated")
def saturated(agent: str, sensor: str, value: float, is_highest: bool) -> str:
    bounds = f"[null, {value:.9g}]" if is_highest else f"[{value:.9g}, null]"
    beyond = "more" if is_highest else "less"
    return (
        f"saturated: {sensor} keeps reading exactly {value:.9g}, and never {beyond}. "
        f"If its range ends there, such readings mislead the estimate: set agents.{agent}.saturates: {bounds}"
    )


@notice_kind("repeating")
def repeating(sensor: str, times: int) -> str:
    return (
        f"{sensor} gives each value about {times:,} times over, as a logger does that holds the last one. "
        "Each counts as a new reading, so std is too small. Give its source 'repeats: gap'"
    )


@notice_kind("coarse")
def coarse(agent: str, sensor: str, step: float, noise: float) -> str:
    rounding = step * step / 12
    return (
        f"{sensor} reads in steps of {step:.6g}. The rounding alone has a variance of {rounding:.2g}, and "
        f"R is {noise:.2g}, so std is too small. Raise agents.{agent}.R to at least {rounding + noise:.2g}"
    )


@notice_kind("biased")
def biased(sensor: str, value: float, readings: int, is_above: bool) -> str:
    return (
        f"biased: {sensor} has stayed {'above' if is_above else 'below'} its predictions over its last "
        f"{readings} readings, and now reads {value:.9g}. The cause may be a bias, a wrong y0 or model, or "
        "another sensor's fault"
    )


@notice_kind("noisy")
def noisy(sensor: str, value: float, readings: int) -> str:
    return (
        f"noisy: {sensor} has scattered too widely about its predictions over its last {readings} readings, "
        f"and now reads {value:.9g}. The cause may be a fault, too small an R or Q, or another sensor's fault"
    )


@notice_kind("healthy", INFO)
def healthy(sensor: str) -> str:
    return f"healthy: {sensor} agrees with its predictions again"


@notice_kind("gated")
def gated(agent: str, taken: int, distance: float) -> str:
    return (
        f"gated: {agent} is being down-weighted, as its reading of step {taken:,} is {distance:.3g} standard "
        "deviations from the prediction"
    )


# Sound readings exceed the gate now and then, so a slight case is no alarm.
gated_by_chance = notice_kind("gated-by-chance", INFO)(gated.sentence)


@notice_kind("trusted", INFO)
def trusted(agent: str, readings: int) -> str:
    count = f"{readings:,} of its readings were" if readings > 1 else "one was"
    return f"trusted: {agent} passes the gate again, after {count} down-weighted"


@notice_kind("outvoted")
def outvoted(source: str, since: int) -> str:
    return (
        f"outvoted: the other sensors contradict that of {source}, so it is left out since step {since:,}. "
        "Check that sensor, and its R"
    )


@notice_kind("left-out", INFO)
def left_out(source: str, since: int) -> str:
    return f"leaving out the sensor of {source} since step {since:,}, as the others contradict it"


@notice_kind("taken-back", INFO)
def taken_back(source: str) -> str:
    return f"the sensor of {source} is no longer contradicted, and is used again"


@notice_kind("gate-does-harm")
def gate_does_harm(agents: list[str]) -> str:
    cause = "The model is the likelier fault" if len(agents) > 1 else "The model may be at fault"
    return (
        f"the gate down-weights more than a tenth of the recent readings of {listing(agents)}. {cause}, and "
        "then the gate does harm. Check plant.Q, each R and the sensors' calibration, or raise observer.gate"
    )


@notice_kind("lost", gravity=Gravity.GRAVE)
def lost(agents: list[str], has_gate: bool, is_nonlinear: bool = True) -> str:
    sensors = "the anchors' places, scale and offset" if is_nonlinear else "the sensors"
    harm = ". With so many readings down-weighted, observer.gate may do harm" if has_gate else ""
    return (
        f"lost: the readings of {listing(agents)} stay far from their predictions, so the track may be lost. "
        f"Check observer.x0 and P0, {sensors}, and whether plant.Q allows for the motion{harm}"
    )


@notice_kind("started-anew", gravity=Gravity.GRAVE)
def started_anew(agent: str) -> str:
    return (
        f"the readings of {agent} stayed far from the estimate, and no other sensor contradicted them, so "
        "the estimate now follows them. Until now it was wrong, unless they are"
    )


@notice_kind("found", INFO)
def found() -> str:
    return "healthy: the readings fit the track again"


@notice_kind("quiet", gravity=Gravity.MILD)
def quiet(agent: str, since: int) -> str:
    return f"the sensor of {agent} has been quiet since step {since}; going on without it"


@notice_kind("reading-again", INFO)
def reading_again(agent: str) -> str:
    return f"readings of {agent} are back"


@notice_kind("beyond-window", suspect="observer.window")
def beyond_window(age: int) -> str:
    return f"its own reading came {age} steps late, beyond observer.window. Raise that key"


@notice_kind("late-unused")
def late_unused(age: int) -> str:
    return (
        f"its own reading came {age} steps late, and this method uses no late readings. "
        "Raise the source's timeout"
    )


def _deviations(distance: float) -> str:
    number = f"{distance:,.{0 if distance >= 100 else 1}f}" if distance < 1e9 else f"{distance:.2g}"
    return f"{number} standard deviations"
