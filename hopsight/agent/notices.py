"""What an agent has to tell its user, each thing once."""

from __future__ import annotations

from collections.abc import Iterable

from ..errors import listing
from ..maths.subspaces import involved, observable
from ..models.readings import Readings
from ..network.view import DOWN, AgentSpec, View
from ..util.notices import Notice

_QUIET_STEPS = 20


class Notices:
    """The driver of the agent empties `pending`."""

    def __init__(self, spec: AgentSpec) -> None:
        self.pending: list[Notice] = []
        self._spec = spec
        self.quiet: set[str] = set()
        self._first_step = 0

    def begin(self, step: int) -> None:
        self._first_step = step

    def warn(self, step: int, text: str) -> None:
        self.pending.append(Notice(step, "warning", text))

    def tell(self, step: int, text: str) -> None:
        self.pending.append(Notice(step, "info", text))

    def rejoined(self, step: int, alone: bool) -> None:
        origin = (
            "observer.x0, as no neighbour's estimate could be used" if alone else "a neighbour's estimate"
        )
        self.tell(step, f"rejoined, starting from {origin}")

    def check_sensors(self, step: int, readings: Readings, sources: Iterable[str]) -> None:
        for source in sources:
            if source == self._spec.info.name and not self._spec.info.sensor.p:
                continue
            since = readings.last_seen.get(source, self._first_step - 1) + 1
            quiet = step - since > readings.depth + _QUIET_STEPS
            if quiet and source not in self.quiet:
                self.quiet.add(source)
                if source == self._spec.info.name:
                    self.warn(
                        step, f"the sensor of {source} has been quiet since step {since}; going on without it"
                    )
                else:
                    self.tell(step, f"no usable reading of {source} since step {since}; going on without it")
            elif not quiet and source in self.quiet:
                self.quiet.discard(source)
                self.tell(step, f"readings of {source} are back")

    def network_changed(self, step: int, before: View, after: View) -> None:
        name = after.name
        for sender in self._spec.info.hears:
            delay = after.delays.get((sender, name), 0)
            if delay != before.delays.get((sender, name), 0):
                state = {0: "is back", DOWN: "has gone silent"}.get(delay, f"is {delay} steps late")
                self.tell(step, f"the link from {sender} {state}")
        lost = [source for source in before.sources if source not in after.sources]
        if lost:
            self._cut_off(step, lost, after)

    def _cut_off(self, step: int, lost: list[str], view: View) -> None:
        model = self._spec.model
        left = observable(model.A, view.outputs(list(view.sources)))
        hidden = involved(observable(model.A, view.outputs(lost), left))
        if hidden:
            states = listing(model.states[state] for state in hidden)
            self.warn(
                step, f"cut off from {listing(lost)}: can no longer see {states}, and only predicts there"
            )
        else:
            self.tell(step, f"cut off from {listing(lost)}; the other sensors still see the same states")
