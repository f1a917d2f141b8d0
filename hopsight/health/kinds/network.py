"""What an agent says of its links, and of the other agents' readings."""

from __future__ import annotations

from ...errors import listing
from ..notice import INFO, Gravity, notice_kind


@notice_kind("link-silent", INFO)
def link_silent(sender: str) -> str:
    return f"the link from {sender} has gone silent"


@notice_kind("link-late", INFO)
def link_late(sender: str, steps: int) -> str:
    return f"the link from {sender} is {steps} steps late"


@notice_kind("link-withholds")
def link_withholds(sender: str) -> str:
    return (
        f"{sender} keeps talking, but passes on none of the readings that are routed through it. They take "
        f"another way if there is one. Check the node {sender}"
    )


@notice_kind("link-back", INFO)
def link_back(sender: str) -> str:
    return f"the link from {sender} is back"


@notice_kind("no-readings", INFO)
def no_readings(source: str, since: int) -> str:
    return f"no usable reading of {source} since step {since}; going on without it"


@notice_kind("readings-back", INFO)
def readings_back(source: str) -> str:
    return f"readings of {source} are back"


@notice_kind("flapping", INFO)
def flapping(what: str) -> str:
    return f"{what} keep coming and going, so ever fewer of the changes are logged"


@notice_kind("cut-off", INFO)
def cut_off(sources: list[str]) -> str:
    return f"cut off from {listing(sources)}; the other sensors still see the same states"


@notice_kind("cannot-see", gravity=Gravity.GRAVE)
def cannot_see(sources: list[str], states: list[str]) -> str:
    return f"cut off from {listing(sources)}: can no longer see {listing(states)}, and only predicts there"


@notice_kind("inputs-cut-off", gravity=Gravity.GRAVE)
def inputs_cut_off(sources: list[str]) -> str:
    return (
        f"cut off from the inputs that are measured by {listing(sources)}. They keep their last values, so "
        "the estimate may drift further than its std says"
    )


@notice_kind("no-guarantee", gravity=Gravity.GRAVE)
def no_guarantee(reason: str) -> str:
    return f"the guarantee is gone: {reason}"


@notice_kind("rejoined", INFO)
def rejoined(alone: bool) -> str:
    origin = "nothing known, as no neighbour's estimate could be used" if alone else "a neighbour's estimate"
    return f"rejoined, starting from {origin}"


@notice_kind("rejected")
def rejected(what: str, reason: str, total: int) -> str:
    return f"rejected {what}, as {reason}{f' ({total:,} so far)' if total > 1 else ''}"


@notice_kind("other-model")
def other_model(neighbour: str, parts: list[str]) -> str:
    return (
        f"its model differs from that of {neighbour}, in {listing(parts)}. "
        "Restart both with the configs of the newest `hopsight deploy`"
    )


@notice_kind("same-model", INFO)
def same_model(neighbour: str) -> str:
    return f"its model is that of {neighbour} again"


@notice_kind("sensor-changed", INFO)
def sensor_changed(agent: str, keys: list[str]) -> str:
    return f"{agent} has come back with another {listing(keys)}, which is used from now on"


@notice_kind("agents-gone", INFO)
def agents_gone(agents: list[str]) -> str:
    return f"no link leads to {listing(agents)} any more"


@notice_kind("old-neighbour")
def old_neighbour(neighbour: str) -> str:
    return (
        f"its sensor or its links differ from what {neighbour} holds, which runs an earlier release and "
        "takes up no change. Install this release on every host, and restart the nodes"
    )


@notice_kind("unresolved")
def unresolved(name: str, problem: str) -> str:
    return f"no address is known for {name}: {problem}. It goes on trying. Check the name, or give an address"
