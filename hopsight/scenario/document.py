"""A scenario as plain maps and lists, which remembers where each key was written."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from ..errors import Refused, as_typed, prefixed
from ..files.paths import locate
from ..files.text import read_text
from ..util.capacity import MAX_SCENARIO_BYTES

Key = tuple[str | int, ...]

_MOST_VALUES = 1_000_000  # parsing is slow, and aliases can make a small file grow to any size
_NETWORK_FORMS = ("links", "topology", "schedule")


class _Whole(int):
    """A number that remembers its spelling, since a name such as 01 must stay text."""

    text: str


class _Real(float):
    """A fraction that remembers its spelling."""

    text: str


class Assuming(dict[str, Any]):
    """A section that was made from another library's object, with a warning for each key that is a guess."""

    def __init__(self, keys: dict[str, Any], assumptions: dict[str, str]) -> None:
        super().__init__(keys)
        self.assumptions = assumptions


class Document:
    """The keys of a scenario as they were given, with the line of each, and the warnings about them."""

    def __init__(self, data: Any, name: str = "", folder: Path | None = None) -> None:
        self.data = data
        self.name = name
        self.folder = folder or Path.cwd()
        self.warnings: list[str] = []
        self._notes: dict[Key, list[str]] = {}
        self._lines: dict[Key, int] = {}
        self._overridden: list[Key] = []
        self._values = 0

    @classmethod
    def read(cls, path: Path) -> Document:
        document = cls(None, str(path), path.absolute().parent)
        document.data = document._parse(read_text(path, MAX_SCENARIO_BYTES), (), str(path))
        if not isinstance(document.data, dict):
            raise Refused(
                f"{path}: this is not a map of keys. `hopsight examples line3` gives a scenario to edit."
            )
        return document

    def copy(self) -> Document:
        """One that can be changed and read again. It shares the arrays, and has no warnings yet."""
        other = Document(_copied(self.data), self.name, self.folder)
        other._lines = dict(self._lines)
        other._overridden = list(self._overridden)
        return other

    def refusal(self, key: Key, problem: str) -> Refused:
        """A warning about the same key often names the cause, and would be lost with the scenario."""
        notes = [f"\nNote: {note}" for note in self._notes.get(key, [])]
        return Refused(f"{self.where(key)}{problem}{''.join(notes)}")

    def warn(self, key: Key, problem: str) -> None:
        self.warnings.append(prefixed(self.where(key), problem))
        self._notes.setdefault(key, []).append(problem)

    def warner(self, key: Key) -> Callable[[str], None]:
        return partial(self.warn, key)

    @contextmanager
    def refusing_at(self, key: Key) -> Iterator[None]:
        """Adds the line and the key to a refusal that knows nothing of the scenario."""
        try:
            yield
        except Refused as reason:
            raise self.refusal(key, str(reason)) from None

    def where(self, key: Key) -> str:
        if self._is_overridden(key):
            place = f"{self.name}: " if self.name else ""
            return f"{place}{_as_override(dotted(key))}: "
        line = next((self._lines[key[:end]] for end in range(len(key), 0, -1) if key[:end] in self._lines), 1)
        place = f"{self.name}:{line}: " if self.name else ""
        return f"{place}{dotted(key)}: " if key else place

    def folder_for(self, key: Key, reference: str) -> Path:
        """Paths are relative to the scenario. One that was typed in --set may be to the working folder."""
        names = [reference, reference.rpartition(":")[0] or reference]
        try:
            here = self._is_overridden(key) and not any((self.folder / name).exists() for name in names)
            return Path.cwd() if here and any(Path(name).exists() for name in names) else self.folder
        except OSError:
            return self.folder

    def path(self, key: Key, file: str) -> Path:
        """Where the file is that this key names."""
        return locate(file, self.folder_for(key, file))

    def assign(self, assignment: str) -> None:
        """Applies KEY=VALUE, with a dotted key and a YAML value."""
        name, equals, text = assignment.partition("=")
        if not equals or not name.strip():
            example = as_typed("--set run.steps=100", "'run.steps=100'")
            raise Refused(f"{_as_override(assignment)}: write KEY=VALUE, such as {example}.")
        self.override(name.strip(), Document(None)._parse(text, (), _as_override(name)))

    def override(self, name: str, value: Any) -> None:
        """A value of None takes the key out."""
        parts = re.sub(r"\[(\d+)\]", r".\1", name).split(".")
        holder = self.data
        key: list[str | int] = []
        while True:
            key.append(self._next_part(holder, parts, name))
            if not parts:
                break
            if isinstance(holder, dict) and holder.get(key[-1]) is None:
                holder[key[-1]] = {}
            holder = holder[key[-1]]
        if len(key) == 2 and key[0] == "network" and key[1] in _NETWORK_FORMS and value is not None:
            for form in _NETWORK_FORMS:
                if not self._is_overridden(("network", form)):
                    holder.pop(form, None)
        holder[key[-1]] = value
        if value is None:
            del holder[key[-1]]
        if isinstance(holder, Assuming):
            holder.assumptions = {
                other: text for other, text in holder.assumptions.items() if other != key[-1]
            }
        self._overridden.append(tuple(key))

    @staticmethod
    def _next_part(holder: Any, parts: list[str], name: str) -> str | int:
        if isinstance(holder, list) and parts[0].isdecimal() and int(parts[0]) < len(holder):
            return int(parts.pop(0))
        if not isinstance(holder, dict):
            raise Refused(
                f"{_as_override(name)}: there is no '{parts[0]}' inside that value. Set the value whole."
            )
        # A name may hold dots of its own.
        length = next((end for end in range(len(parts), 1, -1) if ".".join(parts[:end]) in holder), 1)
        return ".".join(parts.pop(0) for _ in range(length))

    def _is_overridden(self, key: Key) -> bool:
        return any(
            key[: len(done)] == done or (done[: len(key)] == key and key and key not in self._lines)
            for done in self._overridden
        )

    def _parse(self, text: str, key: Key, origin: str) -> Any:
        self._check_size(text.count(","))
        try:
            node = YAML(typ="safe", pure=True).compose(_spaced(text))
            return None if node is None else self._convert(node, key)
        except MarkedYAMLError as error:
            line = (error.problem_mark or error.context_mark).line + 1
            begun = (
                f" ({error.context} from line {error.context_mark.line + 1})" if error.context_mark else ""
            )
            raise Refused(
                f"{origin}:{line}: this is not valid YAML: {error.problem}{begun}. Check the brackets, "
                "indent with spaces, and put quotes around text that holds a colon or a MATLAB matrix."
            ) from None
        except YAMLError as error:
            raise Refused(f"{origin}: this is not valid YAML: {' '.join(str(error).split())}") from None
        except RecursionError:
            raise Refused(f"{origin}: it is nested too deeply, or an alias refers to itself.") from None

    def _check_size(self, values: int) -> None:
        if values > _MOST_VALUES:
            raise Refused(f"{self.name}: it holds over {_MOST_VALUES:,} values. Put large matrices in files.")

    def _convert(self, node: Node, key: Key) -> Any:
        self._values += 1
        self._check_size(self._values)
        if isinstance(node, MappingNode):
            return self._mapping(node, key)
        if not isinstance(node, SequenceNode):
            return _scalar(node)
        items = []
        for index, item in enumerate(node.value):
            if not str(item.tag).endswith((":int", ":float")):
                self._lines[(*key, index)] = item.start_mark.line + 1
            items.append(self._convert(item, (*key, index)))
        return items

    def _mapping(self, node: MappingNode, key: Key) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for name_node, value_node in node.value:
            name = name_node.value
            line = name_node.start_mark.line + 1
            if not isinstance(name, str):
                raise Refused(f"{self.name}:{line}: a key must be plain text. Check the brackets and colons.")
            if name == "<<":
                parents = self._convert(value_node, key)
                for parent in parents if isinstance(parents, list) else [parents]:
                    merged = {**parent, **merged} if isinstance(parent, Mapping) else merged
                continue
            first = self._lines.get((*key, name))
            self._lines[(*key, name)] = line
            if name in own:
                raise self.refusal(
                    (*key, name), f"this key is repeated from line {first}. Keep one of the two."
                )
            own[name] = self._convert(value_node, (*key, name))
        return merged | own


