"""Find the file that a reference names, and refuse one that cannot be read."""

from __future__ import annotations

import glob
import os
import re
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import Refused, suggest

START_BYTES = 512
_WITH_NAME = re.compile(r"(.+?\.(?:npz|npy|mat|mtx|xls[xm]|csv|tsv|txt|dat))\s*:([^\\/]*)", re.IGNORECASE)
_WITH_MEMBER = re.compile(r"(.+?\.(?:zip|tgz|tar(?:\.\w+)?))\s*:(.*)", re.IGNORECASE)


def split_reference(reference: str) -> tuple[str, str | None]:
    """FILE:NAME as its two parts. The colon of a Windows drive is no separator."""
    match = _WITH_MEMBER.fullmatch(reference) or _WITH_NAME.fullmatch(reference)
    return (match[1], match[2].strip() or None) if match else (reference, None)


def locate(file: str, folder: Path) -> Path:
    as_typed = folder / os.path.expanduser(file)
    return as_typed if os.path.exists(as_typed) else folder / os.path.expanduser(file.replace("\\", "/"))


def matching(file: str, folder: Path) -> list[Path] | None:
    """The files that a pattern such as log-*.csv names. None if it is no pattern, or a file has that name."""
    file, name = split_reference(file)
    if not re.search(r"[*?[]", file) or os.path.exists(locate(file, folder)):
        return None
    pattern = os.path.expanduser(file.replace("\\", "/"))
    found = sorted(
        (folder / match for match in glob.glob(pattern, root_dir=folder, recursive=True)), key=natural_order
    )
    if not found:
        raise Refused(f"There is no file {folder / pattern}. Check the folder and the pattern.")
    return [Path(f"{path}:{name}") for path in found] if name else found


def natural_order(path: Path) -> list[str]:
    """A key by which log-2 comes before log-10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def first_bytes(path: Path, limit: int | None = None) -> bytes:
    """The start of an ordinary file of at most `limit` bytes, which tells its format."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise Refused(f"{path} is a folder. Name a file in it.")
        if not stat.S_ISREG(status.st_mode):
            raise Refused(f"{path} is a pipe or a device. Save its content as a file.")
        if limit is not None and status.st_size > limit:
            raise Refused(f"{path} has {status.st_size:,} bytes, and the limit is {limit:,}.")
        with path.open("rb") as file:
            return file.read(START_BYTES)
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
def reading_as(kind: str, path: Path | str) -> Iterator[None]:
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
