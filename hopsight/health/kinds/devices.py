"""What a source says of its device. `rig` is how the source describes itself."""

from __future__ import annotations

from ...util.number_text import counted
from ..notice import INFO, Gravity, notice_kind


@notice_kind("garbled")
def garbled(rig: str, cause: str, suspect: str | None = None) -> str:
    return f"a garbled sample is a gap: {rig} sent {cause}"


@notice_kind("ignored-early")
def ignored_early(rig: str, cause: str, suspect: str | None = None) -> str:
    return f"ignored before the first good sample: {rig} sent {cause}"


@notice_kind("started-early")
def started_early(rig: str, samples: int) -> str:
    return (
        f"{rig} sent {counted(samples, 'sample')} before the cluster was ready, and none since. "
        "Those were dropped: start the rig later, or have it repeat until answered"
    )


@notice_kind("rig-quiet")
def rig_quiet(rig: str, seconds: float, realtime: bool) -> str:
    then = "stepping on with gaps" if realtime else "waiting for it"
    return f"{rig} has gone quiet: no good sample for {seconds:.2g} s, {then}"


@notice_kind("rig-back", INFO)
def rig_back(rig: str, seconds: float) -> str:
    return f"{rig} is back after {seconds:.3g} s"


@notice_kind("source-ended")
def source_ended(rig: str) -> str:
    return f"{rig} has ended; going on without it"


@notice_kind("late-sample", gravity=Gravity.MILD)
def late_sample(rig: str, age: int, can_wait: bool) -> str:
    remedy = ". To wait for it, raise timeout" if can_wait else ""
    return f"a sample of {rig} came {age} steps late, and is filed under its own step{remedy}"


@notice_kind("repeated-sample", gravity=Gravity.MILD)
def repeated_sample(rig: str, number: int) -> str:
    return f"dropped sample {number} of {rig}, which came twice"


@notice_kind("lost-samples", gravity=Gravity.MILD)
def lost_samples(rig: str, samples: int, before: int | None = None) -> str:
    found = f"{counted(samples, 'sample')} of {rig} did not come"
    if before is None:
        return f"by the clock, {found}. With counter: true there would be no doubt which"
    return f"{found} before its number {before}"


@notice_kind("counter-stride")
def counter_stride(rig: str, rise: float) -> str:
    return (
        f"the counter of {rig} rises by {rise:,.0f} from sample to sample, so most steps are gaps. "
        "It must count steps: send a number that rises by 1, and not a time"
    )


@notice_kind("counter-restart")
def counter_restart(rig: str, before: int, after: int) -> str:
    return f"the counter of {rig} went from {before} to {after}: taking it as a restart"


@notice_kind("counter-astray")
def counter_astray(rig: str, lag: int, renumbered: bool) -> str:
    where = f"{counted(abs(lag), 'step')} {'behind' if lag > 0 else 'ahead of'} the run"
    then = "are numbered anew, by the clock" if renumbered else "still go by the counter"
    cause = "it has paused, or its clock or its link is off"
    return f"the counter of {rig} stays {where}: {cause}. Its samples {then}"


@notice_kind("wrong-rate", suspect="plant.period")
def wrong_rate(rig: str, rate: float, period: float, every: int, doubt: str) -> str:
    """`rate` is in steps a second."""
    keys = f"plant.period is {period:g} s" + (f" and every is {every}" if every > 1 else "")
    return (
        f"{rig} runs at {rate / every:.3g} Hz, and the model at {1 / (every * period):.3g} Hz, since {keys}. "
        f"So the estimates of whatever moves are wrong. Set plant.period to {1 / rate:.3g}, or change the "
        f"rig's rate{doubt if rate * period < 1 else ''}"
    )


@notice_kind("clock-off")
def clock_off(sender: str, offset: float, window: float) -> str:
    """`offset` is its time less ours, in seconds."""
    where = "ahead of" if offset > 0 else "behind"
    or_late = "" if offset > 0 else ". If they really come that late, raise that key"
    seconds = f"{abs(offset):.0f}" if abs(offset) >= 100 else f"{abs(offset):.3g}"
    return (
        f"the times of {sender} are {seconds} s {where} this host's clock, which is beyond "
        f"observer.window ({window:g} s), so its values go unused. Set both clocks, as with NTP{or_late}"
    )


