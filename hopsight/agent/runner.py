"""An agent with its links and its rows: one life of a node, less the sockets and the clock."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import starmap
from typing import NamedTuple

import numpy as np

from ..errors import RunFailed
from ..health.notice import Notice
from ..models.readings import Readings
from ..network.link_emulator import LinkEmulator, LinkSpec
from ..network.messages import Inbox, Message
from ..observers import DEFAULT
from ..observers.batched import Batched
from ..util.arrays import LARGEST_VALUE, Array
from .core import Agent
from .rows import HeldEstimate, RowBuffer

Outbox = Mapping[str, Message | None]

_MOST_DEFERRED = 32  # steps
_MOST_STATES_TO_DEFER = 64  # a larger filter does not fit the caches anyway


class Effort(Enum):
    """When a step's estimate is worked out. A method that is not `optimal` always does so at once."""

    FULL = auto()
    DEFER = auto()  # with those of the next steps, while the code is in the caches; the numbers are the same
    SKIP = auto()  # never: its readings go into a later estimate


def usual_effort(states: int, watched: bool) -> Effort:
    """`watched` says that something waits for each single estimate."""
    return Effort.FULL if watched or states > _MOST_STATES_TO_DEFER else Effort.DEFER


@dataclass(frozen=True, eq=False)
class Estimate:
    """One agent's estimate of the state at one step, as `run_node` passes it to `on_estimate`.

    It is the prediction x̂(k|k−1), which is made in step k − 1. With `observer.estimate: filtered` it is
    x̂(k|k), which is made in step k.

    Attributes
    ----------
    agent : str
        The agent's name.
    step : int
        The step k whose state is estimated.
    x : ndarray, shape (n,)
        The estimate of each of the n states.
    std : ndarray, shape (n,), or None
        The standard deviation of each entry's error. It is None for a method that keeps no covariance.

    Examples
    --------
    >>> import hopsight, numpy as np
    >>> def show(estimate):
    ...     print(f"{estimate.agent}, step {estimate.step}: {estimate.x[0]:.1f} ± {estimate.std[0]:.1f}")
    >>> show(hopsight.Estimate("a1", 7, np.array([2.0]), np.array([0.5])))
    a1, step 7: 2.0 ± 0.5
    """

    agent: str
    step: int
    x: Array
    std: Array | None


class AgentSample(NamedTuple):
    """What an agent is told of the plant in one step. `u` is the input less its operating point."""

    step: int
    y: bytes  # its raw readings, with NaN for a gap
    gaps: bool  # whether there may be any
    u: Array


