"""What the launcher and a supervisor say over standard input and output: marked lines of base64.

Lines survive `srun`, and the mark sets them apart from whatever a login script prints.

    supervisor says                     launcher says
    hello: version, format, abilities   bind: the addresses of the processes, and the modules to preload
    bound: the ports, or refused        start: a process and its config, after any `shared` data in it
    loaded                              legacy: what to tidy up if the launcher is killed
    log, exit: of one process           finish
    beat, every second                  beat, every second

Either side ignores kinds and fields that it does not know, so that different versions work together.
"""

from __future__ import annotations

import base64
from collections.abc import Callable, Sequence
from typing import Any

import msgpack

PROTOCOL = 1
BEAT_SECONDS = 1.0
# TCP backs off, so a connection that was cut for 15 s can stay silent for twice as long.
SILENCE_SECONDS = 40.0
_MARK = b"hopsight:"
_SHARED_FROM_BYTES = 4096


def encode(kind: str, **fields: Any) -> bytes:
    packed = msgpack.packb({"kind": kind, **fields}, unicode_errors="surrogatepass")
    return _MARK + base64.b64encode(packed) + b"\n"


def decode(line: bytes, shared: Sequence[bytes] = ()) -> dict[str, Any] | None:
    """None for a line that is not ours. `shared` is the data that a `SharedData` has sent so far."""
    # Base64 has no colon, so the last mark is ours, even after a banner that has one and no line end.
    _, mark, text = line.rpartition(_MARK)
    if not mark:
        return None
    try:
        content = msgpack.unpackb(
            base64.b64decode(text),
            unicode_errors="surrogatepass",
            ext_hook=lambda code, index: shared[int(index)],
        )
    except (ValueError, IndexError, msgpack.UnpackException):
        return None
    return content if isinstance(content, dict) and "kind" in content else None


class SharedData:
    """The large arrays that one supervisor has. Every node's config holds the model, which is sent once."""

    def __init__(self, send: Callable[[bytes], None]) -> None:
        self._send = send
        self._indices: dict[bytes, int] = {}

    def refer(self, plain: Any) -> Any:
        """The same content with a reference in place of each large array, which is sent now if it is new."""
        if isinstance(plain, dict):
            return {key: self.refer(item) for key, item in plain.items()}
        if isinstance(plain, list):
            return [self.refer(item) for item in plain]
        if not isinstance(plain, bytes) or len(plain) < _SHARED_FROM_BYTES:
            return plain
        if plain not in self._indices:
            self._indices[plain] = len(self._indices)
            self._send(plain)
        return msgpack.ExtType(0, str(self._indices[plain]).encode())
