"""Optional dependencies, and the command that installs a missing one."""

from __future__ import annotations

import importlib
import re
import shlex
import sys
from types import ModuleType

from ..errors import Refused


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or refuse `purpose` with the command that installs the `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise Refused(
            f"{purpose} needs the '{extra}' extra ({error}). Install it with:\n  {install_command(extra)}"
        ) from None


def install_command(extra: str) -> str:
    """Names the extra's own packages, since hopsight itself is not on PyPI."""
    from importlib.metadata import requires

    marker = re.compile(rf"""extra == ['"]{extra}['"]""")
    packages = [line.split(";")[0].strip() for line in requires("hopsight") or [] if marker.search(line)]
    return shlex.join([sys.executable, "-m", "pip", "install", *packages])
