"""A class or a function from a notebook or a script, written out as a file that can run in another process.

The file holds the text of the class and of the functions and classes that it uses, the present values of the
numbers and arrays that it uses, and imports for the rest. Nothing else of the script is in it. Each piece
of text follows a comment that names where it was written, so that an error can be traced back.
"""

from __future__ import annotations

import ast
import builtins
import inspect
import linecache
import re
import symtable
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from ..errors import Refused
from .own_modules import packed

WRITTEN_OUT = "<notebook>"  # in place of a file's name, for code that was written out here
_PREAMBLE = """from __future__ import annotations
import sys as _sys
from collections import namedtuple as _namedtuple
import numpy as _numpy
def _object(kind, fields):
    made = kind.__new__(kind)
    vars(made).update(fields)
    return made
"""
_ORIGIN = re.compile(r"# Written in (.*), line (\d+)")
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]) + "/",
)


def source_of(kind: type) -> str:
    """Python text that defines `kind` under its own name. Raises Refused if that cannot be written."""
    return _source(kind.__name__, kind, kind.__module__, as_text=True)


def source_of_function(function: Any, name: str) -> str:
    """As `source_of`, for anything that can be called, under this name."""
    home = getattr(function.func if isinstance(function, partial) else function, "__module__", None)
    return _source(name, function, home or "__main__", as_text=False)


def _source(name: str, value: Any, home: str, as_text: bool) -> str:
    writer = _Writer(home)
    try:
        writer.bind(name, value, as_text)
    except RecursionError:
        raise Refused("it uses an object that holds itself") from None
    return _PREAMBLE + "".join([*writer.pieces, *writer.own_modules])


def origin_in(source: str, line: int) -> tuple[str, int] | None:
    """The file and the line where a line of `source_of`'s text was written."""
    for distance, text in enumerate(reversed(source.split("\n")[: line - 1])):
        if origin := _ORIGIN.fullmatch(text):
            return origin[1], int(origin[2]) + distance
    return None


def file_label(filename: str) -> str:
    """A file's name for a message. A notebook's cell is called by its number."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    cell = shell.compile.format_code_name(filename) if shell else None
    return " ".join(cell).replace("Cell", "cell") if cell else filename


def is_library(filename: str) -> bool:
    """Whether a file is installed code, and not the user's own."""
    return filename.startswith((*_LIBRARY_FOLDERS, "<frozen")) or "site-packages" in filename


def functions_of(kind: type) -> Iterator[FunctionType]:
    """The functions in a class's own body, without their decorators."""
    for member in vars(kind).values():
        wrapped = (getattr(member, name, None) for name in ("fget", "fset", "func"))
        for candidate in (member, *wrapped):
            if candidate is not None and isinstance(function := inspect.unwrap(candidate), FunctionType):
                yield function


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)


