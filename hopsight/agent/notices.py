"""What an agent has to tell its user, each thing once."""

from __future__ import annotations

from collections.abc import Iterable

from ..errors import listing
from ..maths.subspaces import involved, observable
from ..models.readings import Readings
from ..network.view import DOWN, AgentSpec, View
from ..util.notices import Notice

_QUIET_STEPS = 20
_LINK_NOTICES = 20  # may come in a burst; after that, one in every _LINK_NOTICE_SECONDS
_LINK_NOTICE_SECONDS = 10.0


class Notices:
    """An agent's notices. Its driver empties `pending`, and `quiet` holds the sources that give nothing."""

    def __init__(self, spec: AgentSpec) -> None:
        self.pending: list[Notice] = []
        self.quiet: set[str] = set()
        self._spec = spec
        self._first_step = 0
        self._link_allowance = float(_LINK_NOTICES)
        self._last_link_change = 0
        self._muted = False
        self._unused = 0

    def begin(self, step: int) -> None:
        self._first_step = step

    def warn(self, step: int, text: str) -> None:
        self.pending.append(Notice(step, "warning", text))

    def tell(self, step: int, text: str) -> None:
        self.pending.append(Notice(step, "info", text))

    def take_from(self, notices: list[Notice]) -> None:
        self.pending += notices
        notices.clear()

    def rejoined(self, step: int, alone: bool) -> None:
        origin = (
            "observer.x0, as no neighbour's estimate could be used" if alone else "a neighbour's estimate"
        )
        self.tell(step, f"rejoined, starting from {origin}")

    def own_reading_unused(self, step: int, age: int, takes_late: bool) -> None:
        """Warns of the first, the hundredth, the ten thousandth and so on."""
        self._unused += 1
        if str(self._unused).replace("00", "") != "1":
            return
        reason = "beyond observer.window" if takes_late else "and this method uses no late readings"
        remedy = "Raise that key" if takes_late else "Raise the source's timeout"
        self.warn(
            step, f"its own reading came {age} steps late, {reason} ({self._unused:,} so far). {remedy}"
        )

    def check_sensors(self, step: int, readings: Readings, view: View, sources: Iterable[str]) -> None:
        for source in sources:
            if source == self._spec.info.name and not self._spec.info.sensor.p:
                continue
            every = view.infos[source].every
            since = max(readings.last_seen.get(source, -every) + every, self._first_step)
            # A slow sensor is quiet once it has missed three of its turns.
            quiet = step - since > readings.depth + max(_QUIET_STEPS, 2 * every)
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
        if not self._may_tell_of_links(step):
            return
        name = after.name
        for sender in self._spec.info.hears:
            delay = after.delays.get((sender, name), 0)
            if delay != before.delays.get((sender, name), 0):
                state = {0: "is back", DOWN: "has gone silent"}.get(delay, f"is {delay} steps late")
                self.tell(step, f"the link from {sender} {state}")
        lost = [source for source in before.sources if source not in after.sources]
        if lost:
            self._cut_off(step, lost, after)

    def _may_tell_of_links(self, step: int) -> bool:
        """Links that flap would flood the log."""
        seconds = (step - self._last_link_change) * self._spec.model.period
        self._last_link_change = step
        self._link_allowance = min(self._link_allowance + seconds / _LINK_NOTICE_SECONDS, _LINK_NOTICES)
        if self._link_allowance >= 1:
            self._link_allowance -= 1
            return True
        if not self._muted:
            self.tell(
                step, f"links keep changing, so only one change in {_LINK_NOTICE_SECONDS:g} s is logged"
            )
        self._muted = True
        return False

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
