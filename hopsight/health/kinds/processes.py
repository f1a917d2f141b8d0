"""What is said of the processes, the control loop and the recording."""

from __future__ import annotations

from typing import Any

from ...errors import listing
from ..notice import INFO, Gravity, notice_kind


@notice_kind("ready", INFO)
def ready(rig: str) -> str:
    return f"ready for {rig}"


@notice_kind("recap", INFO)
def recap(notices: list[dict[str, Any]]) -> str:
    return f"{len(notices)} of its notices still hold"


@notice_kind("not-available")
def not_available(problem: str) -> str:
    return problem


@notice_kind("safe-input", gravity=Gravity.GRAVE)
def safe_input(agent: str | None, last_estimate: int | None) -> str:
    since = "yet" if last_estimate is None else f"since step {last_estimate}"
    return f"no estimate from {agent} {since}: applying the safe input"


@notice_kind("blind", gravity=Gravity.GRAVE)
def blind(agent: str | None, steps: int | None) -> str:
    cause = f"{agent} lacks readings that the feedback needs, and plant.input.blind is {steps}"
    return f"{cause}: applying the safe input"


@notice_kind("steering-blind", gravity=Gravity.GRAVE)
def steering_blind(agent: str, missing: list[str]) -> str:
    return (
        f"{agent} steers blind: no readings of {listing(missing) or 'any sensor'} reach it, so the "
        "feedback acts on a prediction. Set plant.input.blind to have the safe input applied then"
    )


@notice_kind("seeing-again", INFO)
def seeing_again(agent: str) -> str:
    return f"{agent} has the readings that it steers by again"


@notice_kind("holding", INFO)
def holding(agent: str | None, last_estimate: int) -> str:
    return f"the estimate of {agent} is late: steering by that of step {last_estimate}"


@notice_kind("steering", INFO)
def steering(agent: str | None) -> str:
    return f"the estimates of {agent} are in time again"


@notice_kind("loop-closed", INFO)
def loop_closed(agent: str | None) -> str:
    return f"estimates from {agent} are back: the loop is closed again"


@notice_kind("output-failed")
def output_failed(agent: str, address: str, problem: str) -> str:
    return f"estimates cannot be sent to {address}: {problem}. It goes on trying. Check agents.{agent}.output"


@notice_kind("overloaded", suspect="plant.period")
def overloaded(period: float, advised: float) -> str:
    return (
        f"overloaded: this machine cannot keep a period of {period:g} s, so steps are skipped and count as "
        f"missed. A plant.period of {advised:g} s would hold"
    )


@notice_kind("crashed", INFO)
def crashed() -> str:
    return "crashed, as the script says"


@notice_kind("died", gravity=Gravity.GRAVE)
def died(reason: str) -> str:
    return reason


@notice_kind("ended", gravity=Gravity.GRAVE)
def ended(reason: str) -> str:
    return f"it has ended: {reason}"


@notice_kind("silent", gravity=Gravity.GRAVE)
def silent() -> str:
    return "it is silent; the others go on"


@notice_kind("heard-again", INFO)
def heard_again() -> str:
    return "it is heard again"


@notice_kind("restarted", INFO)
def restarted(times: int, allowed: int) -> str:
    return f"started again ({times} of {allowed})"


@notice_kind("stays-down", gravity=Gravity.GRAVE)
def stays_down(allowed: int) -> str:
    return f"it stays down, as run.restarts is {allowed}"


@notice_kind("host-back", INFO)
def host_back(host: str) -> str:
    return f"host {host} is reached again"


@notice_kind("no-ticks", gravity=Gravity.GRAVE)
def no_ticks(held_input: list[float]) -> str:
    values = listing(f"{value:.6g}" for value in held_input)
    assumption = f", and assuming that the input stays at {values}" if held_input else ""
    return f"no ticks from the plant server: going on without it{assumption}"


@notice_kind("plant-back", INFO)
def plant_back() -> str:
    return "the plant server is back"


@notice_kind("joining-anew")
def joining_anew(reason: str) -> str:
    return f"{reason}: joining anew"


@notice_kind("beginning", INFO)
def beginning(first_step: int, origin: str) -> str:
    return f"beginning at step {first_step:,}, {origin}"


@notice_kind("past-the-end")
def past_the_end(steps: int | None) -> str:
    return (
        f"that is past run.steps ({steps:,}), so the run is over. "
        "To run again, restart the rig's counter or raise run.steps"
    )
