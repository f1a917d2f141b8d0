"""An FMI 2 or 3 co-simulation unit as the plant."""

from __future__ import annotations

import io
import math
import os
import tempfile
import zipfile
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Refused, RunFailed
from ..health.kinds import devices
from ..util.arrays import Array
from ..util.scenario_keys import AttachedFile, ScenarioKey
from .base import MISSING, Channel, Sample, Source, SourceSpec
from .fmu_variables import Variables, as_held, bounds, size
from .notes import Notes
from .samples import blank_unusable

# Statuses, which are the same in both versions.
_WARNING = 1
_DISCARD = 2
_FATAL = 4
_TERMINATED = 3  # a kind of status in FMI 2

# FMPy passes the messages of all units in a process to one function, so they share this.
_logged: deque[str] = deque(maxlen=5)


def _log(*arguments: Any) -> None:
    status, _, message = arguments[-3:]
    if status >= _WARNING and message:
        _logged.append(message.decode(errors="replace").strip())


class Fmu(Source):
    """A source that steps a co-simulation unit: it reads y(k) and x(k), sets u(k), and moves on a period.

    The standard allows no reading between setting an input and the next step. So what is read still holds
    D u(k−1), which is exchanged for D u(k). Only u(0) is set before, while the unit is initialised.
    """

    keys = (
        ScenarioKey("file", AttachedFile, "The unit", required=True),
        ScenarioKey("outputs", list[str], "The variables that are read, in the agents' order", required=True),
        ScenarioKey("inputs", list[str], "The variables that take the input"),
        ScenarioKey("states", list[str], "The variables that are the true state"),
        ScenarioKey("parameters", dict[str, Any], "Start values"),
        MISSING,
    )
    lost_on_restart = "the FMU would lose its state"
    needs_feedthrough = True

    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        self._variables = Variables(spec, channel.outputs, channel.inputs, channel.states)
        self._version_2 = self._variables.model.fmiVersion.startswith("2")
        self._notes = Notes(channel.report)
        self._feedthrough = spec.arrays.get("D")
        self._applied: Array | None = None  # None until the unit has its first input
        self._steps = 0
        self._ended = False
        self._failure: int | None = None
        self._unit: Any = None
        self._folder = tempfile.TemporaryDirectory(prefix="hopsight-fmu-", ignore_cleanup_errors=True)
        try:
            self._load()
            self._initialise()
            self._check_step_size()
        except BaseException:
            self._free()
            raise

    @classmethod
    def validate(cls, spec: SourceSpec, outputs: int, inputs: int, states: int) -> None:
        Variables(spec, outputs, inputs, states)

    @classmethod
    def gives_truth(cls, spec: SourceSpec) -> bool:
        return "states" in spec.options

    def describe(self) -> str:
        return self._variables.name

    def step(self, u: Array) -> Sample | None:
        if self._ended:
            return None
        if self._applied is None:
            with self._blamed("while it was initialised"):
                self._applied = self._apply(u)
                self._unit.exitInitializationMode()
        with self._blamed(f"at step {self._steps:,}"):
            readings = self._get(self._variables.outputs)
            truth = self._get(self._variables.states) if self._variables.states else None
            applied = self._apply(u)
            self._ended = self._advance()
        self._steps += 1
        if fault := blank_unusable(readings[:, 0], self.missing):
            self.garbled += 1
            self._notes.limited(devices.garbled(self.describe(), fault.cause), topic=fault.kind)
        if self._feedthrough is not None:
            readings += self._feedthrough @ (applied - self._applied)
        self._applied = applied
        while _logged:
            self._notes.limited(devices.rig_says(self.describe(), _logged.popleft()), burst=3)
        self._notes.flush()
        return Sample(readings, truth, applied)

    def close(self, safe: Array) -> None:
        try:
            if self._applied is not None and self._unit is not None and self._failure is None:
                with self._blamed("at the end"):
                    if self.channel.inputs and not self._ended:
                        self._apply(safe)
                    self._unit.terminate()
        finally:
            self._free()

    def _load(self) -> None:
        import fmpy
        from fmpy.simulation import instantiate_fmu

        folder = self._folder.name
        here = os.getcwd()
        _logged.clear()
        try:
            zipfile.ZipFile(io.BytesIO(self.spec.attachment or b"")).extractall(folder)
            model = self._variables.model
            self._unit = instantiate_fmu(folder, model, "CoSimulation", debug_logging=True, logger=_log)
        except Exception as error:
            built = sorted(path.name for path in Path(folder).glob("binaries/*"))
            needed = fmpy.platform if self._version_2 else fmpy.platform_tuple
            if built and needed in built:
                raise Refused(f"Cannot load {self.describe()}: {_cause(error)}") from None
            raise Refused(
                f"{self.describe()} has no binary for this machine ({needed}), only for: "
                f"{', '.join(built) or 'none'}. Export it for {needed}, or run it on a host that fits."
            ) from None
        finally:
            os.chdir(here)  # FMPy stays in the unit's folder if loading fails

    def _initialise(self) -> None:
        with self._blamed("while it was initialised"):
            if self._version_2:
                self._unit.setupExperiment(startTime=0.0)
            for variable, values in self._variables.parameters:
                self._set(variable, values)
            self._unit.enterInitializationMode()

    def _check_step_size(self) -> None:
        fixed = float(getattr(self._variables.model.coSimulation, "fixedInternalStepSize", None) or 0)
        period = self.channel.period
        if fixed > 0 and not math.isclose(period / fixed, round(period / fixed), rel_tol=1e-6):
            self.channel.report(devices.fixed_step(self.describe(), fixed, period))

    def _advance(self) -> bool:
        """Says whether the unit has ended the simulation."""
        period = self.channel.period
        if not self._version_2:
            return bool(self._unit.doStep(self._steps * period, period)[1])
        try:
            self._unit.doStep(self._steps * period, period)
        except Exception as error:
            if getattr(error, "status", None) == _DISCARD and self._unit.getBooleanStatus(_TERMINATED):
                return True
            raise
        return False

    def _apply(self, u: Array) -> Array:
        """Gives the input as the unit got it, in the types of its variables."""
        applied: list[float] = []
        for variable in self._variables.inputs:
            asked = u[len(applied) : len(applied) + size(variable), 0]
            low, high = bounds(variable)
            if not all(low - 0.5 <= value <= high + 0.5 for value in asked):
                worst = max(asked, key=lambda value: max(low - value, value - high))
                notice = devices.input_out_of_range(
                    self.describe(), worst, variable.name, variable.type, low, high
                )
                self._notes.limited(notice, topic=variable.name)
            applied += self._set(variable, asked.tolist())
        return np.array(applied, float)[:, None]

    def _set(self, variable: Any, values: list[Any]) -> list[Any]:
        values = [as_held(variable, value) for value in values]
        getattr(self._unit, f"set{self._type(variable)}")([variable.valueReference], values)
        return values

    def _get(self, variables: list[Any]) -> Array:
        values = []
        for variable in variables:
            count = () if self._version_2 else (size(variable),)
            values += getattr(self._unit, f"get{self._type(variable)}")([variable.valueReference], *count)
        return np.array(values, float)[:, None]

    def _type(self, variable: Any) -> str:
        if variable.type == "Enumeration":
            return "Integer" if self._version_2 else "Int64"
        return str(variable.type)

    @contextmanager
    def _blamed(self, when: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._failure = getattr(error, "status", 0)
            raise RunFailed(f"{self.describe()} failed {when}: {_cause(error)}") from None

    def _free(self) -> None:
        unit = self._unit
        self._unit = None
        # After a fatal error the standard allows no call at all.
        if unit is not None and self._failure != _FATAL:
            with suppress(Exception):
                unit.freeInstance()
        self._folder.cleanup()


def _cause(error: Exception) -> str:
    said = f" It said: {' '.join(_logged)}" if _logged else ""
    _logged.clear()
    return f"{error}{said}"
