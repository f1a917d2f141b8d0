"""What `check` says that the network can survive."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from hopsight.errors import listing
from hopsight.util.number_text import counted, figure

_MOST_LOSSES = 4


def resilience_lines(resilience: dict[str, Any]) -> Iterator[str]:
    yield _liars(resilience)
    yield from _blinding(resilience["blinds"], "node")
    yield from _blinding(resilience["link_blinds"], "link")
    if not (resilience["blinds"] or resilience["link_blinds"]):
        yield "No agent is blinded by the loss of one node or link."
    for kind, blinds in (("node", "blinds"), ("link", "link_blinds")):
        if worst := resilience[f"worst_{kind}_loss"]:
            yield _worst(worst, kind, bool(resilience[blinds]))


def _liars(resilience: dict[str, Any]) -> str:
    liars = resilience["liars"]
    if liars:
        line = f"Any {counted(liars, 'wrong sensor')} can be told from the others."
    elif resilience["liars_is_exact"]:
        line = "A wrong sensor cannot always be told from the others."
    else:
        line = "It is not proven that a wrong sensor can always be told from the others."
    if not resilience["liars_is_exact"]:
        line += " That is a lower bound, as the search was too large to finish."
    if resilience["unchecked"]:
        line += f" No other sensor can check {listing(resilience['unchecked'])}."
    return line


def _blinding(blinds: dict[str, list[str]], kind: str) -> Iterator[str]:
    gravest = sorted(blinds, key=lambda lost: -len(blinds[lost]))
    for lost in gravest[:_MOST_LOSSES]:
        yield f"The loss of the {kind} {lost} blinds {listing(blinds[lost])}."
    if len(gravest) > _MOST_LOSSES:
        more = counted(len(gravest) - _MOST_LOSSES, f"other {kind}")
        yield f"The same goes for {more}. --json shows all."


def _worst(worst: dict[str, Any], kind: str, blinds: bool) -> str:
    whose = "of an agent that is not blind " if blinds else ""
    is_bound = not worst["is_exact"]
    line = (
        f"After the loss of one {kind}, the worst limit {whose}is {'at least ' if is_bound else ''}"
        f"{figure(worst['mse'])}, at {worst['agent']} without {worst['lost']}."
    )
    if is_bound:
        line += " That is a bound, as there were too many cases to try them all."
    return line
