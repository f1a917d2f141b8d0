"""The examples that come with hopsight: single scenario files, and folders with a scenario and its code."""

from __future__ import annotations

import os
import shutil
from os import PathLike
from pathlib import Path

from ..errors import Refused, suggest

_PACKAGE = Path(__file__).parents[1]
_FILES = _PACKAGE.parent / "configs"
_SCENARIO = "scenario.yaml"  # in each folder


def examples() -> dict[str, Path]:
    """The examples that are one file, and need nothing else to run."""
    return {path.stem: path for path in sorted(_FILES.glob("*.yaml"))}


def all_examples() -> dict[str, Path]:
    """The scenario file of every example."""
    # An installed hopsight has the folders inside its package, and a checkout has them beside it.
    folders = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent / "examples"
    return examples() | {path.parent.name: path for path in sorted(folders.glob(f"*/{_SCENARIO}"))}


def headlines() -> dict[str, str]:
    """Each example's first line, which is a comment."""
    first_lines = {name: path.read_text("utf-8").partition("\n")[0] for name, path in all_examples().items()}
    return {name: line.lstrip("# ") for name, line in first_lines.items()}


def copy_example(name: str) -> list[Path]:
    """Copies its file or its folder into the working folder, and returns the files that it wrote."""
    name = name.removesuffix(".yaml").rstrip("/")
    if name not in all_examples():
        raise Refused(f"There is no example '{name}'. {suggest(name, all_examples())}")
    original = all_examples()[name]
    is_folder = name not in examples()
    copy = Path(name if is_folder else f"{name}.yaml")
    try:
        if is_folder:
            copy.mkdir()
            # Only the content is copied, since an installation's files may be read-only.
            for path in filter(Path.is_file, original.parent.iterdir()):
                shutil.copyfile(path, copy / path.name)
        else:
            with copy.open("xb") as file:
                file.write(original.read_bytes())
    except FileExistsError:
        raise Refused(f"{copy} exists already, and nothing is overwritten. Move it away first.") from None
    except OSError as error:
        raise Refused(f"{copy} cannot be written: {error.strerror}. Go to another folder.") from None
    return sorted(copy.iterdir()) if is_folder else [copy]


def find_scenario(name: str | PathLike[str]) -> Path:
    """A file of that name wins over an example. So does the copy of an example's folder."""
    path = Path(os.path.expanduser(name))
    if os.path.isfile(path):
        return path
    # A run folder has such a file too, and may have been named after the example that it ran.
    if os.path.isfile(path / _SCENARIO) and not os.path.exists(path / "summary.json"):
        return path / _SCENARIO
    if str(name) in all_examples():
        return all_examples()[str(name)]
    if os.path.exists(path):
        return path
    nearby = [str(file) for file in path.parent.glob("*.y*ml")]
    known = [*nearby, *all_examples()]
    raise Refused(f"{name}: there is no such file, and no such example. {suggest(str(name), known)}")
