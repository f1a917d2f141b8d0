"""Find the file that a reference names, and refuse one that cannot be read."""

from __future__ import annotations

import os
import re
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import Refused, suggest

_WITH_NAME = re.compile(r"(.+?\.(?:npz|npy|mat|mtx|xls[xm]|csv|tsv|txt|dat))\s*:([^\\/]*)", re.IGNORECASE)


def split_reference(reference: str) -> tuple[str, str | None]:
    """FILE:NAME as its two parts. The colon of a Windows drive is no separator."""
    match = _WITH_NAME.fullmatch(reference)
    return (match[1], match[2].strip() or None) if match else (reference, None)


def locate(file: str, folder: Path) -> Path:
    as_typed = folder / os.path.expanduser(file)
    return as_typed if os.path.exists(as_typed) else folder / os.path.expanduser(file.replace("\\", "/"))


def first_bytes(path: Path, limit: int) -> bytes:
    """The start of an ordinary file of at most `limit` bytes, which tells its format."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise Refused(f"{path} is a folder. Name a file in it.")
        if not stat.S_ISREG(status.st_mode):
            raise Refused(f"{path} is a pipe or a device. Save its content as a file.")
        if status.st_size > limit:
            raise Refused(f"{path} has {status.st_size:,} bytes, and the limit is {limit:,}.")
        with path.open("rb") as file:
            return file.read(128)
    except Refused:
        raise
    except FileNotFoundError:
        raise Refused(f"There is no file {path}.{_similar_file(path)}") from None
    except (OSError, ValueError) as error:
        raise Refused(f"{path} cannot be read: {getattr(error, 'strerror', error)}.") from None


def _similar_file(path: Path) -> str:
    try:
        names = [other.name for other in path.parent.iterdir() if other.suffix.lower() == path.suffix.lower()]
    except OSError:
        return ""
    return f" {suggest(path.name, sorted(names))}" if names else ""


@contextmanager
def reading_as(kind: str, path: Path) -> Iterator[None]:
    """Libraries raise and warn in every possible way about a damaged file. Make that one refusal."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Refused:
        raise
    except Exception as error:
        cause = str(error)[:200] or type(error).__name__
        raise Refused(f"{path} is damaged, or is not {kind} ({cause}). Save it again.") from None
