"""A user's Python file: checked without running it, then run, with its errors traced to a line."""

from __future__ import annotations

import ast
import itertools
import symtable
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import Refused, RunFailed, suggest
from .methods import methods_of
from .own_modules import OwnImporter, OwnModule, unpacked

_numbers = itertools.count(1)


class UserCode:
    """The file of a rig or a method, which `reference` names as FILE.py:CLASS.

    It runs the `content` that came with the scenario, so neither the file nor the modules beside it need
    exist on this machine.
    """

    def __init__(self, reference: str, content: bytes, hide: Callable[[str], str] = str) -> None:
        self._hide = hide  # takes secrets out of an error's text
        file, _, self.name = reference.rpartition(":")
        self.path = Path(file).absolute()
        self._content, self.own_modules = unpacked(content)
        self._importer = OwnImporter(self.own_modules)
        self._module = ModuleType(f"_hopsight_user_{next(_numbers)}")
        self._known_modules: set[str] | None = None  # set while the file's folder is on the path

    def check(self) -> None:
        try:
            tree = ast.parse(self._content, str(self.path))
            compile(tree, str(self.path), "exec", dont_inherit=True)
        except SyntaxError as error:
            line = f", line {error.lineno}" if error.lineno else ""
            raise Refused(f"{self.path}{line}: {error.msg}. Correct the file.") from None
        except ValueError as error:
            raise Refused(f"{self.path} is not Python source ({error}). Check the path.") from None
        symbols = symtable.symtable(ast.unparse(tree), str(self.path), "exec").get_symbols()
        defined = {symbol.get_name() for symbol in symbols if symbol.is_assigned() or symbol.is_imported()}
        star = any(isinstance(node, ast.alias) and node.name == "*" for node in ast.walk(tree))
        if self.name not in defined and not star:
            names = [node.name for node in tree.body if isinstance(node, ast.ClassDef | ast.FunctionDef)]
            raise Refused(f"{self.path} defines no '{self.name}'. {suggest(self.name, names)}")

    def methods(self) -> set[str]:
        """Of the class, as far as its text and that of its own modules tell."""
        return methods_of(self.name, [self._content, *(module.text for module in self.own_modules.values())])

    def load(self) -> Any:
        self._module.__file__ = str(self.path)
        sys.modules[self._module.__name__] = self._module  # dataclasses look their module up
        self._importer.install()
        if OwnModule(self.path, self._content).is_here():
            sys.path.insert(0, str(self.path.parent))
            self._known_modules = set(sys.modules)
        with self.blamed("while it was loaded"):
            exec(compile(self._content, str(self.path), "exec", dont_inherit=True), vars(self._module))
        found = getattr(self._module, self.name, None)
        if not callable(found):
            raise Refused(f"{self.path} defines no class '{self.name}'. Correct the name.")
        return found

    def unload(self) -> None:
        """A later run in this process must see its own neighbouring files, as they are by then."""
        sys.modules.pop(self._module.__name__, None)
        self._importer.remove()
        if self._known_modules is None:
            return
        with suppress(ValueError):
            sys.path.remove(str(self.path.parent))
        for name in sys.modules.keys() - self._known_modules:
            if getattr(sys.modules[name], "__file__", None) == str(self.path.parent / f"{name}.py"):
                del sys.modules[name]
        self._known_modules = None

    @contextmanager
    def blamed(self, when: str) -> Iterator[None]:
        try:
            yield
        except RunFailed:
            raise
        except (Exception, SystemExit) as error:
            cause = self._hide("".join(traceback.format_exception_only(error)).strip())
            if isinstance(error, ImportError) and self._known_modules is None:
                cause += ". Only the file and the modules beside it were sent, so install that here"
            raise RunFailed(f"{self.name} failed {when}, in {self._place(error)}: {cause}") from error

    def _place(self, error: BaseException) -> str:
        """The deepest line in the user's file or one beside it, and not in a library that it calls."""
        frames = traceback.extract_tb(error.__traceback__)
        files = {module.file for module in self.own_modules.values()}
        own = [
            frame
            for frame in frames
            if Path(frame.filename).parent == self.path.parent or Path(frame.filename) in files
        ]
        return f"{own[-1].filename}, line {own[-1].lineno}" if own else str(self.path)
