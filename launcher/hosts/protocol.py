"""What the launcher and a supervisor say over standard input and output: marked lines of base64.

Lines survive `srun`, and the mark sets them apart from whatever a login script prints.
"""

from __future__ import annotations

import base64
from typing import Any

import msgpack

PROTOCOL = 1
SILENCE_SECONDS = 10.0  # after which each side takes a remote connection for dropped
_MARK = b"hopsight:"


def encode(kind: str, **fields: Any) -> bytes:
    return (
        _MARK
        + base64.b64encode(msgpack.packb({"kind": kind, **fields}, unicode_errors="surrogatepass"))
        + b"\n"
    )


def decode(line: bytes) -> dict[str, Any] | None:
    """None for a line that is not ours."""
    try:
        content = msgpack.unpackb(base64.b64decode(line.partition(_MARK)[2]), unicode_errors="surrogatepass")
    except (ValueError, msgpack.UnpackException):
        return None
    return content if isinstance(content, dict) and "kind" in content else None
