"""What a sensor hands over, as a number or as a time."""

from __future__ import annotations

import math
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from ...util.arrays import LARGEST_VALUE

_SWITCH = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}
_OF_NUMPY = (np.ndarray, np.generic)
_LATEST_SECONDS = 1e11  # the year 5138. A larger time is in milliseconds, or in finer units


class Unusable(Exception):
    """A value that is a gap. Its text completes "it is …"."""


def number_of(given: Any, is_switch: bool = False) -> float:
    """NaN for None, which is a gap and no fault. Only an input may be on or off."""
    if type(given) is not float:
        given = _converted(given, is_switch)
    if abs(given) >= LARGEST_VALUE:
        raise Unusable("too large a number")
    number: float = given
    return number


def seconds_of(given: Any) -> float:
    """Unix seconds, from a number since 1970, a datetime or ISO 8601. One with no zone is in this host's."""
    try:
        seconds = number_of(given)
    except Unusable:
        seconds = math.nan
        with suppress(ValueError, TypeError, OverflowError, OSError):
            return (given if isinstance(given, datetime) else datetime.fromisoformat(given)).timestamp()
    if math.isnan(seconds):
        raise Unusable("not a time in Unix seconds or in ISO 8601")
    while seconds > _LATEST_SECONDS:
        seconds /= 1000
    return seconds


def text_of(payload: bytes) -> str:
    """Firmware in C may send the end of its string too."""
    return payload.decode(errors="replace").strip("\0\N{BYTE ORDER MARK}")


def _converted(given: Any, is_switch: bool) -> float:
    if isinstance(given, _OF_NUMPY) and given.size == 1:
        given = None if np.ma.is_masked(given) else given.item()
    if given is None:
        return math.nan
    if isinstance(given, bytes):
        given = text_of(given)
    if isinstance(given, bool):
        given = str(given)
    if isinstance(given, str):
        given = given.strip('" \t\r\n')
        if is_switch and given.lower() in _SWITCH:
            return _SWITCH[given.lower()]
        if "_" in given or given.lower().endswith("nan"):  # Python would read 1_0 as ten
            raise Unusable("not a number")
    try:
        return float(given)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        raise Unusable("not a number") from None
