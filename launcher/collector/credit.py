"""Flow control in lockstep: the plant server runs only so far ahead of what is stored."""

from __future__ import annotations

from hopsight.records.writing.recorder import Recorder
from hopsight.util.reserved_names import PLANT
from hopsight.wire.messages import Credit
from hopsight.wire.transport import Transport

_ENDLESS = 2**52


class CreditWindow:
    """Tells the plant server of `step`, the first that is not stored for every agent."""

    def __init__(self, transport: Transport, recorder: Recorder) -> None:
        self.step = 0
        self._transport = transport
        self._recorder = recorder

    def reached(self, agent: str) -> int:
        """The agent's next step, which lies beyond a scripted outage."""
        step = self._recorder.progress[agent]
        outages = self._recorder.description.agents[agent].outages
        return next((end for crash, end in outages if crash <= step < end), step)

    def advance(self) -> None:
        step = min(_ENDLESS, *map(self.reached, self._recorder.description.agents))
        if step > self.step:
            self.step = step
            self._transport.send(PLANT, Credit(step))
