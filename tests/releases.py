"""Other versions of hopsight, to run beside this one: the earlier releases, and edited copies."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from cluster import ROOT

RELEASES = {1: "4ce6471", 2: "80aea14"}  # by their newest format
_PARTS = ("hopsight", "node", "plant_server", "launcher", "configs")


def _with_interpreter(tree):
    python = tree / "python"
    python.write_text(f'#!/bin/sh\nPYTHONPATH="{tree}" exec "{sys.executable}" "$@"\n')
    python.chmod(0o755)
    return tree


def release(number):
    """A folder with that release, and a script `python` that runs with it."""
    tree = Path(f"release-{number}").absolute()
    tree.mkdir()
    archive = subprocess.run(
        ["git", "archive", RELEASES[number], *_PARTS], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        pytest.skip("this checkout lacks the history of the releases")
    subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
    return _with_interpreter(tree)


def copy_of_today():
    """The same for this checkout, so that a test can edit it."""
    tree = Path("copy").absolute()
    for part in _PARTS:
        shutil.copytree(ROOT / part, tree / part)
    return _with_interpreter(tree)


def command_of(tree, *arguments):
    words = [tree / "python", "-P", "-m", "hopsight", *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=170, check=False)
