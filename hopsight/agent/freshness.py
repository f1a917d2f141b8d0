"""How old an agent's readings are, and whether the agent that steers has those that it needs."""

from __future__ import annotations

from collections.abc import Mapping

from ..health.kinds import processes
from ..health.rate_limit import RateLimit
from ..health.sight import Sight
from ..models.readings import Readings
from ..network.graph import Route
from ..network.view import DOWN, AgentInfo, AgentSpec
from .notices import Notices

FEEDBACK = "feedback"  # in AgentSpec.given: the gain by which the agent's estimate steers
_WARNING_STEPS = 20  # in place of plant.input.blind
_FIRST_WARNINGS = 3
_WARNING_PAUSE = 200  # steps


class Freshness:
    """Call `note` in every step, once its readings have come."""

    def __init__(self, spec: AgentSpec, first_step: int, notices: Notices) -> None:
        self.newest: int | None = None  # the step of the newest reading that the agent uses
        self._spec = spec
        self._first_step = first_step
        self._notices = notices
        self._arrived: dict[str, int] = {}  # the step in which each sensor's last reading came
        self._sight: Sight | None = None
        self._patience: dict[str, int] = {}
        self._first_due: dict[str, int] = {}
        self._has_warned = False
        self._limit = RateLimit(_FIRST_WARNINGS, _WARNING_PAUSE)

    def note(self, readings: Readings, infos: Mapping[str, AgentInfo], used: Mapping[str, Route]) -> None:
        for source, taken in readings.newly_come():
            info = infos[source]
            if source not in used and source != self._spec.info.name:
                continue
            # A sample may hold only the inputs that its agent measures.
            if not info.inputs or readings.has_any(source, taken, len(info.C)):
                self._arrived[source] = readings.step
                if self.newest is None or taken > self.newest:
                    self.newest = taken

    def asks_for_safe_input(
        self, step: int, infos: Mapping[str, AgentInfo], used: Mapping[str, Route]
    ) -> bool:
        """For the input of `step`. Without plant.input.blind it never does, and warns in its place."""
        feedback = self._spec.given.get(FEEDBACK)
        if feedback is None:
            return False
        sensors = [name for name in used if len(infos[name].C)]
        if self._sight is None or self._patience.keys() != set(sensors):
            self._sight = Sight(self._spec.model, {name: infos[name].C for name in sensors})
            steps = self._spec.blind or _WARNING_STEPS
            self._patience = {name: steps + infos[name].every - 1 for name in sensors}
            self._first_due = {name: self._first_step + used[name].age for name in sensors}
        # A node that comes back knows nothing of the time before, so it needs readings before it steers.
        may_wait = not (self._first_step and self._spec.blind)
        fresh = frozenset(
            name
            for name, patience in self._patience.items()
            if step - self._arrived.get(name, self._first_due[name] if may_wait else -DOWN) <= patience
        )
        is_blind = not self._sight.can_steer(fresh, feedback)
        if self._spec.blind is None:
            self._warn(step, is_blind, [name for name in sensors if name not in fresh])
        return is_blind and self._spec.blind is not None

    def _warn(self, step: int, is_blind: bool, missing: list[str]) -> None:
        if is_blind and not self._has_warned and self._limit.is_open(step) and self._limit.admit(step):
            self._has_warned = True
            self._notices.add(step, processes.steering_blind(self._spec.info.name, missing))
        elif self._has_warned and not is_blind:
            self._has_warned = False
            self._notices.add(step, processes.seeing_again(self._spec.info.name))
