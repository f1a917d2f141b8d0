"""`hopsight fit`: its progress, and what it prints."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import click

from hopsight.analysis.noise_fit.fitter import Progress
from hopsight.analysis.noise_fit.fitting import fit_noise
from hopsight.analysis.noise_fit.result import WITHIN, Fit, FittedValue, writable
from hopsight.analysis.verification import verify
from hopsight.errors import Refused, listing
from hopsight.scenario import load

from .terminal.text import console, figure, say, shown_path, table

_LINE_SECONDS = 5.0  # between lines of progress, where they cannot be redrawn


def fit_command(
    given: str,
    changes: Sequence[str],
    out: Path | None,
    parameters: Sequence[str],
    keep_noise: bool,
    as_json: bool,
) -> None:
    if out is not None:
        writable(out)
    with _progress() as progress:
        found = fit_noise(Path(given).expanduser(), changes, progress, parameters, keep_noise)
    saved = None if out is None else found.save(out)
    if saved is not None:
        found.warnings.extend(_objections(saved))
    messages = console(stderr=True)
    for warning in found.warnings:
        say(messages, f"warning: {warning}", "yellow")
    if as_json:
        click.echo(json.dumps(found.as_dict(), indent=2))
    else:
        _print_fit(found)
    if saved is not None:
        say(messages if as_json else console(), f"The scenario with these values is in {shown_path(saved)}")
    elif not as_json:
        say(console(), "With --out FILE, these values are written into a scenario.", "dim")


@contextmanager
def _progress() -> Iterator[Progress]:
    messages = console(stderr=True)
    next_line = 0.0

    def show(tried: int, best: float) -> None:
        nonlocal next_line
        text = f"Fitting: the best log-likelihood is {best:,.2f}, after try {tried:,}"
        if messages.is_terminal:
            status.update(text)
        elif time.monotonic() >= next_line:
            next_line = time.monotonic() + _LINE_SECONDS
            say(messages, text)

    with messages.status("Reading") as status:
        yield show


def _objections(saved: Path) -> list[str]:
    """A method's design depends on the noise, so the new scenario is checked as a run would check it."""
    try:
        verify(load(saved))
    except Refused as refusal:
        return [f"The fitted scenario does not run as it is. {refusal}"]
    return []


def _print_fit(found: Fit) -> None:
    out = console()
    if found.fitted_parameters:
        rows = [
            [name, figure(before, 6), figure(value, 6), "any" if math.isinf(error) else figure(error, 2)]
            for name, before, value, error in found.fitted_parameters
        ]
        out.print(table(["parameter", "before", "fitted", "standard error"], rows, words=(0,)))
        out.print()
    rows = [
        [value.key, value.name, figure(value.before), figure(value.value), _range(value), _remark(value)]
        for value in found.values
    ]
    if rows:
        out.print(table(["key", "of", "before", "fitted", "95% range", ""], rows, words=(0, 1, 5)))
        out.print()
    rows = [
        [entry.agent, entry.output, f"{entry.readings:,}", figure(entry.before, 3), figure(entry.after, 3)]
        for entry in found.innovations
    ]
    out.print(table(["agent", "output", "readings", "innovations before", "after"], rows, words=(0, 1)))
    say(
        out, "The innovations are normalised mean squares in one central filter, and should be near 1.", "dim"
    )
    change = f"from {found.log_likelihood_before:,.3f} to {found.log_likelihood:,.3f}"
    say(out, f"Over {found.steps:,} steps, the log-likelihood goes {change}.")
    if found.undetermined:
        say(
            out,
            f"The data cannot determine {listing(found.undetermined)} to within a factor of {WITHIN:g}. "
            "Other values in those ranges explain the readings about as well. A longer recording may tell.",
            "yellow",
        )


def _range(value: FittedValue) -> str:
    return "any" if math.isinf(value.high) else f"{figure(value.low, 2)} to {figure(value.high, 2)}"


def _remark(value: FittedValue) -> str:
    if value.stays_zero:
        return "stays 0"
    return "" if value.is_determined else "not determined"
