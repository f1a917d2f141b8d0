"""Every message on the wire. A `life` is a random text that a process draws when it starts."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from ..network.counts import Counts
from ..network.messages import Message, Relay, Round
from ..util.notices import Notice
from ..util.serialization import keyed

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


@keyed("hops", "via")
@dataclass(frozen=True)
class SourceRoute:
    """By which route an agent's readings come."""

    hops: int
    via: str


@keyed("epoch", "step", "age", "input", "plant")
@dataclass(frozen=True)
class Position:
    """Where a process of an unattended run is: `step` was due `age` seconds ago.

    An `epoch` is a random text that names one numbering of the steps. `input` is the newest input that
    the sender knows of, and `plant` the life of the plant server whose ticks it takes, if any.
    """

    epoch: str
    step: int
    age: float
    input: bytes
    plant: str


@keyed("life", added=("position",))
@dataclass(frozen=True)
class Hello:
    """A greeting. In an unattended run it is also the heartbeat, with the sender's position if it has one."""

    life: str
    position: Position | None = None


@keyed("life", "plant", "step", "rejoin")
@dataclass(frozen=True)
class Begin:
    """Answers the Hello of `life`. With `rejoin` there is no set-up, and the first step is `step`."""

    life: str
    plant: str
    step: int
    rejoin: bool


@keyed("round", "said")
@dataclass(frozen=True, eq=False)
class SetUp:
    """What a node says to a neighbour in one round of set-up."""

    round: int
    said: Round


@keyed("pid", "sources")
@dataclass(frozen=True)
class Ready:
    """The sender has finished its set-up, and can take steps."""

    pid: int
    sources: dict[str, SourceRoute] = field(default_factory=dict)


@keyed("step", "count", "data", "time")
@dataclass(frozen=True)
class Ticks:
    """A node's share of `count` steps from `step`: rows of its readings and then the input.

    NaN is a gap. In real time, `time` is when the last was due, in seconds on the plant server's clock.
    """

    step: int
    count: int
    data: bytes
    time: float = 0.0


@keyed("step", "data")
@dataclass(frozen=True)
class LateReading:
    """The row of a tick that went out with a gap, now that the rig's sample of that step has come."""

    step: int
    data: bytes


@keyed("step", "estimate")
@dataclass(frozen=True)
class Feedback:
    """The steering agent's x̂(step), or nothing while it is rejoining."""

    step: int
    estimate: bytes | None


@keyed("life", "step", "data", "counts", added=("epoch",))
@dataclass(frozen=True)
class Rows:
    """Rows for the run folder, from `step` on. In an unattended run they name their `epoch`."""

    life: str
    step: int
    data: bytes
    counts: Counts = field(default_factory=Counts)
    epoch: str = ""


@keyed("agent", "step", "data")
@dataclass(frozen=True)
class Amendment:
    """The readings that an agent really had from `step` on, in place of those in the rows."""

    agent: str
    step: int
    data: bytes


@keyed("life", "step", "names", "outside")
@dataclass(frozen=True)
class Waiting:
    """Says whom the sender waits for. `outside` waits are bounded by the sender, and are no stall."""

    life: str
    step: int
    names: tuple[str, ...] = ()
    outside: bool = False


@keyed("step")
@dataclass(frozen=True)
class Credit:
    """Every estimate before `step` is stored."""

    step: int


@keyed("steps")
@dataclass(frozen=True)
class Stop:
    """Asks the plant server to end the run after `steps`, or else where it is."""

    steps: int | None = None


@keyed("steps", "interrupted")
@dataclass(frozen=True)
class End:
    """The run ends after so many steps."""

    steps: int
    interrupted: bool = False


@keyed("life", "status", "step", "reason", "counts", "sources")
@dataclass(frozen=True)
class Done:
    """A life's last report. `status` is completed, crashed (by the script) or failed."""

    life: str
    status: str
    step: int
    reason: str = ""
    counts: Counts = field(default_factory=Counts)
    sources: dict[str, SourceRoute] | None = None


@keyed("reason")
@dataclass(frozen=True)
class Bye:
    """The run is over. It failed if there is a `reason`."""

    reason: str = ""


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
