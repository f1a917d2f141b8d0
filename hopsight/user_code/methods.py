"""Which methods a user's class has, as far as its text tells without being run."""

from __future__ import annotations

import ast
from collections.abc import Iterable
from contextlib import suppress


def methods_of(name: str, texts: Iterable[bytes]) -> set[str]:
    """Those of the class and of its bases in these files. For a function, those of the classes it names."""
    definitions: dict[str, list[ast.AST]] = {}
    for text in texts:
        with suppress(SyntaxError, ValueError):  # running it says so, with the line
            for node in ast.walk(ast.parse(text)):
                for defined in _names_bound_by(node):
                    definitions.setdefault(defined, []).append(node)
    methods: set[str] = set()
    waiting = [name]
    while waiting:
        for node in definitions.pop(waiting.pop(), []):
            if isinstance(node, ast.ClassDef):
                methods.update(_members_of(node))
            waiting += _names_used_by(node)
    return methods


def _names_bound_by(node: ast.AST) -> list[str]:
    match node:
        case ast.ClassDef(name=name) | ast.alias(asname=str(name)):
            return [name]
        case ast.FunctionDef(name=name, col_offset=0) | ast.Assign(targets=[ast.Name(id=name)], col_offset=0):
            return [name]
    return []


def _members_of(kind: ast.ClassDef) -> list[str]:
    members = []
    for statement in kind.body:
        match statement:
            case ast.FunctionDef(name=name) | ast.AsyncFunctionDef(name=name):
                members.append(name)
            case ast.Assign(targets=[ast.Name(id=name)], value=ast.Name() | ast.Attribute() | ast.Lambda()):
                members.append(name)
    return members


def _names_used_by(node: ast.AST) -> list[str]:
    if isinstance(node, ast.alias):
        return [node.name]
    parts = node.bases if isinstance(node, ast.ClassDef) else [node]
    found = (inner for part in parts for inner in ast.walk(part))
    return [getattr(inner, "id", None) or getattr(inner, "attr", "") for inner in found]
