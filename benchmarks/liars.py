"""What the bank of filters costs: tracking20 with `observer.liars`, against the same run without."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import hopsight

from .measuring import Settings, alternate, judged, row, seconds

_LONG: dict[str, Any] = {"run.steps": 5_000}
_LIE = {"faults": [{"agent": "s03", "bias": 4, "during": [100]}]}
_LOSS = {"run.steps": 500, "faults": [{"links": "all", "loss": 0.1}]}


def rows(settings: Settings) -> Iterator[str]:
    for what, work, keys, liars, most in (
        ("`simulate`, 200 steps", hopsight.simulate, {}, 1, 5),
        ("`simulate`, 5,000 steps", hopsight.simulate, _LONG, 1, 5),
        ("The same with a sensor that lies", hopsight.simulate, _LONG | _LIE, 1, 5),
        ("`run`, 200 steps", hopsight.run, {}, 1, 5),
        ("`simulate`, 500 steps with 10% loss", hopsight.simulate, _LOSS, 1, None),
        ("`simulate`, 1,000 steps", hopsight.simulate, {"run.steps": 1_000}, 2, None),
    ):
        scenarios = [hopsight.load("tracking20", keys | more) for more in ({"observer.liars": liars}, {})]
        with warnings.catch_warnings(action="ignore"):
            ours, plain = alternate(settings, *(partial(seconds, partial(work, one)) for one in scenarios))
        cells = f"{what}, `liars: {liars}`", f"{ours:.2f} s", f"without: {plain:.2f} s"
        yield row(*cells, f"{ours / plain:.3g}×") if most is None else judged(*cells, ours / plain, most=most)
