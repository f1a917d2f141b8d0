"""The modules that a user's file imports from its own folder, which travel with it to other hosts.

They go as comment lines after the file's text. So the whole is still the user's Python, with its line
numbers, and whatever carries code carries them.
"""

from __future__ import annotations

import ast
import base64
import json
import sys
from collections.abc import Iterable, Iterator
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, SourceFileLoader
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from ..errors import Refused

_MARK = b"\n# hopsight: own module "
_MOST_BYTES = 16 << 20
_PACKAGE = "__init__.py"


class OwnModule(NamedTuple):
    """One file of the user's. A folder with no __init__.py has that name too, and no text."""

    file: Path
    text: bytes

    @property
    def is_package(self) -> bool:
        return self.file.name == _PACKAGE

    def is_here(self) -> bool:
        try:
            return self.file.read_bytes() == self.text
        except OSError:
            return False


def with_own_modules(path: Path, content: bytes) -> bytes:
    """The `content` of the file at `path`, with all that it imports from its folder, directly or not."""
    return content + packed(path.absolute().parent, _imports_in(content, package=""))


def packed(folder: Path, names: Iterable[str]) -> bytes:
    """The comment lines for those of these modules that are in the folder, and for what they import."""
    lines = []
    for name, module in sorted(_found(folder, names).items()):
        entry = [name, str(module.file), base64.b64encode(module.text).decode()]
        lines.append(_MARK + json.dumps(entry).encode())
    return b"".join(lines)


def unpacked(code: bytes) -> tuple[bytes, dict[str, OwnModule]]:
    """The file's own text, and its modules by their dotted names."""
    text, *lines = code.split(_MARK)
    entries = map(json.loads, lines)
    return text, {name: OwnModule(Path(file), base64.b64decode(data)) for name, file, data in entries}


def has_own_modules(code: bytes) -> bool:
    return _MARK in code


class OwnImporter(MetaPathFinder, Loader):
    """While it is installed, `import` finds these modules, whatever files this machine has."""

    def __init__(self, modules: dict[str, OwnModule]) -> None:
        self._modules = modules

    def install(self) -> None:
        # In one process, two rigs may each have a module of the same name.
        for name, module in self._modules.items():
            loader = getattr(sys.modules.get(name), "__loader__", None)
            if isinstance(loader, OwnImporter) and loader._modules.get(name) != module:
                del sys.modules[name]
        sys.meta_path.insert(0, self)

    def remove(self) -> None:
        if self in sys.meta_path:
            sys.meta_path.remove(self)
        for name in self._modules:
            if getattr(sys.modules.get(name), "__loader__", None) is self:
                del sys.modules[name]

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        module = self._modules.get(name)
        if module is None:
            return None
        spec = ModuleSpec(name, self, origin=str(module.file))
        spec.has_location = True
        if module.is_package:
            spec.submodule_search_locations = [str(module.file.parent)]
        return spec

    def exec_module(self, module: ModuleType) -> None:
        file, text = self._modules[module.__name__]
        exec(compile(text, str(file), "exec", dont_inherit=True), vars(module))

    def get_source(self, name: str) -> str:
        """For tracebacks."""
        return decode_source(self._modules[name].text)

    def get_data(self, path: str) -> bytes:
        """For a package's data files, where it has them."""
        return Path(path).read_bytes()

    def get_resource_reader(self, name: str) -> Any:
        return SourceFileLoader(name, str(self._modules[name].file)).get_resource_reader(name)


def _found(folder: Path, names: Iterable[str]) -> dict[str, OwnModule]:
    found: dict[str, OwnModule] = {}
    waiting = _with_parents(names)
    size = 0
    while waiting:
        name = waiting.pop()
        file = None if name in found else _file_of(folder, name)
        if file is None:
            continue
        try:
            size += file.stat().st_size
            if size > _MOST_BYTES:
                raise Refused(
                    f"with {file}, the modules that it imports from its folder are over "
                    f"{_MOST_BYTES >> 20} MiB. Move the large ones away, and install them on each host."
                )
            module = found[name] = OwnModule(file, file.read_bytes())
        except OSError as error:
            raise Refused(f"{file} cannot be read: {error.strerror}. Check its permissions.") from None
        package = name if module.is_package else name.rpartition(".")[0]
        waiting += _with_parents(_imports_in(module.text, package))
    for parent in set(_with_parents(found)) - found.keys():
        found[parent] = OwnModule(folder.joinpath(*parent.split("."), _PACKAGE), b"")
    return found


def _file_of(folder: Path, name: str) -> Path | None:
    parts = name.split(".")
    if not all(part.isidentifier() for part in parts) or parts[0] in ("hopsight", *sys.builtin_module_names):
        return None
    place = folder.joinpath(*parts)
    file = next((file for file in (place / _PACKAGE, place.with_suffix(".py")) if file.is_file()), None)
    return None if file is None or _has_compiled_parts(folder / parts[0]) else file


def _has_compiled_parts(package: Path) -> bool:
    """Such a package has to be installed, and a part of it must not hide the whole."""
    return any(package.rglob(f"*{EXTENSION_SUFFIXES[-1]}"))


def _imports_in(text: bytes, package: str) -> Iterator[str]:
    """Every dotted name that may be a module which this text imports, anywhere in it."""
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):  # importing it says so, with the line
        return
    for node in ast.walk(tree):
        match node:
            case ast.Import():
                yield from (alias.name for alias in node.names)
            case ast.ImportFrom():
                above = package.rsplit(".", node.level - 1)[0] if node.level else ""
                for alias in node.names:
                    yield ".".join(filter(None, [above, node.module, alias.name]))
            case ast.Call(args=[ast.Constant(value=str(name)), *_]):
                if ast.unparse(node.func).endswith(("import_module", "__import__")):
                    yield name


def _with_parents(names: Iterable[str]) -> list[str]:
    """Importing a.b also imports a."""
    return [name.rsplit(".", cut)[0] for name in names for cut in range(name.count(".") + 1)]
