"""From the options to the user's subclass of `Method`, and from an error to the user's line."""

from __future__ import annotations

import dis
import inspect
import traceback
from types import CodeType

from ...errors import Refused, RunFailed
from ...user_code.class_source import WRITTEN_OUT, codes_in, file_label, functions_of, is_library, origin_in
from ...user_code.running import UserCode
from .method import Method


class DefinedHere(bytes):
    """Stands in `Options.code` for a class of this process, which has no file and is used as it is."""

    kind: type

    @classmethod
    def of(cls, kind: type) -> DefinedHere:
        code = cls()
        code.kind = kind
        return code


class UserClass:
    """A user's subclass of `Method`. A file is run anew for each agent, as it is in each node."""

    def __init__(self, reference: str, code: bytes) -> None:
        self._code = code
        kind = code.kind if isinstance(code, DefinedHere) else _load(reference, code)
        if not (isinstance(kind, type) and issubclass(kind, Method)):
            raise Refused("it is not a subclass of hopsight.Method. Write `class NAME(hopsight.Method):`")
        self.kind: type[Method] = kind
        if kind.step is Method.step:
            raise Refused("it has no step. Give it `def step(self, y, u, inbox):`")

    def mentions(self, attribute: str) -> bool:
        """Whether any function of the class has this name in it."""
        functions = (function for base in self.kind.__mro__ for function in functions_of(base))
        return any(
            attribute in code.co_names for function in functions for code in codes_in(function.__code__)
        )

    def place_of_error(self, error: BaseException, function: str) -> str:
        """The deepest line that is the user's own, and not in a library that it calls."""
        code = self._code_of(function)
        own = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if frame.filename == code.co_filename or not is_library(frame.filename)
        ]
        if not own:
            return self._place(code.co_filename, code.co_firstlineno)
        return self._place(own[-1].filename, own[-1].lineno or 0)

    def place_of_result(self, function: str) -> str:
        """The line of the function's return statement, or of its `def` if it has several."""
        code = self._code_of(function)
        returns = {
            instruction.positions.lineno
            for instruction in dis.get_instructions(code)
            if instruction.opname.startswith("RETURN_") and instruction.positions
        }
        line = returns.pop() if len(returns) == 1 else None
        return self._place(code.co_filename, line or code.co_firstlineno)

    def _code_of(self, function: str) -> CodeType:
        """That of `step` stands in for a function that the user has not written."""
        found = getattr(self.kind, function)
        if found is getattr(Method, function):
            found = self.kind.step
        code: CodeType = getattr(inspect.unwrap(found), "__code__", Method.step.__code__)
        return code

    def _place(self, filename: str, line: int) -> str:
        if filename.endswith(WRITTEN_OUT):
            filename, line = origin_in(self._code.decode(), line) or (filename, line)
        return f"{file_label(filename)}, line {line}"


def _load(reference: str, code: bytes) -> type:
    file = UserCode(reference, code)
    try:
        kind: type = file.load()
    except RunFailed as failure:
        raise Refused(str(failure)) from failure.__cause__
    finally:
        file.unload()
    return kind
