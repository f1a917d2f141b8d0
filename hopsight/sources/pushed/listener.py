"""The user's own class, which hands over values when it has them. Only `listen` is required.

class Sensor:
    def __init__(self, **parameters): ...
    def listen(self, emit): ...  # in a thread of its own. It may block, return, or be a coroutine
    def apply(self, u): ...      # in the plant's source, for each input and at last for the safe one
    def close(self): ...
"""

from __future__ import annotations

import inspect
import threading
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ...errors import Refused, RunFailed
from ...health.kinds import devices
from ...util.arrays import Array
from ...util.number_text import counted
from ..base import Channel, SourceSpec
from ..push_plan import SKIPPED
from ..python_object import PythonObject, accepts, code_of, make_rig
from .source import Pushed
from .titles import TIME, PushedTitles
from .values import Unusable, number_of, seconds_of

_THREAD = "hopsight listen"
_PAUSE_SECONDS = 1.0  # before an object that has failed is made anew


class Listener(Pushed):
    """A source that passes `emit` to an object of the user's class."""

    keys = PythonObject.keys

    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        self._code = code_of(spec, channel.hide)
        self._titles = PushedTitles(self._plan)
        self._thread: threading.Thread | None = None
        self._failure: RunFailed | None = None
        try:
            self._maker = self._code.load()
            self._rig: Any = self._make()  # None while it is made anew, and at the end
        except BaseException:
            self._code.unload()
            raise
        if not callable(getattr(self._rig, "apply", None)):
            self._warn_if_steered("Give the class a method apply(self, u)")

    @classmethod
    def validate(cls, spec: SourceSpec, outputs: int, inputs: int, states: int) -> None:
        code_of(spec).check()

    @classmethod
    def gives_truth(cls, spec: SourceSpec) -> bool:
        return True

    def describe(self) -> str:
        return f"{self._code.path.name}:{self._code.name}"

    def start(self) -> None:
        super().start()
        if self._thread is None:
            self._listen_to(self._rig)

    def _attend(self) -> None:
        super()._attend()
        if self._failure is not None:
            raise self._failure

    def _apply(self, u: Array) -> bool:
        rig = self._rig
        if not callable(apply := getattr(rig, "apply", None)):
            return rig is not None
        try:
            with self._code.blamed("in apply"):
                apply(u[:, 0].copy())
        except RunFailed as failure:
            self._fail(rig, failure)
            return False
        return True

    def _release(self, safe: Array) -> None:
        with self._lock:
            rig, self._rig = self._rig, None
        try:
            if rig is not None:
                self._let_go(rig, safe)
            elif self.channel.inputs:
                self._notes.say(devices.safe_input_not_sent(self.describe()))
        except RunFailed as failure:
            if self._failure is None:
                raise
            self._notes.say(devices.close_failed(str(failure)))  # it must not hide the first failure
        finally:
            if self._thread is not None:
                self._thread.join(0.2)
            self._code.unload()

    def _let_go(self, rig: Any, safe: Array) -> None:
        with self._code.blamed("at the end"):
            try:
                if self.channel.inputs and callable(apply := getattr(rig, "apply", None)):
                    apply(safe[:, 0].copy())
            finally:
                if callable(close := getattr(rig, "close", None)):
                    close(*([] if accepts(close) else [safe[:, 0].copy()]))

    def _make(self) -> Any:
        rig = make_rig(self._code, self._maker, self.spec.options.get("parameters", {}))
        listen = getattr(rig, "listen", None)
        if not callable(listen) or not accepts(listen, None):
            raise Refused(f"{self.describe()} needs a method listen(self, emit), or step(self, u). Add one.")
        return rig

    def _listen_to(self, rig: Any) -> None:
        self._thread = threading.Thread(target=self._listen, args=(rig,), name=_THREAD, daemon=True)
        self._thread.start()

    def _listen(self, rig: Any) -> None:
        try:
            with self._code.blamed("in listen"):
                started = rig.listen(partial(self._emit, rig))
                if inspect.iscoroutine(started):
                    import asyncio

                    asyncio.run(started)
        except RunFailed as failure:
            self._fail(rig, failure)

    def _fail(self, rig: Any, failure: RunFailed) -> None:
        with self._lock:
            if rig is not self._rig:
                return  # it has been closed, which often breaks a wait
            if not self._plan.unattended:
                self._failure = self._failure or failure
                return
            self._rig = None
        threading.Thread(target=self._make_anew, args=(rig, failure), name=_THREAD, daemon=True).start()

    def _make_anew(self, old: Any, failure: Exception) -> None:
        self._say_failed(failure)
        self._discard(old)
        while not self._closed.wait(_PAUSE_SECONDS):
            try:
                rig = self._make()
            except (Refused, RunFailed) as problem:
                self._say_failed(problem)
                continue
            with self._lock:
                if not self._closed.is_set():
                    self._rig = rig
                    self._listen_to(rig)
                    return
            self._discard(rig)

    def _discard(self, rig: Any) -> None:
        try:
            self._let_go(rig, np.array(self._plan.safe)[:, None])
        except RunFailed as problem:
            self._say_once(devices.close_failed(str(problem)))

    def _say_failed(self, failure: Exception) -> None:
        with self._lock:
            self._notes.limited(devices.made_anew(str(failure)), burst=3)

    def _emit(self, rig: Any, /, values: Any, time: Any = None) -> None:
        """It raises nothing for a bad value, since a vendor's callback would swallow that."""
        if rig is not self._rig:
            if threading.current_thread().name == _THREAD:
                raise SystemExit  # ends a loop that would go on for ever
            return
        if isinstance(values, Mapping):
            given = self._by_title(values)
            time = values.get(TIME) if time is None and self._titles.is_time(TIME) else time
        else:
            given = self._in_order(values)
        numbers = []
        for column, value in given:
            try:
                numbers.append((column, number_of(value, column in self._plan.switches)))
            except Unusable as fault:
                name = self._plan.names[column]
                self._reject(self.describe(), f"{self._quoted(value)} as {name}, which is {fault}", name)
        if not numbers:
            return
        try:
            taken = None if time is None else seconds_of(time)
        except Unusable as fault:
            self._reject(self.describe(), f"the time {self._quoted(time)}, which is {fault}", TIME)
            return
        self._push(f"{self._plan.names[numbers[0][0]]} of {self.describe()}", numbers, taken)

    def _by_title(self, values: Mapping[Any, Any]) -> list[tuple[int, Any]]:
        given = []
        for title, value in values.items():
            column = self._titles.column(title := str(title))
            if column is None and not self._titles.is_time(title):
                cause = f"{self._quoted(title)}, which is not the title of one reading. "
                self._reject(self.describe(), cause + self._titles.advice(title), "title")
            elif column not in (None, SKIPPED):
                given.append((column, value))
        return given

    def _in_order(self, values: Any) -> list[tuple[int, Any]]:
        listed = [] if values is None else _flat(values)
        if listed and len(listed) != self.channel.outputs:
            wanted = counted(self.channel.outputs, "reading")
            cause = (
                f"{counted(len(listed), 'value')} for {wanted}. Give all of them, or a dict by their titles"
            )
            self._reject(self.describe(), cause, "size")
            return []
        return list(enumerate(listed))

    def _quoted(self, value: Any) -> str:
        return f"{self.channel.hide(repr(value)):.60}"


def _flat(values: Any) -> list[Any]:
    """A sequence may hold one number or one array for each agent."""
    if isinstance(values, np.ndarray):
        return list(np.ma.ravel(values))
    if isinstance(values, str | bytes) or not hasattr(values, "__len__"):
        return [values]
    return [value for part in values for value in _flat(part)]
