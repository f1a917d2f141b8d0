"""An agent with its links and its rows: one life of a node, less the sockets and the clock."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import RunFailed
from ..health.notice import Notice
from ..models.user_function import FunctionFailed
from ..network.link_emulator import LinkEmulator, LinkSpec
from ..network.messages import Inbox, Message
from ..observers import DEFAULT
from ..util.arrays import LARGEST_VALUE, Array
from .core import Agent, AgentSample
from .freshness import Freshness
from .rows import RowBuffer

Outbox = Mapping[str, Message | None]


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
    age : int or None
        How many steps old the newest reading in it is: 0 at best if it is filtered, and else 1. It is None
        before the first reading. A method that relays no readings counts only the agent's own.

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
    age: int | None = None


class Steering(NamedTuple):
    """What the agent that steers has for the coming step."""

    prediction: Array | None  # None while it is rejoining
    is_blind: bool  # by plant.input.blind


class HeldEstimate(NamedTuple):
    """The estimate that an agent gives out for one step, with a column per run."""

    estimate: Array
    root: Array | None  # its error covariance is root' root


class AgentRunner:
    """Takes an agent through its steps. In each, call `begin`, relay if there are several hops, and `finish`.

    The estimates of the steps from `estimated` on are still to be worked out. That is done by `work_out`, at
    the latest when `next_step` reaches `due_at`. Many steps at once cost less, and give the same numbers.

    Without `recorded`, it keeps no rows, and `held` is what the agent gave out for the last step.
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
        self.estimated = first_step
        self.due_at = first_step + 1
        self._filtered = agent.spec.options.filtered
        self._plane = agent.spec.plane if agent.kind.tracks_covariance else None
        self._skipped = range(0)  # the steps just before `estimated` that the observer has yet to see
        self._open_loop: Array | None = None  # the prediction after those
        self._checked = first_step  # the sensors have been judged up to this step
        self._freshness = Freshness(agent.spec, first_step, agent.notices)
        agent.readings.needed_from = first_step
        agent.before_change = self._before_change

    @property
    def can_take_batches(self) -> bool:
        """Whether a batch of steps may be begun as one. No reading may be lost or late."""
        spec = self.agent.spec
        return (
            self.agent.kind.optimal and self.links.are_plain and not (spec.scheduled or spec.options.resend)
        )

    @property
    def prediction(self) -> Array | None:
        """Of the state at the next step, or None while the agent is rejoining."""
        return self.agent.estimate if self._open_loop is None else self._open_loop

    def begin(self, sample: AgentSample, inbox: Inbox, late: Sequence[AgentSample] = ()) -> None:
        """`late` are its own samples of earlier steps, which were taken without them."""
        self._sample = sample
        self.links.count(sample.step, inbox)
        self.agent.begin(sample, inbox, late)
        if self._recorded:
            self.rows.note(sample.y, sample.u.tobytes())
        for old in late:
            self._note_late(old)

    def finish(self) -> Outbox:
        """The messages that end the step."""
        agent = self.agent
        self.next_step += self._sample.steps
        step = self.next_step - 1
        if agent.joining:
            self._pass_unknown()
        elif agent.sends_estimate:
            self.catch_up()
        links = self.links
        outbox = (
            agent.outbox(step)
            if links.are_plain
            else links.transmit(step, agent.outbox(step, links.closed(step)))
        )
        if agent.notices.pending:
            self._pass_notices()
        return outbox

    def work_out(self) -> None:
        """Works out as many of the estimates that are waiting as the observer takes at once."""
        agent = self.agent
        open_loop = self._open_loop
        if self._skipped:
            self._see_skipped()
        holds = not self._recorded or (self._plane is not None and not agent.observer.fills_plane)
        most = 1 if holds else agent.observer.steps_at_once
        steps = range(self.estimated, min(self.next_step, self.estimated + most))
        rows = self.rows.add(len(steps)) if self._recorded else None
        try:
            (self._advance_and_hold if holds else agent.advance)(steps, rows)
        except BaseException as error:
            # The rows before the failure can still be taken, and nothing is tried again.
            if isinstance(error, FunctionFailed) and error.reached in steps:
                self.estimated = error.reached or 0
            self.rows.remove(0 if rows is None else steps.stop - self.estimated)
            self.next_step = self.estimated
            raise
        if agent.readings.measured is not None and rows is not None:
            first = steps.start - agent.readings.origin
            self.rows.amend_inputs(steps.start, agent.readings.inputs[first : first + len(steps)].tobytes())
        if open_loop is not None and rows is not None:
            self.rows.hold_open_loop(rows[0], open_loop)
        self._open_loop = None
        self.estimated = steps.stop
        self.due_at = steps.stop + agent.observer.steps_at_once
        if not self._recorded:
            agent.readings.needed_from = steps.stop
        if agent.notices.pending:
            self._pass_notices()

    def catch_up(self) -> None:
        """Works out all the estimates that are waiting."""
        while self.estimated < self.next_step:
            self.work_out()

    def skip(self) -> None:
        """In place of `catch_up` after one step: predicts by the model alone, and uses its readings later."""
        step = self.estimated
        if step != self.next_step - 1 or not self.agent.kind.optimal:
            return self.catch_up()
        x = self.prediction
        assert x is not None
        self.rows.add_skipped(x)
        self._open_loop = self.agent.spec.model.predict(x, self.agent.readings.with_measured(self._sample.u))
        self._skipped = range(self._skipped.start if self._skipped else step, step + 1)
        self.estimated = step + 1

    def jump(self, inputs: Sequence[Array]) -> None:
        """Skips a step for each input, with no messages, no readings and no rows."""
        self._see_skipped()
        self.links.skip(len(inputs))
        self.next_step += len(inputs)
        self.agent.jump(self.next_step, inputs)
        self.rows.restart(self.next_step)
        self.estimated = self._checked = self.agent.readings.needed_from = self.next_step
        self._open_loop = None

    def take_rows(self, latencies: list[float] | None = None) -> tuple[int, bytes]:
        """The first step of the rows worked out so far, and those as stored. It also tells of alarms."""
        if not self.rows:
            return self.estimated, b""
        self.agent.check_sensors(range(self._checked, self.estimated))
        self._checked = self.estimated
        self.agent.readings.needed_from = self._skipped.start if self._skipped else self.estimated
        self._pass_notices()
        rows = self.rows.take()
        for alarm in rows.alarms:
            self._tell(alarm)
        if latencies is not None:
            # A step that was cut short has a row and no latency.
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
            f"The estimate of {self.agent.name} has diverged by step {self.estimated:,}. {remedy}"
        )

    def steering(self) -> Steering:
        """Call it after every step, or never."""
        agent = self.agent
        if agent.joining:
            return Steering(None, False)
        sources = agent.observer.sources
        self._freshness.note(agent.readings, agent.view.infos, sources)
        is_blind = self._freshness.asks_for_safe_input(self.next_step, agent.view.infos, sources)
        self._pass_notices()
        return Steering(self.prediction, is_blind)

    def newest(self) -> Estimate | None:
        """The estimate that the last step made, if any. Call it after every step, or never."""
        agent = self.agent
        if agent.joining:
            return None
        observer = agent.observer
        self._freshness.note(agent.readings, agent.view.infos, observer.sources)
        if self._open_loop is not None:
            return None
        if self._filtered:
            step, x = self.next_step - 1, observer.filtered[:, 0]
            std = observer.filtered_std if observer.tracks_covariance else None
        else:
            step, x = self.next_step, observer.estimate[:, 0]
            std = observer.deviations
        newest = self._freshness.newest
        age = None if newest is None else step - newest
        return Estimate(agent.name, step, x.copy(), None if std is None else std[: len(x)].copy(), age)

    def _pass_notices(self) -> None:
        pending = self.agent.notices.pending
        while pending:
            self._tell(pending.pop(0))

    def _note_late(self, old: AgentSample) -> None:
        if not old.y:
            return
        if self._recorded:
            self.rows.amend(old.step, old.y)
            self._amendments.append(old)
        agent = self.agent
        age = self.next_step - old.step
        if not agent.joining and not (agent.kind.optimal and age <= agent.readings.depth):
            agent.notices.own_reading_unused(self.next_step, age, agent.kind.optimal)

    def _pass_unknown(self) -> None:
        """A step in which the agent has no estimate."""
        self.held = None
        self.due_at = self.next_step + 1
        self.estimated = self._checked = self.agent.readings.needed_from = self.next_step
        if self._recorded:
            self.rows.add(1)

    def _before_change(self) -> None:
        """The observer may start anew, or its window grow, so nothing may be left over from before."""
        self.catch_up()
        self._see_skipped()

    def _see_skipped(self) -> None:
        if self._skipped:
            self.agent.observer.skip(self._skipped, self.agent.readings)
            self._skipped = range(0)

    def _advance_and_hold(self, steps: range, rows: Array | None) -> None:
        observer = self.agent.observer
        if not self._filtered:
            self.held = HeldEstimate(observer.estimate, observer.root if observer.tracks_covariance else None)
        self.agent.advance(steps, rows)
        if self._filtered:
            self.held = HeldEstimate(observer.filtered, observer.filtered_root)
        root = self.held.root if self.held else None
        if rows is not None and root is not None and self._plane is not None:
            rows[0, -1] = root[:, self._plane[0]] @ root[:, self._plane[1]]
