"""Every message on the wire. A `life` is a random text that a process draws when it starts."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

from ..health.notice import Notice
from ..network.counts import Counts
from ..network.messages import Message, Relay, Round
from ..util.serialization import Key, keyed

BATCH = 128  # the most steps in one Ticks or Rows
GATHER_SECONDS = 0.5  # the longest that a busy process keeps its rows back
WINDOW = 512  # in lockstep, how far the plant runs ahead of the slowest estimate that is stored
FAR = 4_096  # a message this many steps ahead of the plant is from the far future
LAST_STEP = 2**53
HEARTBEAT_SECONDS = 0.5


class Step(NamedTuple):
    """Sent to every neighbour at the end of every step. It is empty if the link lost or withheld it."""

    step: int
    message: Message | None


@keyed
@dataclass(frozen=True)
class SourceRoute:
    """By which route an agent's readings come."""

    hops: Annotated[int, Key("hops")]
    via: Annotated[str, Key("via")]


@keyed
@dataclass(frozen=True)
class Position:
    """Where a process of an unattended run is: `step` was due `age` seconds ago.

    An `epoch` is a random text that names one numbering of the steps. `input` is the newest input that
    the sender knows of, and `plant` the life of the plant server whose ticks it takes, if any.
    """

    epoch: Annotated[str, Key("epoch")]
    step: Annotated[int, Key("step")]
    age: Annotated[float, Key("age")]
    input: Annotated[bytes, Key("input")]
    plant: Annotated[str, Key("plant")]


@keyed
@dataclass(frozen=True)
class Hello:
    """A greeting. In an unattended run it is also the heartbeat, with the sender's position if it has one."""

    life: Annotated[str, Key("life")]
    position: Annotated[Position | None, Key("position", since=2)] = None


@keyed
@dataclass(frozen=True)
class Begin:
    """Answers the Hello of `life`. With `rejoin` there is no set-up, and the first step is `step`.

    `older` are the nodes that do not know block frames. With None, any may be one.
    """

    life: Annotated[str, Key("life")]
    plant: Annotated[str, Key("plant")]
    step: Annotated[int, Key("step")]
    rejoin: Annotated[bool, Key("rejoin")]
    collector_format: Annotated[int, Key("collector_format", since=3)] = 1
    older: Annotated[tuple[str, ...] | None, Key("older", since=3)] = None


@keyed
@dataclass(frozen=True, eq=False)
class SetUp:
    """What a node says to a neighbour in one round of set-up."""

    round: Annotated[int, Key("round")]
    said: Annotated[Round, Key("said")]


@keyed
@dataclass(frozen=True)
class Ready:
    """The sender has finished its set-up, and can take steps. With `batches`, it can take many as one."""

    pid: Annotated[int, Key("pid")]
    sources: Annotated[dict[str, SourceRoute], Key("sources")] = field(default_factory=dict)
    batches: Annotated[bool, Key("batches", since=3)] = False
    # Whether `sources` are all that it uses now, even if there are none.
    current: Annotated[bool, Key("current", since=3)] = False


@keyed
@dataclass(frozen=True)
class Ticks:
    """A node's share of `count` steps from `step`: rows of its readings and then the input.

    NaN is a gap. In real time, `time` is when the last was due, in seconds on the plant server's clock.
    With `together`, every node takes these steps as one.
    """

    step: Annotated[int, Key("step")]
    count: Annotated[int, Key("count")]
    data: Annotated[bytes, Key("data")]
    time: Annotated[float, Key("time")] = 0.0
    together: Annotated[bool, Key("together", since=3)] = False


@keyed
@dataclass(frozen=True)
class LateReading:
    """The row of a tick that went out with a gap, now that the rig's sample of that step has come."""

    step: Annotated[int, Key("step")]
    data: Annotated[bytes, Key("data")]


@keyed
@dataclass(frozen=True)
class Feedback:
    """The steering agent's x̂(step), or nothing while it is rejoining. With `blind` it must not be used."""

    step: Annotated[int, Key("step")]
    estimate: Annotated[bytes | None, Key("estimate")]
    blind: Annotated[bool, Key("blind", since=3)] = False


@keyed
@dataclass(frozen=True)
class Rows:
    """Rows for the run folder, from `step` on. In an unattended run they name their `epoch`."""

    life: Annotated[str, Key("life")]
    step: Annotated[int, Key("step")]
    data: Annotated[bytes, Key("data")]
    counts: Annotated[Counts, Key("counts")] = field(default_factory=Counts)
    epoch: Annotated[str, Key("epoch", since=2)] = ""
    # How many they are, since during an update the collector may expect rows of another width.
    count: Annotated[int, Key("count", since=3)] = 0


@keyed
@dataclass(frozen=True)
class Amendment:
    """The readings that an agent really had from `step` on, in place of those in the rows."""

    agent: Annotated[str, Key("agent")]
    step: Annotated[int, Key("step")]
    data: Annotated[bytes, Key("data")]


@keyed
@dataclass(frozen=True)
class Waiting:
    """Says whom the sender waits for. `outside` waits are bounded by the sender, and are no stall."""

    life: Annotated[str, Key("life")]
    step: Annotated[int, Key("step")]
    names: Annotated[tuple[str, ...], Key("names")] = ()
    outside: Annotated[bool, Key("outside")] = False


@keyed
@dataclass(frozen=True)
class Credit:
    """Every estimate before `step` is stored."""

    step: Annotated[int, Key("step")]


@keyed
@dataclass(frozen=True)
class Stop:
    """Asks the plant server to end the run after `steps`, or else where it is."""

    steps: Annotated[int | None, Key("steps")] = None


@keyed
@dataclass(frozen=True)
class End:
    """The run ends after so many steps."""

    steps: Annotated[int, Key("steps")]
    interrupted: Annotated[bool, Key("interrupted")] = False


@keyed
@dataclass(frozen=True)
class Done:
    """A life's last report. `status` is completed, crashed (by the script), stopped or failed."""

    life: Annotated[str, Key("life")]
    status: Annotated[str, Key("status")]
    step: Annotated[int, Key("step")]
    reason: Annotated[str, Key("reason")] = ""
    counts: Annotated[Counts, Key("counts")] = field(default_factory=Counts)
    sources: Annotated[dict[str, SourceRoute] | None, Key("sources")] = None


@keyed
@dataclass(frozen=True)
class Bye:
    """The run is over. It failed if there is a `reason`."""

    reason: Annotated[str, Key("reason")] = ""


KINDS: dict[str, type] = {
    "hello": Hello,
    "begin": Begin,
    "setup": SetUp,
    "ready": Ready,
    "ticks": Ticks,
    "late": LateReading,
    "feedback": Feedback,
    "rows": Rows,
    "amend": Amendment,
    "notice": Notice,
    "waiting": Waiting,
    "credit": Credit,
    "stop": Stop,
    "end": End,
    "done": Done,
    "bye": Bye,
}
KIND_OF: dict[type, str] = {message: kind for kind, message in KINDS.items()} | {Step: "step", Relay: "relay"}
