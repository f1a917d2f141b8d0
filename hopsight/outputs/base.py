"""What every output provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal

from ..util.scenario_keys import ScenarioKey
from ..util.serialization import REST, Key, keyed

FIRST_TRY_SECONDS = 1.0  # that a node's start waits for a name server or a broker
FORMAT = ScenarioKey(
    "format", Literal["json", "float64"], "float64 is the step and then the estimate", default="json"
)


@keyed
@dataclass(frozen=True)
class OutputSpec:
    """Where a node sends each estimate for other programs.

    `options` are the scenario's keys. `attachment` is the content of the file that they name.
    """

    type: Annotated[str, Key("type")]
    attachment: Annotated[bytes | None, Key("attachment", since=3)] = None
    options: Annotated[dict[str, Any], REST] = field(default_factory=dict)


class Output(ABC):
    """A way to send messages that never blocks. The constructor raises Refused for keys that cannot work.

    `address` is how a warning names where the messages go.
    """

    keys: ClassVar[tuple[ScenarioKey, ...]]  # their values come in `spec.options`
    address: str

    @abstractmethod
    def __init__(self, spec: OutputSpec) -> None: ...

    @classmethod
    @abstractmethod
    def validate(cls, spec: OutputSpec) -> None:
        """Raises Refused or BadKey for a mistake that shows without opening anything."""

    @abstractmethod
    def send(self, message: bytes) -> str | None:
        """Gives the reason, if the message is dropped."""

    @abstractmethod
    def close(self) -> None: ...
