"""The command that starts a host's supervisor."""

from __future__ import annotations

import os
import re
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

import hopsight
from hopsight.scenario.sections.hosts import Host

# Plain words only, since ssh passes them through a shell. -P keeps the working folder off the path.
_ARGUMENTS = ("-P", "-m", "hopsight", "host")


class Command(NamedTuple):
    """A program to start, the first bytes for its standard input, and how to show it to the user."""

    words: list[str]
    first_input: bytes
    environment: dict[str, str]
    shown: str


def commands_for(host: Host) -> list[Command]:
    """One for each interpreter that may have hopsight, in the order in which to try them."""
    return [_command(host, python) for python in _interpreters(host)]


def via_words(host: Host) -> list[str]:
    """The host's `via`, as it is run."""
    words = list(host.via)
    for index, word in enumerate(words):
        # The program, or an option's file as in `ssh -F ~/config`. Any other ~ may mean the home over there.
        is_our_file = words[index - 1].startswith("-") and os.path.exists(os.path.expanduser(word))
        if index == 0 or is_our_file:
            words[index] = os.path.expanduser(word)
    if words and Path(words[0]).name == "srun":
        # Inside an allocation, srun would start a task on each of its nodes, and a second step on a node
        # would wait for the first to end. The user's options come later, and so prevail.
        is_exclusive = any(word.startswith("--exclusive") for word in words)
        words[1:1] = ["-N1", "-n1"] if is_exclusive else ["-N1", "-n1", "--overlap"]
    return words


def _interpreters(host: Host) -> list[str]:
    if host.python:
        return [host.python]
    if not host.via:
        return [sys.executable]
    # The same path as here suits a shared disk.
    is_plain = re.fullmatch(r"[\w/.+@:-]+", sys.executable)
    return [sys.executable, "python3"] if is_plain else ["python3"]


def _command(host: Host, python: str) -> Command:
    via = via_words(host)
    environment = _environment(host)
    if via and python.startswith("~"):
        # Only a shell over there knows that home. ssh starts one and srun does not, so that no quoting of
        # `sh -c` suits both. A line on standard input does.
        line = " ".join([python, *_ARGUMENTS])
        return Command([*via, "sh"], f"exec {line}\n".encode(), environment, f"{shlex.join(via)} {line}")
    words = [*via, os.path.expanduser(python), *_ARGUMENTS]
    return Command(words, b"", environment, shlex.join(words))


def _environment(host: Host) -> dict[str, str]:
    """A program may have put hopsight on its own path, with no install."""
    environment = dict(os.environ)
    root = Path(hopsight.__file__).parent.parent
    if not (host.via or host.python or root.name in ("site-packages", "dist-packages")):
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(root), environment.get("PYTHONPATH")]))
    return environment
