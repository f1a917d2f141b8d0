"""The key `missing`: what a logger writes for no reading, in all columns or in each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..files.tables.names import NameMatcher
from ..util.arrays import Array

Codes = Sequence[float | str]
Missing = Codes | Mapping[str, Codes]


def all_codes(missing: Missing) -> list[float | str]:
    return (
        [code for codes in missing.values() for code in codes] if isinstance(missing, Mapping) else [*missing]
    )


def keys_for(missing: Missing, names: Iterable[str]) -> list[str]:
    """The keys of a map that mean any of these names."""
    keys = NameMatcher(missing if isinstance(missing, Mapping) else ())
    return [key for name in names if (key := keys.match(name)) is not None]


def codes_for(missing: Missing, names: Iterable[str]) -> Codes:
    """Those of a column that goes by any of these names."""
    if not isinstance(missing, Mapping):
        return missing
    return [code for key in keys_for(missing, names) for code in missing[key]]


def with_gaps(values: Array, codes: Codes) -> Array:
    """With NaN in place of infinity and of the codes, also where float32 has rounded those."""
    numbers = np.array([code for code in codes if not isinstance(code, str)], float)
    gaps = np.isinf(values)
    if len(numbers):
        with np.errstate(over="ignore"):
            single = numbers.astype(np.float32)
            rounded = np.isin(values.astype(np.float32), single[(single != numbers) & np.isfinite(single)])
        gaps |= np.isin(values, numbers) | rounded
    return np.where(gaps, np.nan, values) if gaps.any() else values
