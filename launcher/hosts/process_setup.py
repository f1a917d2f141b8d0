"""What each of our processes sets for itself at its start."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
from typing import TYPE_CHECKING

from hopsight.errors import Refused

from .. import service

if TYPE_CHECKING:
    from hopsight.wire.config import WireConfig

_MOST_FILES = 16_384
# A connection each way, and what wakes the outgoing socket: one eventfd on Linux, and a pair elsewhere.
_FILES_PER_PEER = 3 if sys.platform == "linux" else 4
_OTHER_FILES = 24


def prepare_process(wire: WireConfig) -> None:
    """For a process that is started from its own config."""
    log_to_stderr()
    try:
        require_files(files_for_peers(len(wire.peers)))
    except Refused as problem:
        raise Refused(f"{wire.name}: {problem}") from None


def log_to_stderr() -> None:
    handler = logging.StreamHandler()
    plain = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S")
    handler.setFormatter(service.JournalFormatter() if service.logs_to_journal() else plain)
    logger = logging.getLogger("hopsight")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False


def files_for_peers(peers: int) -> int:
    """How many files a process has open that talks to so many others."""
    return _FILES_PER_PEER * peers + _OTHER_FILES


def require_files(needed: int) -> None:
    """Raises the limit on open files, and refuses if so many still cannot be open."""
    allowed = raise_file_limit()
    if allowed is not None and allowed < needed:
        raise Refused(
            f"a process needs about {needed:,} open files, and the system allows {allowed:,}. Raise the hard "
            "limit, which `ulimit -Hn` shows: nofile in /etc/security/limits.conf, or LimitNOFILE in a unit."
        )


def raise_file_limit() -> int | None:
    """Raises the limit on open files as far as the system lets it. Returns it, or None if there is none."""
    if os.name != "posix":
        return None
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return None
    ceiling = _MOST_FILES if hard == resource.RLIM_INFINITY else min(_MOST_FILES, hard)
    # macOS refuses values below the hard limit that it reports, so bisect for the highest that it takes.
    wanted = ceiling
    while soft < ceiling:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            soft = wanted
        if soft != wanted:
            ceiling = wanted - 1
        wanted = (soft + ceiling + 1) // 2
    return soft
