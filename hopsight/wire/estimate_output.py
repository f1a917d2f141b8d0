"""`agents.NAME.output`: each estimate as a message for a plotter or a controller."""

from __future__ import annotations

import json
import math
import struct
import time
from dataclasses import replace

from ..errors import Refused
from ..health.kinds import processes
from ..health.notice import Report
from ..health.rate_limit import RateLimit
from ..models.model import Model
from ..outputs import output_class
from ..outputs.base import OutputSpec
from ..util.arrays import Array
from ..util.scenario_keys import BadKey, secret_names
from ..util.secrets import Secrets, looked_up

_REMIND_SECONDS = 600.0


class EstimateOutput:
    """Sends estimates to one output. It never blocks, and drops with a warning what it cannot send.

    The constructor raises Refused if a variable is not set, or holds what cannot work.
    """

    def __init__(self, spec: OutputSpec, model: Model, report: Report) -> None:
        self._format = spec.options["format"]
        self._model = model
        self._report = report
        self._limit = RateLimit(1, _REMIND_SECONDS)
        kind = output_class(spec.type)
        self._secrets = Secrets(spec.options, secret_names(kind.keys))
        spec = replace(spec, options=looked_up(spec.options, "output"))
        with self._secrets.hiding():
            try:
                kind.validate(spec)
            except (BadKey, Refused) as reason:
                raise Refused(f"output: {reason}") from None
            self._output = kind(spec)

    def send(self, agent: str, step: int, x: Array, std: Array | None, age: int | None = None) -> None:
        problem = self._output.send(self._message(agent, step, x, std, age))
        if problem is None:
            return
        failed = processes.output_failed(agent, *self._secrets.hide([self._output.address, problem]))
        if notice := self._limit.passed(failed, time.monotonic()):
            self._report(notice)

    def close(self) -> None:
        self._output.close()

    def _message(self, agent: str, step: int, x: Array, std: Array | None, age: int | None) -> bytes:
        if self._format == "float64":
            return struct.pack("<d", step) + x.astype("<f8").tobytes()
        content = {
            "agent": agent,
            "step": step,
            "time": step * self._model.period,
            "x": self._by_state(x),
            "std": None if std is None else self._by_state(std),
            "age": age,
        }
        return json.dumps(content, separators=(",", ":")).encode()

    def _by_state(self, values: Array) -> dict[str, float | None]:
        """JSON has no NaN."""
        numbers = [value if math.isfinite(value) else None for value in values.tolist()]
        return dict(zip(self._model.states, numbers, strict=True))
