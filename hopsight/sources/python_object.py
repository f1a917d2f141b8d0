"""The user's own class as the plant. Only `step` is required. For `listen`, see pushed/listener.py.

class Rig:
    def __init__(self, **parameters): ...
    def start(self): ...        # the cluster is ready
    def truth(self): ...        # x(k), asked for before step. It may also be an attribute
    def step(self, u): ...      # returns y(k) and applies u(k). None is a gap; StopIteration ends the run
    def close(self, safe): ...  # without the argument, the safe input goes to one last step
"""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import Refused, RunFailed
from ..health.kinds import devices
from ..user_code.running import UserCode
from ..util.arrays import Array
from ..util.number_text import counted
from ..util.scenario_keys import AttachedClass, ScenarioKey
from .base import MISSING, Channel, Sample, Source, SourceSpec
from .notes import Notes
from .samples import blank_unusable

_NOTICEABLE_SECONDS = 0.05  # a busy machine alone holds a process up for less


class PythonObject(Source):
    """A source that calls an object of the user's class for each step."""

    keys = (
        ScenarioKey("object", AttachedClass, "FILE.py:CLASS", required=True),
        ScenarioKey("parameters", dict[str, Any], "Arguments of the class"),
        MISSING,
    )

    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        self._code = code_of(spec, channel.hide)
        self._notes = Notes(channel.report)
        self._steps = 0
        self._backlog = 0.0  # the seconds by which the calls of step have made the next one late
        self._failed = False
        self._closed = False
        try:
            self._rig = make_rig(self._code, self._code.load(), spec.options.get("parameters", {}))
            self._takes_input = self._check_step()
        except BaseException:
            self._code.unload()
            raise

    @classmethod
    def validate(cls, spec: SourceSpec, outputs: int, inputs: int, states: int) -> None:
        code_of(spec).check()

    @classmethod
    def type_for(cls, spec: SourceSpec) -> str:
        methods = code_of(spec).methods()
        return "python-listen" if "listen" in methods and "step" not in methods else spec.type

    @classmethod
    def gives_truth(cls, spec: SourceSpec) -> bool:
        return True

    def describe(self) -> str:
        return f"{self._code.path.name}:{self._code.name}"

    def start(self) -> None:
        with self._code.blamed("at the start"):
            if callable(start := getattr(self._rig, "start", None)):
                start()

    def step(self, u: Array) -> Sample | None:
        self._failed = True
        since = time.monotonic()
        with self._code.blamed(f"at step {self._steps:,}"):
            try:
                truth = getattr(self._rig, "truth", None)
                truth = truth() if callable(truth) else truth
                # A copy, since step may change the state in place.
                state = None if truth is None else self._column(truth, self.channel.states, "truth", "state")
                given = self._rig.step(u[:, 0].copy()) if self._takes_input else self._rig.step()
            except StopIteration:
                self._failed = False
                return None
        if self.channel.realtime:
            self._watch_time(time.monotonic() - since)
        readings = self._column(given, self.channel.outputs, "step", "reading")
        if fault := blank_unusable(readings[:, 0], self.missing):
            self.garbled += 1
            self._notes.limited(devices.garbled(self.describe(), fault.cause), topic=fault.kind)
            self._notes.flush()
        self._steps += 1
        self._failed = False
        return Sample(readings, state)

    def close(self, safe: Array) -> None:
        if self._closed:
            return
        self._closed = True
        try:
            with self._code.blamed("at the end"):
                self._let_go(safe[:, 0].copy())
        except RunFailed as failure:
            if not self._failed:
                raise
            self.channel.report(devices.close_failed(str(failure)))  # it must not hide the first failure
        finally:
            self._code.unload()

    def _let_go(self, safe: Array) -> None:
        close = getattr(self._rig, "close", None)
        if callable(close) and accepts(close, safe):
            close(safe)
            return
        try:
            if self.channel.inputs:
                self._rig.step(safe)
        except StopIteration:
            pass
        finally:
            if callable(close):
                close()

    def _watch_time(self, seconds: float) -> None:
        """A step that waits for its device takes its reading after its time, and makes the next ones late."""
        late = self._backlog + seconds
        self._backlog = max(late - self.channel.period, 0.0)
        if late > max(self.channel.period, _NOTICEABLE_SECONDS):
            self._notes.limited(devices.step_blocks(self.describe(), seconds, late / self.channel.period))
            self._notes.flush()

    def _check_step(self) -> bool:
        """Says whether `step` takes the input."""
        step = getattr(self._rig, "step", None)
        if callable(step) and accepts(step, None):
            return True
        if callable(step) and accepts(step) and not self.channel.inputs:
            return False
        if step is None and callable(getattr(self._rig, "listen", None)):
            raise Refused(
                f"{self.describe()} has listen, but that does not show in its own files, which are read "
                "without being run. Write `def listen(self, emit):` in the class, and have it call that one."
            )
        raise Refused(
            f"{self.describe()} needs a method step(self, u) that returns the readings, "
            "or listen(self, emit). Add one."
        )

    def _column(self, given: Any, size: int, method: str, noun: str) -> Array:
        if given is None:
            return np.full((size, 1), np.nan)
        try:
            column = _flat(given)[:, None]
            if len(column) == size:
                return column
            found = counted(len(column), "number")
        except (TypeError, ValueError, OverflowError):
            found = f"{given!r:.80}"
        raise RunFailed(
            f"{self.describe()}.{method} gave {found} at step {self._steps:,}, and the scenario has "
            f"{counted(size, noun)}. Give one number for each, in the scenario's order, with None for a gap."
        )


def code_of(spec: SourceSpec, hide: Callable[[str], str] = str) -> UserCode:
    return UserCode(spec.options["object"], spec.attachment or b"", hide)


def make_rig(code: UserCode, maker: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    """`maker` is what the code has loaded."""
    try:
        inspect.signature(maker).bind(**parameters)
    except TypeError as error:
        raise Refused(
            f"Cannot make {code.path.name}:{code.name} from the source's parameters: {error}. "
            f"It takes {inspect.signature(maker)}."
        ) from None
    except ValueError:  # compiled code need not have a signature
        pass
    with code.blamed("while it was made"):
        return maker(**parameters)


def _flat(given: Any) -> Array:
    """A list may hold one number or one array per agent."""
    if isinstance(given, list | tuple):
        return np.concatenate([np.zeros(0), *map(_flat, given)])
    if np.iscomplexobj(given):
        raise TypeError
    return np.ma.filled(np.ma.array(given, float), np.nan).flatten()  # a masked value is a gap


def accepts(function: Callable[..., Any], *arguments: Any) -> bool:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    except ValueError:  # compiled code need not have a signature
        pass
    return True
