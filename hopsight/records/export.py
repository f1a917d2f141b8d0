"""A run as one .npz, .csv or .mat file."""

from __future__ import annotations

import csv
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Refused
from ..util.arrays import Array
from ..util.reserved_names import PLANT
from .data_files import DataFiles
from .layout import MATRICES

_LARGEST_MAT_VARIABLE = 2**31


def export_run(stored: DataFiles, steps: int, file: Path) -> None:
    writers: dict[str, Callable[[DataFiles, int, Path], None]] = {".npz": _npz, ".csv": _csv, ".mat": _mat}
    if file.suffix.lower() not in writers:
        raise Refused(f"{file}: the ending says which format to write. Give .npz, .csv or .mat.")
    if file.resolve() == (stored.folder / MATRICES).resolve():
        raise Refused(f"{file} belongs to the run's scenario. Give another name.")
    draft = file.with_name(f".{file.name}.new")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            writers[file.suffix.lower()](stored, steps, draft)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise Refused(f"{file} cannot be written: {error.strerror}. Give another place.") from None


def table_columns(stored: DataFiles) -> list[str]:
    """The readings and the truth are named as `replay` reads them. No name can begin a formula."""
    description = stored.description
    names = ["step", "time", *(f"true_{state}" for state in description.states)]
    names += [f"input_{index + 1}" for index in range(len(description.u0))]
    for name, agent in description.agents.items():
        names += [name] if len(agent.C) == 1 else [f"{name}.{row + 1}" for row in range(len(agent.C))]
    for prefix in ("est", "std")[: 1 + description.has_deviations]:
        names += [f"{prefix}_{name}_{state}" for name in description.agents for state in description.states]
    return names


def table_rows(stored: DataFiles, first: int, last: int) -> Array:
    agents, steps = stored.description.agents, np.arange(first, last, dtype=float)[:, None]
    rows = {process: stored.rows(process, first, last) for process in (PLANT, *agents)}
    parts = [
        steps,
        (steps * stored.description.period).round(12),
        rows[PLANT]["truth"],
        rows[PLANT]["inputs"],
    ]
    parts += [rows[stored.holder(name)][f"y_{name}"] for name in agents]
    return np.hstack(parts + [rows[name][part] for part in ("estimate", "std") for name in agents])


def _csv(stored: DataFiles, steps: int, file: Path) -> None:
    columns = table_columns(stored)
    # Excel takes a file for UTF-8 only if it has the mark, which other readers do not all skip.
    with file.open("w", newline="", encoding="utf-8" if "".join(columns).isascii() else "utf-8-sig") as text:
        csv.writer(text, lineterminator="\n").writerow(columns)
        for first, last in stored.stretches(0, steps, len(columns)):
            for step, *values in table_rows(stored, first, last).tolist():
                text.write(f"{step:.0f},{','.join(map(repr, values)).replace('nan', 'NaN')}\n")


def _variables(stored: DataFiles, steps: int) -> Iterator[tuple[str, tuple[int, ...], list[tuple[str, str]]]]:
    """Each array's name and shape, and the parts of processes' rows that it is made of."""
    description, n = stored.description, len(stored.description.states)
    agents = description.agents
    yield "estimates", (len(agents), steps, n), [(name, "estimate") for name in agents]
    if description.has_deviations:
        yield "std", (len(agents), steps, n), [(name, "std") for name in agents]
    yield "truth", (steps, n), [(PLANT, "truth")]
    yield "inputs", (steps, len(description.u0)), [(PLANT, "inputs")]
    for name, agent in agents.items():
        yield f"y_{name}", (steps, len(agent.C)), [(stored.holder(name), f"y_{name}")]


def _npz(stored: DataFiles, steps: int, file: Path) -> None:
    description = stored.description
    small = {"agents": list(description.agents), "states": description.states, "period": description.period}
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in small.items():
            with archive.open(f"{name}.npy", "w") as entry:
                np.lib.format.write_array(entry, np.array(value))
        for name, shape, parts in _variables(stored, steps):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                header = {"descr": "<f8", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(entry, header)
                for process, part in parts:
                    for first, last in stored.stretches(0, steps):
                        entry.write(stored.rows(process, first, last)[part].tobytes())


def _mat(stored: DataFiles, steps: int, file: Path) -> None:
    from scipy.io import savemat

    description = stored.description
    content: dict[str, Any] = {
        "agents": np.array(list(description.agents), object),
        "states": np.array(description.states, object),
        "period": description.period,
    }
    for name, shape, parts in _variables(stored, steps):
        if 8 * np.prod(shape, dtype=float) >= _LARGEST_MAT_VARIABLE:
            raise Refused("This run is too large for a .mat file, whose variables end at 2 GB. Export .npz.")
        name = re.sub(r"\W", "_", name, flags=re.ASCII)
        while name in content:
            name += "_"
        content[name] = np.array([stored.part(*part, 0, steps) for part in parts]).reshape(shape)
    with file.open("wb") as binary:
        savemat(binary, content, long_field_names=True)
