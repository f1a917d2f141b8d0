"""The text of a user's f or h, as it travels in a config, and the function that it defines.

An agent tells its neighbours only the `identity` of its h. They look that up among the functions of their own
config, so no code that came over the wire is ever run.
"""

from __future__ import annotations

import dis
import hashlib
import inspect
import os
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

from ..errors import Refused, RunFailed
from ..util.serialization import Key, keyed
from .class_source import WRITTEN_OUT, file_label, is_library, origin_in, source_of_function
from .running import UserCode

_GIVEN: dict[str, FunctionCode] = {}  # to this process, by its scenario or its config


@keyed
@dataclass(eq=False)
class FunctionCode:
    """The file that `reference` names as FILE.py:NAME, and the scenario's plant.parameters as stored."""

    identity: Annotated[str, Key("identity")]
    reference: Annotated[str, Key("reference")]
    content: Annotated[bytes, Key("content")]
    parameters: Annotated[dict[str, Any], Key("parameters")]

    since = 3
    live = None  # a function of this process, which is used as it is
    unwritable = ""  # why that one has no text

    def __post_init__(self) -> None:
        _GIVEN[self.identity] = self

    @classmethod
    def of_file(cls, reference: str, content: bytes, parameters: dict[str, Any]) -> FunctionCode:
        return cls(_digest(reference.rpartition(":")[2], content, parameters), reference, content, parameters)

    @classmethod
    def of_function(cls, function: Callable[..., Any], parameters: dict[str, Any]) -> FunctionCode:
        name, content, unwritable = _written(function)
        identity = _digest(name, content or os.urandom(8), parameters)
        code = cls(identity, f"{WRITTEN_OUT}:{name}", content, parameters)
        vars(code).update(live=function, unwritable=unwritable)
        return code

    @property
    def name(self) -> str:
        return self.reference.rpartition(":")[2]

    def write_out(self) -> None:
        """Before its text is sent or stored: the variables that a live function uses may have changed."""
        if self.live is not None:
            _, self.content, self.unwritable = _written(self.live)

    @cached_property
    def function(self) -> Callable[..., Any]:
        """Runs the file. Raises RunFailed if that fails."""
        if self.live is not None:
            return self.live
        file = UserCode(self.reference, self.content)
        try:
            function: Callable[..., Any] = file.load()
        except Refused:
            raise RunFailed(f"'{self.name}' in {file.path} is not a function. Correct the name.") from None
        finally:
            file.unload()
        return function

    def place_of_error(self, error: BaseException) -> str:
        """The deepest line that is the user's own, and not in a library that it calls."""
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not is_library(frame.filename)]
        return self._place(own[-1].filename, own[-1].lineno or 0) if own else self._line_of(returning=False)

    def place_of_result(self) -> str:
        """The line of its return statement, or of its `def` if it has several."""
        return self._line_of(returning=True)

    def _line_of(self, returning: bool) -> str:
        function = inspect.unwrap(self.function)
        code = getattr(getattr(function, "func", function), "__code__", None)
        if code is None:
            return self.reference.rpartition(":")[0]
        returns = {
            instruction.positions.lineno
            for instruction in dis.get_instructions(code)
            if instruction.opname.startswith("RETURN_") and instruction.positions
        }
        line = returns.pop() if returning and len(returns) == 1 else None
        return self._place(code.co_filename, line or code.co_firstlineno)

    def _place(self, filename: str, line: int) -> str:
        if filename.endswith(WRITTEN_OUT):
            filename, line = origin_in(self.content.decode(), line) or (filename, line)
        return f"{file_label(filename)}, line {line}"


def given_code(identity: str) -> FunctionCode | None:
    return _GIVEN.get(identity)


def _written(function: Callable[..., Any]) -> tuple[str, bytes, str]:
    """Its name, and its text or the reason why it has none."""
    name = getattr(getattr(function, "func", function), "__name__", "")
    if not name.isidentifier():
        name = "function"
    elif not inspect.isfunction(function):
        name += "_call"  # a partial or a method, whose text also defines the name itself
    try:
        return name, source_of_function(function, name).encode(), ""
    except Refused as reason:
        return name, b"", str(reason)


def _digest(name: str, content: bytes, parameters: dict[str, Any]) -> str:
    return hashlib.sha256(f"{name} {parameters} ".encode() + content).hexdigest()[:24]
