"""Keeps each neighbour up to date over links that lose messages: updates are repeated until heard."""

from __future__ import annotations

from collections.abc import Iterable


class Gossip:
    """Which neighbours are owed a link-state update."""

    def __init__(self, neighbours: list[str], step: int, joining: bool) -> None:
        self.heard = dict.fromkeys(neighbours, -1)  # the latest step that we have from each
        self.due: dict[str, int] = dict.fromkeys(neighbours, step) if joining else {}  # since that step
        self.joining = set(neighbours) if joining else set()  # have not yet welcomed us
        self.welcome: set[str] = set()  # are owed our agent infos and estimate

    def tell(self, neighbours: Iterable[str], step: int) -> None:
        self.due.update(dict.fromkeys(neighbours, step))

    def acknowledged(self, neighbour: str, heard: int) -> None:
        if heard >= self.due[neighbour]:
            del self.due[neighbour]
            self.welcome.discard(neighbour)
