"""What `observer.method` may be: a name from the table, FILE.py:CLASS, or a subclass of `Method`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import Refused, suggest
from ..observers import METHODS
from ..observers.user.loading import DefinedHere
from ..observers.user.method import Method
from ..user_code.class_source import WRITTEN_OUT, source_of
from ..user_code.own_modules import with_own_modules
from ..user_code.running import UserCode
from ..util.capacity import MAX_SCENARIO_BYTES


class MethodChoice(NamedTuple):
    """A method, and for a user's own what it takes to run it."""

    name: str  # what tables call it
    code: bytes | None = None
    reference: str = ""  # FILE.py:CLASS, with the whole path


def require_method(given: Any) -> Any:
    """Raises Refused unless `given` has the form of a method. It looks for no file."""
    if isinstance(given, type) and issubclass(given, Method):
        return given
    if isinstance(given, Method):
        raise Refused(
            f"give the class {type(given).__name__} itself, since each agent makes its own instance."
        )
    if not isinstance(given, str):
        raise Refused(
            f"expected a name, FILE.py:CLASS or a subclass of hopsight.Method, but got {given!r:.60}."
        )
    if given not in METHODS and not given.rpartition(":")[0]:
        own = f"Name the class too, as in {given}:Mine." if given.endswith(".py") else None
        raise Refused(f"'{given}' is unknown. {own or suggest(given, METHODS)}")
    return given


def choose_method(given: Any, folders: Sequence[Path]) -> MethodChoice:
    """A file is taken from the first of the `folders` that has it. It is checked, but not run."""
    require_method(given)
    if isinstance(given, type):
        name = given.__name__
        return MethodChoice(f"class {name}" if name in METHODS else name, DefinedHere.of(given))
    if given in METHODS:
        return MethodChoice(given)
    reference, content = read_user_file(given, folders)
    return MethodChoice(given, content, reference)


def read_user_file(given: str, folders: Sequence[Path]) -> tuple[str, bytes]:
    """FILE.py:NAME with the whole path, and the code that travels. It is checked, but not run."""
    file, _, name = given.rpartition(":")
    path, content = _read(file, folders)
    reference = f"{path.absolute()}:{name}"
    UserCode(reference, content).check()
    return reference, with_own_modules(path, content)


def written_out(name: str, code: DefinedHere) -> MethodChoice:
    """A class of this process, as code that other processes can run."""
    try:
        source = source_of(code.kind)
    except Refused as reason:
        raise Refused(
            f"observer.method: {name} cannot be sent to the nodes: {reason}. You can also put the class in a "
            f"file, and give the method as 'FILE.py:{code.kind.__name__}'."
        ) from None
    return MethodChoice(name, source.encode(), f"{WRITTEN_OUT}:{code.kind.__name__}")


def _read(file: str, folders: Sequence[Path]) -> tuple[Path, bytes]:
    try:
        candidates = [folder / Path(file).expanduser() for folder in folders]
        path = next((path for path in candidates if path.is_file()), None)
        if path is not None and path.stat().st_size <= MAX_SCENARIO_BYTES:
            return path, path.read_bytes()
    except (OSError, RuntimeError, ValueError) as error:
        raise Refused(
            f"{file} cannot be read: {getattr(error, 'strerror', error)}. Check the path."
        ) from None
    if path is not None:
        raise Refused(f"{path} is larger than {MAX_SCENARIO_BYTES >> 20} MiB. Check the path.")
    places = " or ".join(dict.fromkeys(map(str, candidates)))
    raise Refused(f"there is no file {places}. Check the path.")
