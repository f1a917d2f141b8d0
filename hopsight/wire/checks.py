"""The checks that frames of every form share."""

from __future__ import annotations

from collections import deque
from dataclasses import astuple
from typing import Any

import msgpack
import numpy as np

from ..network.graph import DOWN
from ..network.messages import LinkStateUpdate
from ..network.view import AgentInfo
from ..util.arrays import LARGEST_VALUE, Array
from ..util.serialization import from_plain

_RECENT_UPDATES = 8
# An agent stops itself at LARGEST_VALUE, so what it sends on the way there must still pass.
_LARGEST_ON_WIRE = LARGEST_VALUE * 1e50
MODEST_TOP_BYTES = bytes([*range(0x5E), *range(0x80, 0xDE)])  # of the numbers within ±2⁴⁸¹


class BadMessage(Exception):
    """A peer's fault, never ours."""


class MessageChecks:
    """Reads and checks what depends on the number of states."""

    def __init__(self, states: int) -> None:
        self._states = states
        self._pack = msgpack.Packer().pack
        # An update is repeated until it is heard, and reading it anew would slow a late node further.
        self._recent_updates: deque[tuple[bytes, LinkStateUpdate]] = deque(maxlen=_RECENT_UPDATES)

    def update(self, body: Any, sent: int) -> LinkStateUpdate:
        update = self._built_update(body)
        n = self._states
        for reported, delays in update.links.values():
            if not 0 <= reported <= sent or not all(0 < delay <= DOWN for delay in delays.values()):
                raise BadMessage("a report on links is out of range")
        if not all(0 <= step <= sent for step in update.issued.values()):
            raise BadMessage("an agent info is from the future")
        for info in update.infos:
            self.check_info(info)
        for array, shape in ((update.estimate, (n, 1)), (update.root, (n, n))):
            if array is not None:
                require_matrix(array, shape)
        if update.inputs is not None:
            require_finite(update.inputs.tobytes())
        return update

    def _built_update(self, body: Any) -> LinkStateUpdate:
        packed = self._pack(body)  # as values, a malformed 2.0 would equal a known 2
        for known, update in self._recent_updates:
            if known == packed:
                return update
        update = from_plain(LinkStateUpdate, body)
        if _is_routing_only(update):
            self._recent_updates.appendleft((packed, update))
        return update

    def check_info(self, info: AgentInfo) -> None:
        p = len(info.C)
        require_matrix(info.C, (p, self._states))
        require_matrix(info.R, (p, p))
        np.linalg.cholesky(info.R)  # its LinAlgError is a ValueError
        if info.every < 1 or len(info.nonlinear) > p:
            raise BadMessage("a sensor's period or its nonlinear outputs do not fit")
        if info.form is not None:
            info.form.check(p)  # it raises ValueError
        for output in info.nonlinear:
            if not all(0 <= state < self._states for state in output.states):
                raise BadMessage("a nonlinear output does not fit the states")
            output.check()  # its BadKey is a ValueError
            numbers = [value for value in astuple(output) if not isinstance(value, str)]
            require_finite(np.hstack(numbers).astype(float).tobytes())


def _is_routing_only(update: LinkStateUpdate) -> bool:
    return not update.infos and update.estimate is None and update.root is None and update.inputs is None


def require_matrix(array: Array, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise BadMessage(f"a matrix has the shape {array.shape}, not {shape}")
    require_finite(array.tobytes())


def is_modest(numbers: bytes) -> bool:
    """Whether all are finite and of an ordinary size. It looks at one byte of each, and needs no NumPy."""
    return not numbers[7::8].translate(None, MODEST_TOP_BYTES)


def require_finite(data: bytes) -> None:
    if (len(data) % 8 or not is_modest(data)) and not np.abs(np.frombuffer(data)).max() < _LARGEST_ON_WIRE:
        raise BadMessage("it holds a number that is not finite")


def require_finite_or_gaps(data: bytes) -> None:
    if not is_modest(data) and (np.abs(np.frombuffer(data)) >= _LARGEST_ON_WIRE).any():
        raise BadMessage("it holds a number that is not finite")