class AgentRunner:
    """Takes an agent through its steps. In each, call `begin`, relay if there are several hops, and `finish`.

    `held` is the estimate that the agent gave out for the last step. Without `recorded`, no rows are kept.
    With `own_source`, the rows hold its readings. `tell` gets its notices.
    """

    def __init__(
        self,
        agent: Agent,
        links: LinkSpec,
        first_step: int,
        tell: Callable[[Notice], None] = lambda notice: None,
        own_source: bool = False,
        recorded: bool = True,
        loss_run: int = 0,
    ) -> None:
        self._tell = tell
        self.own_source = own_source
        self._amendments: list[AgentSample] = []
        self.agent = agent
        self.links = LinkEmulator(agent.spec.info, links, first_step, loss_run)
        self.next_step = first_step
        self.held: HeldEstimate | None = None
        self.rows = RowBuffer(agent.spec, agent.kind.tracks_covariance, first_step, own_source)
        self._recorded = recorded
        self._deferred: list[tuple[AgentSample, Readings]] = []
        self._filtered = agent.spec.options.filtered
        self._several_hops = agent.spec.options.hops_per_step != 1
        self._open_loop: Array | None = None  # the prediction while the observer skips steps
        self._std_of: Array | None = None  # the root that `_std` belongs to
        self._std = np.zeros(0)

    @property
    def prediction(self) -> Array | None:
        """Of the state at the next step, or None while the agent is rejoining."""
        return self.agent.estimate if self._open_loop is None else self._open_loop

    def begin(self, sample: AgentSample, inbox: Inbox, late: Sequence[AgentSample] = ()) -> None:
        """`late` are its own samples of earlier steps, which were taken without them."""
        self._sample = sample
        if self._deferred and any(message.update for _, message in inbox):
            self.finish_deferred()  # it may bring a new agent, for which the observer starts anew
        own = starmap(self.agent.reading, (sample, *late))
        self.links.count(sample.step, inbox)
        self.agent.begin(sample.step, filter(None, own), inbox)
        for old in late:
            self._note_late(old)

    def finish(self, send: Callable[[int, Outbox], None], effort: Effort = Effort.FULL) -> Outbox:
        """Sends the step's messages as early as it can, and estimates. Returns the messages."""
        agent = self.agent
        step = self.next_step
        estimate_first = agent.sends_estimate
        if estimate_first:
            self._estimate(Effort.FULL)
        outbox = self.links.transmit(step, agent.outbox(step, self.links.closed(step)))
        send(step, outbox)
        if not estimate_first:
            self._estimate(effort if agent.kind.optimal else Effort.FULL)
        self.next_step = step + 1
        if agent.notices.pending:
            self._pass_notices()
        return outbox

    def finish_deferred(self) -> None:
        """Works out the estimates that were deferred."""
        deferred = self._deferred
        self._deferred = []
        for sample, readings in deferred:
            self._advance(sample, readings)
        self._pass_notices()

    def jump(self, inputs: Sequence[Array]) -> None:
        """Skips a step for each input, with no messages, no readings and no rows."""
        self.links.skip(len(inputs))
        self.next_step += len(inputs)
        self.agent.jump(self.next_step, inputs)
        self.rows.restart(self.next_step)
        self._open_loop = None

    def repeat(self, inputs: list[Array], arrivals: list[bytes]) -> None:
        """Takes steps that are like the last, which was steady, and whose messages have been sent."""
        agent = self.agent
        observer = agent.observer
        held = self._corrected(self._predicted()) if self._filtered else self._predicted()
        assert isinstance(observer, Batched) and held.deviations is not None
        n = agent.spec.model.n
        deviations = np.tile(held.deviations, (len(arrivals), 1))
        batch = observer.repeat(self.next_step, inputs, arrivals, agent.readings.depth)
        if batch.deviations is not None:
            deviations = batch.deviations.copy()
        if batch.filtered_std is not None:
            deviations[:, :n] = batch.filtered_std
        size = 8 * agent.spec.info.sensor.p
        estimates = batch.predicted if batch.filtered is None else batch.filtered
        self.rows.add_batch(
            estimates, deviations, batch.predicted, [data[:size] for data in arrivals], inputs
        )
        agent.notices.take_from(observer.notices)
        self._pass_notices()
        self.next_step += len(arrivals)

    def take_rows(self, latencies: list[float] | None = None) -> tuple[int, bytes]:
        """The first step of the rows so far, and the rows as they are stored. It also tells of alarms."""
        self.finish_deferred()
        if not self.rows:
            return self.next_step, b""
        rows = self.rows.take()
        for alarm in rows.alarms:
            self._tell(alarm)
        if latencies is not None:
            # A step that failed half-way has a row and no latency.
            rows.parts["latency"] = np.array([*latencies, np.nan][: rows.size])[:, None]
        return rows.first_step, self.rows.stored(rows.size, rows.parts)

    def empty_rows(self, latencies: Array) -> bytes:
        """The stored rows of steps that were skipped. They hold only how late that was."""
        return self.rows.stored(len(latencies), {"latency": latencies[:, None]})

    def take_amendments(self) -> list[AgentSample]:
        """The samples that came after their steps had been taken."""
        amendments = self._amendments
        self._amendments = []
        return amendments

    def require_finite(self) -> None:
        estimate = self.agent.estimate
        if estimate is None or np.abs(estimate).max() < LARGEST_VALUE:
            return
        remedy = "Check the model and the readings."
        if not self.agent.kind.optimal:
            remedy = f"{self.agent.spec.options.method} can do so while data is missing. {DEFAULT} does not."
        raise RunFailed(
            f"The estimate of {self.agent.name} has diverged by step {self.next_step:,}. {remedy}"
        )

    def newest(self) -> Estimate | None:
        """The estimate that the last step made, or None if it made none."""
        if self.held is None or self._open_loop is not None:
            return None
        step = self.next_step - 1 if self._filtered else self.next_step
        x, deviations, _ = self.held if self._filtered else self._predicted()
        std = None if deviations is None else deviations[: len(x)].copy()
        return Estimate(self.agent.name, step, x[:, 0].copy(), std)

    def _pass_notices(self) -> None:
        pending = self.agent.notices.pending
        while pending:
            self._tell(pending.pop(0))

    def _note_late(self, old: AgentSample) -> None:
        if not old.y:
            return
        if self._recorded:
            self.finish_deferred()
            self.rows.amend(old.step, old.y)
            self._amendments.append(old)
        agent = self.agent
        age = self.next_step - old.step
        if not agent.joining and not (agent.kind.optimal and age <= agent.readings.depth):
            agent.notices.own_reading_unused(self.next_step, age, agent.kind.optimal)

    def _estimate(self, effort: Effort) -> None:
        agent = self.agent
        sample = self._sample
        if agent.joining:
            return self._keep(None, None, sample)
        if self._several_hops:
            agent.readings.fresh.sort()  # the filter settles only on arrivals that repeat in one order
        if effort is Effort.SKIP:
            self._predict_only(sample)
            agent.observer.skip(sample.step, sample.u, agent.readings)
        elif effort is Effort.DEFER or self._deferred:
            self._deferred.append((sample, agent.readings.only_fresh()))
            if effort is not Effort.DEFER or len(self._deferred) == _MOST_DEFERRED:
                self.finish_deferred()
        else:
            self._advance(sample, agent.readings)
        agent.check_sensors(sample.step)

    def _advance(self, sample: AgentSample, readings: Readings) -> None:
        held = self._predicted()
        self._open_loop = None
        self.agent.advance(sample.step, sample.u, readings)
        self._keep(self._corrected(held) if self._filtered else held, held.estimate, sample)

    def _predicted(self) -> HeldEstimate:
        if self._open_loop is not None:
            return HeldEstimate(self._open_loop, None, None)
        observer = self.agent.observer
        return HeldEstimate(
            observer.estimate, observer.deviations, observer.root if observer.tracks_covariance else None
        )

    def _corrected(self, predicted: HeldEstimate) -> HeldEstimate:
        observer = self.agent.observer
        root = observer.filtered_root
        if root is None or not self.agent.kind.tracks_covariance:
            return HeldEstimate(observer.filtered, None, root)
        if root is not self._std_of:
            self._std_of = root
            self._std = np.linalg.norm(root, axis=0)
        if predicted.deviations is None:
            of_outputs = np.full(self.agent.spec.info.sensor.p, np.nan)
        else:
            of_outputs = predicted.deviations[len(self._std) :]
        return HeldEstimate(observer.filtered, np.concatenate([self._std, of_outputs]), root)

    def _predict_only(self, sample: AgentSample) -> None:
        """The row of a step that is skipped holds what the model alone predicts."""
        x = self._predicted().estimate
        self._keep(HeldEstimate(x, None, None), None, sample)
        self._open_loop = self.agent.spec.model.predict(x, sample.u)

    def _keep(self, held: HeldEstimate | None, prediction: Array | None, sample: AgentSample) -> None:
        self.held = held
        if self._recorded:
            self.rows.add(held, prediction, sample.y, sample.u)
