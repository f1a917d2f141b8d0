"""A run as one .npz, .csv, .parquet or .mat file."""

from __future__ import annotations

import csv
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import Refused
from ..util.arrays import Array
from ..util.extras import require
from ..util.reserved_names import PLANT
from .data_files import DataFiles
from .layout import MATRICES, Description

_LARGEST_MAT_VARIABLE = 2**31


class _Variable(NamedTuple):
    """An array of an export: the same `part` of the rows of each of these processes."""

    name: str
    shape: tuple[int, ...]
    processes: list[str]
    part: str


def export_run(stored: DataFiles, steps: range, file: Path) -> None:
    writers = {".npz": _npz, ".csv": _csv, ".parquet": _parquet, ".mat": _mat}
    if file.suffix.lower() not in writers:
        raise Refused(f"{file}: the ending says which format to write. Give .npz, .csv, .parquet or .mat.")
    if file.resolve() == (stored.folder / MATRICES).resolve():
        raise Refused(f"{file} belongs to the run's scenario. Give another name.")
    with replacing(file) as draft:
        writers[file.suffix.lower()](stored, steps, draft)


@contextmanager
def replacing(file: Path) -> Iterator[Path]:
    """A draft to write, which takes the file's place only once it is whole."""
    draft = file.with_name(f".{file.name}.new")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise Refused(f"{file} cannot be written: {error.strerror}. Give another place.") from None


def table_columns(description: Description, with_std: bool) -> list[str]:
    """All distinct, and none can begin a formula. Readings and truth are named as `replay` reads them."""
    leading = ["step", "time", *(f"true_{state}" for state in description.states)]
    leading += [f"input_{index + 1}" for index in range(len(description.u0))]
    estimates = [
        f"{prefix}_{name}_{state}"
        for prefix in (("est", "std") if with_std else ("est",))
        for name in description.agents
        for state in description.states
    ]
    readings = _reading_columns(description, others=leading + estimates)
    return _distinct([*leading, *readings, *estimates])


def table_rows(stored: DataFiles, steps: range, with_std: bool) -> Array:
    description = stored.description
    rows = {process: stored.rows(process, steps) for process in description.widths}
    parts = [np.array(steps, float)[:, None], times_of(description, steps)[:, None]]
    parts += [rows[PLANT]["truth"], rows[PLANT]["inputs"]]
    parts += [rows[description.holder(name)][f"y_{name}"] for name in description.agents]
    parts += [rows[name]["estimate"] for name in description.agents]
    if with_std:
        parts += [rows[name]["std"] for name in description.agents]
    return np.hstack(parts)


def _reading_columns(description: Description, others: list[str]) -> list[str]:
    """A single output goes by its agent's name, unless another column could be called that."""
    numbered = {
        name: [f"{name}.{row + 1}" for row in range(len(agent.C))]
        for name, agent in description.agents.items()
    }
    taken = {title.casefold() for titles in (others, *numbered.values()) for title in titles}
    return [
        name if len(titles) == 1 and name.casefold() not in taken else title
        for name, titles in numbered.items()
        for title in titles
    ]


def _distinct(names: list[str]) -> list[str]:
    """A name that has come before gets a number, as when agent a has a state b_c, and agent a_b one c."""
    taken = set(names)
    seen: Counter[str] = Counter()
    result = []
    for name in names:
        seen[name] += 1
        if seen[name] > 1:
            name = next(f"{name}_{number}" for number in count(2) if f"{name}_{number}" not in taken)
            taken.add(name)
        result.append(name)
    return result


def times_of(description: Description, steps: range) -> Array:
    """Rounded, so that step 3 of 0.1 s is written as 0.3."""
    digits = 12 - min(0, int(np.floor(np.log10(description.period))) + 3)
    return (np.arange(steps.start, steps.stop, dtype=float) * description.period).round(digits)


