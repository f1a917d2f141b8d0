"""What each of our processes sets for itself at its start."""

from __future__ import annotations

import contextlib
import logging


def log_to_stderr() -> None:
    handler, logger = logging.StreamHandler(), logging.getLogger("hopsight")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False


def raise_file_limit() -> None:
    """The plant server and the collector have three files open per agent."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 16_384 if hard == resource.RLIM_INFINITY else min(16_384, hard)
        if soft != resource.RLIM_INFINITY and soft < wanted:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