@notice_kind("several-in-a-step", INFO)
def several_in_a_step(title: str) -> str:
    return f"several values of {title} fall on one step: of those that have come, the nearest in time counts"


@notice_kind("step-blocks")
def step_blocks(rig: str, seconds: float, steps: float) -> str:
    return (
        f"{rig}.step took {seconds:.2g} s, so its reading is {steps:.1f} periods later than its step. "
        "For a device that makes you wait, write listen(self, emit) in place of step"
    )


@notice_kind("made-anew")
def made_anew(failure: str) -> str:
    return f"{failure.rstrip('.')}. The source is made anew"


@notice_kind("broker-away")
def broker_away(rig: str, reason: str) -> str:
    return f"no connection to {rig}: {reason}. Its readings are gaps, and it is tried again"


@notice_kind("broker-back")
def broker_back(rig: str, seconds: float) -> str:
    return f"{rig} is back after {seconds:.1f} s"


@notice_kind("queue-full")
def queue_full(rig: str, samples: int) -> str:
    return f"the run is over {samples:,} samples behind {rig}: newer ones become gaps. Slow the rig down"


@notice_kind("buffer-full")
def buffer_full(rig: str, datagrams: int) -> str:
    return (
        f"the system's buffer overflowed, and lost {counted(datagrams, 'datagram')} of {rig}. "
        "Slow the rig down, or raise net.core.rmem_max"
    )


@notice_kind("stranger")
def stranger(rig: str, sender: str, accepted: list[str]) -> str:
    return f"ignored a datagram from {sender}: {rig} is {' or '.join(accepted)}. To change that, set sender"


@notice_kind("second-rig")
def second_rig(rig: str, sender: str, port: int | None, timeout: float) -> str:
    return (
        f"ignored a datagram from {sender}: {rig} sends from port {port} of that address, and keeps its "
        f"place until it has been quiet for {timeout:g} s. If two rigs are running, end one"
    )


@notice_kind("unplugged")
def unplugged(port: str) -> str:
    return f"{port} was unplugged or closed: it will be opened again when it returns"


@notice_kind("plugged-in", INFO)
def plugged_in(port: str) -> str:
    return f"{port} is plugged in again"


@notice_kind("input-not-sent")
def input_not_sent(rig: str, reason: str | None) -> str:
    return f"cannot send the input to {rig}: {reason}"


@notice_kind("inputs-left-out")
def inputs_left_out(rig: str) -> str:
    return (
        f"{rig} does not take its inputs as fast as they come, so some are left out. "
        "Have it read every line, or raise the baud rate"
    )


@notice_kind("safe-input-not-sent")
def safe_input_not_sent(rig: str) -> str:
    return f"the safe input could not be sent to {rig}"


@notice_kind("input-too-long")
def input_too_long(rig: str, digits: int) -> str:
    return (
        f"an input for {rig} has over {digits} digits, and is cut to {10**digits - 1:,}. "
        "Use a larger unit, or set plant.input.limits"
    )


@notice_kind("input-out-of-range")
def input_out_of_range(rig: str, value: float, variable: str, type_name: str, low: float, high: float) -> str:
    return (
        f"the input {value:g} does not fit '{variable}' of {rig}, which is of type {type_name}. "
        f"It is kept within {low:g} to {high:g}: set plant.input.limits"
    )


@notice_kind("fixed-step", suspect="plant.period")
def fixed_step(rig: str, seconds: float, period: float) -> str:
    return (
        f"{rig} moves in steps of {seconds:g} s (its fixedInternalStepSize), so its readings are not those "
        f"of every {period:g} s. Make plant.period a multiple of {seconds:g}"
    )


@notice_kind("rig-says")
def rig_says(rig: str, message: str) -> str:
    return f"{rig} says: {message}"


@notice_kind("close-failed")
def close_failed(reason: str) -> str:
    return reason


@notice_kind("absurd-fault")
def absurd_fault(agent: str, fault: str, taken: int, largest: float) -> str:
    return (
        f"the {fault} makes the reading of {agent} at step {taken} absurd: "
        f"values of {largest:g} or more are gaps"
    )