class _Writer:
    """Collects the statements that bind each name. `home` is the module whose code is copied."""

    def __init__(self, home: str) -> None:
        self.pieces: list[str] = []
        self.own_modules: dict[str, None] = {}  # the lines that carry the user's modules which it imports
        self._home = home
        self._bound: dict[str, Any] = {}

    def bind(self, name: str, value: Any, as_text: bool = False) -> None:
        if name in self._bound:
            if self._bound[name] is not value:
                raise Refused(f"'{name}' stands for two different things in it. Rename one of them")
            return
        self._bound[name] = value
        if as_text or (self._is_copied(value) and value.__name__ == name):
            self._define(value)
        else:
            expression = self._expression(value, name)
            if code := getattr(getattr(value, "func", value), "__code__", None):
                self.pieces.append(
                    f"# Written in {file_label(code.co_filename)}, line {code.co_firstlineno}\n"
                )
            self.pieces.append(f"{name} = {expression}\n")

    def _is_copied(self, value: Any) -> bool:
        is_code = isinstance(inspect.unwrap(value) if callable(value) else value, type | FunctionType)
        return is_code and value.__module__ in (self._home, "__main__")

    def _expression(self, value: Any, name: str) -> str:
        """Python text for a value. `name` is what the user calls it."""
        if isinstance(value, ModuleType):
            return self._imported(value.__name__)
        if isinstance(value, partial):
            parts = self._expression([value.func, *value.args], name)
            return (
                f"{self._imported('functools')}.partial(*{parts}, **{self._expression(value.keywords, name)})"
            )
        if isinstance(value, MethodType) and self._is_copied(type(value.__self__)):
            return f"{self._expression(value.__self__, name)}.{value.__name__}"
        if self._is_copied(value):
            if value.__name__ == "<lambda>":
                return self._lambda(value, name)
            self.bind(value.__name__, value)
            return str(value.__name__)
        if type(value) in (list, tuple, set, frozenset):
            return f"{type(value).__name__}([{', '.join(self._expression(item, name) for item in value)}])"
        if type(value) is dict:
            return f"dict({self._expression(list(value.items()), name)})"
        if (literal := _literal(value) or self._record(value, name)) is not None:
            return literal
        module = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", None)
        attribute = getattr(value, "__name__", name)
        for candidate in (module, *sys.modules.copy()):
            holder = sys.modules.get(candidate or "") if candidate not in (self._home, "__main__") else None
            if getattr(holder, "__dict__", {}).get(attribute) is value:
                return f"{self._imported(str(candidate))}.{attribute}"
        raise Refused(
            f"it uses '{name}', a {type(value).__name__}, which cannot be written out. Make that in start()"
        )

    def _record(self, value: Any, name: str) -> str | None:
        """For an object that is nothing but its fields, such as a named tuple or a dataclass of settings."""
        kind = type(value)
        if isinstance(value, tuple) and hasattr(kind, "_make"):
            return f"{self._expression(kind, name)}._make({self._expression(list(value), name)})"
        is_plain = self._is_copied(kind) and kind.__new__ is object.__new__ and not hasattr(kind, "__slots__")
        if is_plain or kind is SimpleNamespace:
            return f"_object({self._expression(kind, name)}, {self._expression(vars(value), name)})"
        return None

    def _imported(self, module: str) -> str:
        top = sys.modules[module.partition(".")[0]]
        file = getattr(top, "__file__", None)
        if file and not is_library(file):
            folder = Path(file).parents[1 if hasattr(top, "__path__") else 0]
            self.pieces.append(f"_sys.path += {{{str(folder)!r}}} - {{*_sys.path}}\n")
            self.own_modules[packed(folder, [module]).decode()] = None
        return f"__import__({module!r}, fromlist=['_'])"

    def _define(self, value: Any) -> None:
        functions = list(functions_of(value)) if isinstance(value, type) else [inspect.unwrap(value)]
        if _is_bare_named_tuple(value, functions):
            defaults = self._expression(list(value._field_defaults.values()), value.__name__)
            made = f"_namedtuple({value.__name__!r}, {value._fields}, defaults={defaults})"
            self.pieces.append(f"{value.__name__} = {made}\n")
            return
        filename, node = _definition(value, functions)
        scope = _scope(value, functions)
        if isinstance(node, ast.ClassDef):
            scope |= _seen_by_class_body(value, node)
        lines = list(linecache.getlines(filename))
        if isinstance(node, ast.FunctionDef):
            for written, present in reversed(self._take_defaults(node, functions[0])):
                _overwrite(lines, written, present)
        self._bind_names_in(node, scope)
        first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
        text = "".join(lines[first - 1 : node.end_lineno])
        # Taking the indentation out would change a string of several lines.
        opening = "if True:\n" if node.col_offset else ""
        self.pieces.append(f"{opening}# Written in {file_label(filename)}, line {first}\n{text}\n")
        if isinstance(value, type):
            self._restate_attributes(value)

    def _restate_attributes(self, kind: type) -> None:
        """They may have been changed since the class was defined, as in `Mine.gain = 2`."""
        for name, member in vars(kind).items():
            is_data = isinstance(member, int | float | str | list | tuple | dict | np.ndarray | np.generic)
            # The members of an enumeration are its own instances, and cannot be set.
            if is_data and not name.startswith("_") and not isinstance(member, kind):
                expression = self._expression(member, name)
                self.pieces.append(f"{kind.__name__}.{name} = {expression}\n")

    def _lambda(self, function: FunctionType, name: str) -> str:
        code = function.__code__
        lambdas = [
            node
            for node in _nodes(code.co_filename)
            if isinstance(node, ast.Lambda) and node.lineno == code.co_firstlineno
        ]
        if len(lambdas) > 1:
            spans = [span for span in code.co_positions() if span[3]]
            lambdas = [node for node in lambdas if all(_holds(node.body, span) for span in spans)][-1:]
        if not lambdas:
            raise Refused(f"the text of the lambda '{name}' cannot be told. Write it with def")
        node = lambdas[0]
        defaults = self._take_defaults(node, function)
        self._bind_names_in(node, _scope(function, [function]))
        present = iter(ast.parse(text, mode="eval").body for _, text in defaults)
        node.args.defaults = [next(present) for _ in function.__defaults__ or ()]
        node.args.kw_defaults = [
            next(present) if each.arg in (function.__kwdefaults__ or ()) else None
            for each in node.args.kwonlyargs
        ]
        return f"({ast.unparse(node)})"

    def _take_defaults(
        self, node: ast.FunctionDef | ast.Lambda, function: FunctionType
    ) -> list[tuple[ast.expr, str]]:
        """Takes them out of the node, each with the text of its value: in `i=i`, i has moved on since."""
        arguments = node.args
        written = [*arguments.defaults, *filter(None, arguments.kw_defaults)]
        values = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        arguments.defaults = []
        arguments.kw_defaults = [None] * len(arguments.kwonlyargs)
        return [
            (one, self._expression(value, ast.unparse(one)))
            for one, value in zip(written, values, strict=False)
        ]

    def _bind_names_in(self, node: ast.AST, scope: dict[str, Any]) -> None:
        table = symtable.symtable(f"from __future__ import annotations\n{ast.unparse(node)}", "", "exec")
        for name in dict.fromkeys(_global_names(table)):
            if name in scope and scope[name] is not getattr(builtins, name, self):
                self.bind(name, scope[name])
        # `import package.part` binds only the package's name.
        for part in ast.walk(node):
            dotted = ast.unparse(part) if isinstance(part, ast.Attribute) else ""
            if dotted in sys.modules and isinstance(scope.get(dotted.partition(".")[0]), ModuleType):
                imported = self._imported(dotted)
                self.pieces.append(f"{imported}\n")


