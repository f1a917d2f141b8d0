"""The keys `f`, `h` and `parameters`: users' functions, from a file or from this process."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import RunFailed
from ...models.model import Model
from ...user_code.class_source import WRITTEN_OUT
from ...user_code.functions import FunctionCode, given_code
from ...user_code.parameters import to_stored
from ..document import Key
from ..matrices import Matrices
from ..method_choice import read_user_file
from .outputs import NamedOutputs

_MATRIX = re.compile(r"\s*\[.*\]\s*|.+\.(npy|npz|mat|csv|tsv|txt|xlsx|mtx)(:.+)?", re.IGNORECASE | re.DOTALL)


class FunctionReader:
    """Reads the functions of one scenario. `by_key` has each that was read."""

    def __init__(self, matrices: Matrices) -> None:
        self._matrices = matrices
        self._document = matrices.document
        self._known: dict[tuple[Any, str], FunctionCode] = {}
        self.by_key: dict[Key, FunctionCode] = {}

    def code(self, key: Key, given: Any, parameters: dict[str, Any]) -> FunctionCode:
        """Agents with the same function share its code, so that a file is run once for it."""
        is_text = isinstance(given, str | PathLike)
        alike = (str(given) if is_text else id(given), str(parameters))
        if alike not in self._known:
            if is_text:
                self._known[alike] = self._of_file(key, str(given), parameters)
            elif callable(given):
                self._known[alike] = FunctionCode.of_function(given, parameters)
            else:
                problem = f"expected FILE.py:NAME or a function, but got {given!r:.60}."
                raise self._document.refusal(key, problem)
        self.by_key[key] = self._known[alike]
        return self.by_key[key]

    def used_by(self, model: Model, sensors: Iterable[NamedOutputs]) -> tuple[FunctionCode, ...]:
        used = {model.f, *(sensor.form.h for sensor in sensors if sensor.form)}
        return tuple({code.identity: code for code in self.by_key.values() if code.identity in used}.values())

    def parameters(self, key: Key, given: Mapping[str, Any] | None) -> dict[str, Any]:
        """As they are stored. A list of numbers is an array, and so is the name of a matrix's file."""
        values = {name: self._parameter((*key, name), value) for name, value in (given or {}).items()}
        with self._document.refusing_at(key):
            stored: dict[str, Any] = to_stored(values)
        return stored

    @contextmanager
    def rehearsing(self, key: Key, inputs: int) -> Iterator[None]:
        """Inside, a function that fails is refused."""
        try:
            yield
        except RunFailed as failure:
            hint = ""
            if not inputs and isinstance(failure.__cause__, IndexError | ValueError):
                hint = " If the plant has inputs, name them in plant.inputs."
            raise self._document.refusal(key, f"{failure}{hint}") from failure.__cause__

    def _parameter(self, key: Key, value: Any) -> Any:
        if isinstance(value, PathLike) or (isinstance(value, str) and _MATRIX.fullmatch(value)):
            return self._matrices.numbers(key, value, gaps=True)
        if isinstance(value, list | tuple) and _has_only_numbers(value):
            with suppress(ValueError):  # rows of unequal length stay lists
                value = np.array(to_stored(value))
        if isinstance(value, np.ndarray) and value.dtype == float and value.ndim <= 2:
            self._matrices.read[key] = value
        return value

    def _of_file(self, key: Key, reference: str, parameters: dict[str, Any]) -> FunctionCode:
        file = reference.rpartition(":")[0]
        if not file:
            raise self._document.refusal(key, f"write it as FILE.py:NAME, such as model.py:{key[-1]}.")
        if file.startswith(WRITTEN_OUT):
            return self._of_this_process(key, file.removeprefix(WRITTEN_OUT), parameters)
        with self._document.refusing_at(key):
            whole, content = read_user_file(reference, [self._document.folder_for(key, reference)])
        return FunctionCode.of_file(whole, content, parameters)

    def _of_this_process(self, key: Key, identity: str, parameters: dict[str, Any]) -> FunctionCode:
        code = given_code(identity)
        if code is None or code.live is None:
            raise self._document.refusal(
                key,
                "this function was given from Python, and its text could not be kept. Put it in a file, and "
                "give that here as FILE.py:NAME.",
            )
        return FunctionCode.of_function(code.live, parameters)


def kept_files(
    functions: Mapping[Key, FunctionCode], prefix: str, only_live: bool = False
) -> tuple[dict[Key, str], dict[str, bytes]]:
    """What each key says in a saved scenario, and the files that it names, which begin with `prefix`."""
    references = {}
    names: dict[bytes, str] = {}
    for code in dict.fromkeys(functions.values()):
        code.write_out()
    for key, code in functions.items():
        if code.unwritable:
            references[key] = f"{WRITTEN_OUT}{code.identity}:{code.name}"
        elif only_live and code.live is None:
            references[key] = code.reference
        else:
            stem = code.name if code.live else Path(code.reference.rpartition(":")[0]).stem
            name = prefix + re.sub(r"[^\w-]", "_", stem)[:48]
            while f"{name}.py".casefold() in map(str.casefold, names.values()):
                name += "_"
            references[key] = f"{names.setdefault(code.content, f'{name}.py')}:{code.name}"
    return references, {name: content for content, name in names.items()}


def _has_only_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_has_only_numbers, value))
    return isinstance(value, Real | np.ndarray)
