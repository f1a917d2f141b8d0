"""What a pushed source has to know of the scenario."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from ..util.serialization import Key, keyed

SKIPPED = -1  # the column of a title that is another source's


@keyed
@dataclass(frozen=True)
class PushPlan:
    """The columns are the source's readings. The plant's source then has the inputs and the true states.

    The plant takes each step `lag` periods after it is due, so that the values nearest to it are in.
    """

    titles: Annotated[dict[str, int], Key("titles")]  # the column of each
    names: Annotated[list[str], Key("names")]  # the best title of each column
    agents: Annotated[list[str], Key("agents")]  # whose each reading is
    switches: Annotated[list[int], Key("switches")]  # the columns that are inputs, and may be on or off
    window: Annotated[int, Key("window")]
    lag: Annotated[float, Key("lag")]
    steered: Annotated[bool, Key("steered")]  # the input depends on an estimate
    safe: Annotated[list[float], Key("safe")]
    unattended: Annotated[bool, Key("unattended")]
