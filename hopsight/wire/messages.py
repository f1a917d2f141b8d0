"""Every message on the wire. A `life` is a random text that a process draws when it starts."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from ..agent.messages import Message, Notice, Round

BATCH = 128  # the most steps in one Ticks or Rows
GATHER_SECONDS = 0.5  # the longest that a busy process keeps its rows back
WINDOW = 512  # in lockstep, how far the plant runs ahead of the slowest estimate that is stored
FAR = 4_096  # a message this many steps ahead of the plant is from the far future


class Step(NamedTuple):
    """Sent to every neighbour at the end of every step. It is empty if the link lost or withheld it."""

    step: int
    message: Message | None


@dataclass(frozen=True)
class Counts:
    """Totals since the process started."""

    bytes_sent: int = 0
    lost: int = 0
    late: int = 0
    rejected: int = 0


@dataclass(frozen=True)
class Source:
    hops: int
    via: str


@dataclass(frozen=True)
class Hello:
    life: str


@dataclass(frozen=True)
class Begin:
    """Answers the Hello of `life`. With `rejoin` there is no set-up, and the first step is `step`."""

    life: str
    plant: str
    step: int
    rejoin: bool


@dataclass(frozen=True, eq=False)
class SetUp:
    round: int
    said: Round


@dataclass(frozen=True)
class Ready:
    pid: int
    sources: dict[str, Source] = field(default_factory=dict)


@dataclass(frozen=True)
class Ticks:
    """`count` steps from `step`: rows of the receiver's readings and then the input. NaN is a gap.

    In real time, `time` is when they were due, in seconds on the plant server's clock.
    """

    step: int
    count: int
    data: bytes
    time: float = 0.0


@dataclass(frozen=True)
class Feedback:
    """x̂(step), or nothing while the agent is rejoining."""

    step: int
    estimate: bytes | None


@dataclass(frozen=True)
class Rows:
    """Rows for the run folder, from `step` on."""

    life: str
    step: int
    data: bytes
    counts: Counts = Counts()


@dataclass(frozen=True)
class Waiting:
    """Says whom the sender waits for. `outside` waits are bounded by the sender, and are no stall."""

    life: str
    step: int
    names: tuple[str, ...] = ()
    outside: bool = False


@dataclass(frozen=True)
class Credit:
    """Every estimate before `step` is stored."""

    step: int


@dataclass(frozen=True)
class Stop:
    """Asks the plant server to end the run after `steps`, or else where it is."""

    steps: int | None = None


@dataclass(frozen=True)
class End:
    steps: int
    interrupted: bool = False


@dataclass(frozen=True)
class Done:
    """`status` is completed, crashed (by the script) or failed."""

    life: str
    status: str
    step: int
    reason: str = ""
    counts: Counts = Counts()
    sources: dict[str, Source] | None = None


@dataclass(frozen=True)
class Bye:
    """The run is over. It failed if there is a `reason`."""

    reason: str = ""


_STARTING = Hello, Begin, SetUp, Ready
_RUNNING = Ticks, Feedback, Rows, Notice, Waiting, Credit
_ENDING = Stop, End, Done, Bye
KINDS: dict[str, type] = {kind.__name__.lower(): kind for kind in (*_STARTING, *_RUNNING, *_ENDING)}
