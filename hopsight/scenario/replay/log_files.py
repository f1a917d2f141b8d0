"""The key `file` of a recording or of the truth: one file, a pattern, or a list of either."""

from __future__ import annotations

from ...files.paths import matching
from ...recordings.parts import LogFiles
from ..document import Document, Key


def log_files(document: Document, key: Key, written: str | list[str]) -> LogFiles:
    entries = [written] if isinstance(written, str) else written
    paths = []
    listed = True
    for entry in entries:
        with document.refusing_at(key):
            matches = matching(entry, document.folder_for(key, entry))
        paths += matches or [document.path(key, entry)]
        listed = listed and len(matches or ()) < 2
    name = str(document.path(key, entries[0]) if len(paths) > 1 else paths[0])
    return LogFiles(name if len(entries) == 1 else f"{name} and {len(entries) - 1} more", paths, listed)


def as_stored(files: LogFiles) -> str | list[str]:
    """With whole paths, so that the scenario in a run folder reads the same files."""
    return [str(path) for path in files.paths] if len(files.paths) > 1 else str(files.paths[0])
