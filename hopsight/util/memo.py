"""A cache whose size is bounded by the weight of what it holds."""

from __future__ import annotations

from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")
_MOST_WEIGHT = 8_000


class Memo(dict[K, V]):
    """A dict that starts afresh when it is full. A look-up costs no more than in any dict."""

    _weight = 0

    def keep(self, key: K, value: V, weight: int) -> V:
        self._weight += weight + 8
        if self._weight > _MOST_WEIGHT and len(self) > 8:
            self.clear()
            self._weight = weight
        self[key] = value
        return value