def _csv(stored: DataFiles, steps: range, file: Path) -> None:
    with_std = stored.has_std(steps)
    columns = table_columns(stored.description, with_std)
    # Excel takes a file for UTF-8 only if it has the mark, which other readers do not all skip.
    with file.open("w", newline="", encoding="utf-8" if "".join(columns).isascii() else "utf-8-sig") as text:
        csv.writer(text, lineterminator="\n").writerow(columns)
        for chunk in stored.chunks(steps, len(columns)):
            for step, *values in table_rows(stored, chunk, with_std).tolist():
                text.write(f"{step:.0f},{','.join(map(repr, values)).replace('nan', 'NaN')}\n")


def _parquet(stored: DataFiles, steps: range, file: Path) -> None:
    """The columns of the .csv, with null for what is unknown."""
    parquet = require("pyarrow.parquet", "parquet", "Writing Parquet")
    import pyarrow as pa

    with_std = stored.has_std(steps)
    titles = table_columns(stored.description, with_std)
    schema = pa.schema([(title, pa.int64() if title == "step" else pa.float64()) for title in titles])
    with file.open("wb") as binary, parquet.ParquetWriter(binary, schema) as writer:
        for chunk in stored.chunks(steps, len(titles)):
            columns = [pa.array(values, from_pandas=True) for values in table_rows(stored, chunk, with_std).T]
            writer.write_table(pa.table(columns, schema=schema))


def _facts(description: Description, steps: range) -> dict[str, Any]:
    return {
        "period": description.period,
        "first_step": steps.start,
        "estimate_kind": description.estimate,
        "time": np.arange(steps.start, steps.stop, dtype=float) * description.period,
    }


def _variables(stored: DataFiles, steps: range) -> Iterator[_Variable]:
    description = stored.description
    agents = list(description.agents)
    states = len(description.states)
    yield _Variable("estimates", (len(agents), len(steps), states), agents, "estimate")
    if stored.has_std(steps):
        yield _Variable("std", (len(agents), len(steps), states), agents, "std")
    yield _Variable("truth", (len(steps), states), [PLANT], "truth")
    yield _Variable("inputs", (len(steps), len(description.u0)), [PLANT], "inputs")
    for name, agent in description.agents.items():
        yield _Variable(f"y_{name}", (len(steps), len(agent.C)), [description.holder(name)], f"y_{name}")


def _npz(stored: DataFiles, steps: range, file: Path) -> None:
    description = stored.description
    names = {"agents": list(description.agents), "states": description.states}
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in (names | _facts(description, steps)).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.array(value))
        for variable in _variables(stored, steps):
            with archive.open(f"{variable.name}.npy", "w", force_zip64=True) as entry:
                header = {"descr": "<f8", "fortran_order": False, "shape": variable.shape}
                np.lib.format.write_array_header_1_0(entry, header)
                for process in variable.processes:
                    for chunk in stored.chunks(steps):
                        entry.write(stored.rows(process, chunk)[variable.part].tobytes())


def _mat(stored: DataFiles, steps: range, file: Path) -> None:
    from scipy.io import savemat

    description = stored.description
    content = _facts(description, steps)
    content["time"] = content["time"][:, None]  # a column, as the steps run down the other arrays
    content["first_step"] = float(steps.start)  # MATLAB rounds whatever is computed from an integer
    content["agents"] = np.array(list(description.agents), object)
    content["states"] = np.array(description.states, object)
    for variable in _variables(stored, steps):
        if 8 * np.prod(variable.shape, dtype=float) >= _LARGEST_MAT_VARIABLE:
            raise Refused("This run is too large for a .mat file, whose variables end at 2 GB. Export .npz.")
        name = re.sub(r"\W", "_", variable.name, flags=re.ASCII)
        while name in content:
            name += "_"
        parts = [stored.part(process, variable.part, steps) for process in variable.processes]
        content[name] = np.array(parts).reshape(variable.shape)
    with file.open("wb") as binary:
        savemat(binary, content, long_field_names=True)
