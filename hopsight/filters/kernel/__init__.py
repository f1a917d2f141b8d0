"""The compiled kernel, which is there only if the install found a C compiler."""

from __future__ import annotations

import importlib
import os

from ...errors import Refused

SWITCH = "HOPSIGHT_KERNEL"


def why_unused() -> str | None:
    """Why NumPy does the kernel's work, or None if the kernel is in use."""
    asked = os.environ.get(SWITCH, "").lower()
    if asked == "numpy":
        return f"{SWITCH}=numpy"
    if asked not in ("", "compiled"):
        raise Refused(f"{SWITCH} is '{os.environ[SWITCH]}'. Set it to numpy or compiled, or leave it unset.")
    try:
        importlib.import_module("._roll", __name__)
    except ImportError:
        if asked:
            raise Refused(
                f"{SWITCH} is compiled, but the kernel is not built. Install with a C compiler."
            ) from None
        return "the install found no working C compiler"
    return None
