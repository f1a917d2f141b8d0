"""The scenarios that ship with hopsight."""

from __future__ import annotations

from os import PathLike
from pathlib import Path

from .errors import Refused, suggest

_FOLDER = Path(__file__).parent.parent / "configs"


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.yaml"))}


def find_scenario(name: str | PathLike[str]) -> Path:
    """A file of that name wins over an example."""
    path = Path(name).expanduser()
    if path.is_file():
        return path
    if str(name) in examples():
        return examples()[str(name)]
    if path.exists():
        return path
    nearby = [str(file) for file in path.parent.glob("*.y*ml")]
    raise Refused(
        f"{name}: there is no such file, and no such example. {suggest(str(name), [*nearby, *examples()])}"
    )
