"""Compiles the kernel. The install runs this, and so can you: python hopsight/filters/kernel/build.py

It needs only the standard library. CC and CFLAGS choose the compiler and add to its options.
"""

from __future__ import annotations

import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
LIBRARY = "_roll.abi3.so"
_LONGEST_SECONDS = 300
_LOAD = "import sys; sys.path.insert(0, sys.argv[1]); import _roll"


def build(folder: Path = HERE) -> str | None:
    """Puts the library into `folder`, and returns None, or else what went wrong."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    options = ["-O3", "-fno-math-errno", "-shared", "-fPIC", f"-I{sysconfig.get_path('include')}"]
    if sys.platform == "darwin":
        options += ["-undefined", "dynamic_lookup"]
    options += shlex.split(os.environ.get("CFLAGS", ""))
    target = folder / LIBRARY
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        built = Path(scratch, LIBRARY)
        compiling = [*compiler, *options, str(HERE / "roll.c"), "-o", str(built), "-lm"]
        if problem := _problem_of(compiling) or _problem_of([sys.executable, "-I", "-c", _LOAD, scratch]):
            target.unlink(missing_ok=True)  # it would be of older source
            return problem
        built.replace(target)
    return None


def _problem_of(command: list[str]) -> str | None:
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=_LONGEST_SECONDS, check=False)
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error)
    return f"{command[0]} failed. {done.stderr}".strip() if done.returncode else None


if __name__ == "__main__":
    sys.exit(build())