def dotted(key: Key) -> str:
    """A key as the user writes it, such as faults[0].loss."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")


def _as_override(name: str) -> str:
    return as_typed(f"--set {name}", f"the override {name}")


def _copied(value: Any) -> Any:
    if isinstance(value, Assuming):
        return Assuming(_copied(dict(value)), value.assumptions)
    if isinstance(value, Mapping):
        return {name: _copied(item) for name, item in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list | tuple) else value


def _spaced(text: str) -> str:
    """Editors indent JSON with tabs, and pasted text brings no-break spaces. YAML takes neither."""
    text = re.sub(r"[ \t]+$", "", text.replace("\N{NO-BREAK SPACE}", " "), flags=re.MULTILINE)
    return text.replace("\t", " ") if text.lstrip().startswith("{") else text


def _scalar(node: Node) -> Any:
    kind = str(node.tag).rpartition(":")[2]
    text = node.value
    if kind == "null":
        return None
    if kind == "bool":
        return text.lower() == "true"
    number: _Whole | _Real
    try:
        if kind == "int":
            number = _Whole(text, 0 if text.lstrip("+-")[:2] in ("0x", "0o", "0b") else 10)
        elif kind == "float":
            number = _Real(re.sub(r"\.(inf|nan)", r"\1", text.lower()))
        else:
            return text
    except ValueError:
        return text
    number.text = text
    return number
