"""The scenarios that ship with hopsight."""

from __future__ import annotations

from os import PathLike
from pathlib import Path

from ..errors import Refused, suggest

_FOLDER = Path(__file__).parents[2] / "configs"


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.yaml"))}


def headlines() -> dict[str, str]:
    """Each example's first line, which is a comment."""
    return {
        name: path.read_text("utf-8").partition("\n")[0].lstrip("# ") for name, path in examples().items()
    }


def copy_example(name: str) -> Path:
    """Into the working folder."""
    name = name.removesuffix(".yaml")
    if name not in examples():
        raise Refused(f"There is no example '{name}'. {suggest(name, examples())}")
    copy = Path(f"{name}.yaml")
    try:
        with copy.open("xb") as file:
            file.write(examples()[name].read_bytes())
    except FileExistsError:
        raise Refused(f"{copy} exists already, and nothing is overwritten. Move it away first.") from None
    except OSError as error:
        raise Refused(f"{copy} cannot be written: {error.strerror}. Go to another folder.") from None
    return copy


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