def _holds(node: ast.expr, span: tuple[Any, ...]) -> bool:
    """Whether an instruction's first and last line, and first and last column, lie within the node."""
    start = (node.lineno, node.col_offset)
    return start <= (span[0], span[2]) and (span[1], span[3]) <= (node.end_lineno, node.end_col_offset)


def _overwrite(lines: list[str], node: ast.expr, text: str) -> None:
    """Puts the text in the place of the node. All lines keep their numbers."""
    first = node.lineno - 1
    last = (node.end_lineno or node.lineno) - 1
    before = lines[first].encode()[: node.col_offset].decode()
    after = lines[last].encode()[node.end_col_offset :].decode()
    lines[first : last + 1] = [*["\n"] * (last - first), text + after]
    lines[first] = before + lines[first]


def _literal(value: Any) -> str | None:
    is_array = type(value) in (np.ndarray, np.matrix) or isinstance(value, np.generic)
    if is_array and value.dtype.kind in "biufcU":
        array = f"_numpy.frombuffer(bytearray({value.tobytes()!r}), {value.dtype.str!r})"
        array += f".reshape({value.shape})[()]"
        return f"_numpy.asmatrix({array})" if type(value) is np.matrix else array
    if type(value) in (float, complex):
        return f"{type(value).__name__}({str(value)!r})"
    if value is None or type(value) in (bool, int, str, bytes, range, slice):
        return repr(value)
    return None


def _is_bare_named_tuple(value: Any, functions: list[FunctionType]) -> bool:
    """Whether it has no function of the user's, and so may have no text."""
    is_named_tuple = isinstance(value, type) and issubclass(value, tuple) and "_fields" in vars(value)
    return is_named_tuple and all(each.__globals__["__name__"] != value.__module__ for each in functions)


def _global_names(table: symtable.SymbolTable) -> Iterator[str]:
    for symbol in table.get_symbols():
        # In a class's body, `gain = gain` reads the outer name.
        if symbol.is_referenced() and (symbol.is_global() or table.get_type() != "function"):
            yield symbol.get_name()
    for child in table.get_children():
        yield from _global_names(child)


def _nodes(filename: str) -> list[ast.AST]:
    try:
        return list(ast.walk(ast.parse("".join(linecache.getlines(filename)))))
    except SyntaxError:
        return []


def _definition(value: Any, functions: list[FunctionType]) -> tuple[str, ast.stmt]:
    """The file and the statement that define a function or a class. A class is found by its functions."""
    kinds = (ast.ClassDef, ast.FunctionDef)
    for function in functions:
        filename = function.__code__.co_filename
        line = function.__code__.co_firstlineno
        for node in _nodes(filename):
            if isinstance(node, kinds) and node.name == value.__name__:
                first = min(part.lineno for part in (node, *node.decorator_list))
                if first <= line <= (node.end_lineno or first):
                    return filename, node
    # A class with no function is looked for by its name, in its module's file or in the latest cells.
    module_file = getattr(sys.modules.get(value.__module__), "__file__", None)
    cells = [name for name in reversed(linecache.cache) if not is_library(name)]
    for filename in [module_file] if module_file else cells:
        for node in _nodes(filename):
            if isinstance(node, ast.ClassDef) and node.name == value.__name__:
                return filename, node
    raise Refused(f"Python has not kept the text of {value.__name__}")


def _scope(value: Any, functions: list[FunctionType]) -> dict[str, Any]:
    """What the names in a definition stand for now."""
    scope = dict(getattr(sys.modules.get(value.__module__), "__dict__", {}))
    own = [function for function in functions if function.__globals__.get("__name__") == value.__module__]
    for function in own:
        scope |= function.__globals__
    for function in own:
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not assigned yet
                scope[name] = cell.cell_contents
    return scope


def _seen_by_class_body(kind: type, node: ast.ClassDef) -> dict[str, Any]:
    """The bases and the attributes tell what their names stood for, also inside a function that has ended."""
    seen = {}
    for base, written in zip(kind.__bases__, node.bases, strict=False):
        if isinstance(written, ast.Name) and base not in (tuple, dict):  # as NamedTuple and TypedDict give
            seen[written.id] = base
    for statement in node.body:
        match statement:
            case ast.Assign(targets=[ast.Name(id=attribute)], value=ast.Name(id=name)):
                if "<locals>" in kind.__qualname__:
                    seen[name] = vars(kind)[attribute]
    return seen
