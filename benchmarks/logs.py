"""Reading a recording against pandas on the same file, and how time and memory grow with its rows."""

from __future__ import annotations

import gzip
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import hopsight

from .measuring import Settings, alternate, judged, seconds

_ROWS = 500_000
_FORMATS: dict[str, tuple[str, Callable[[str], object], float]] = {
    "log.csv": ("CSV", pd.read_csv, 3),
    "log.csv.gz": ("gzipped CSV", pd.read_csv, 3),
    "log.jsonl": ("JSON lines", partial(pd.read_json, lines=True), 3),
    "log.parquet": ("Parquet", pd.read_parquet, 2),
}
# Run in a process of its own, whose peak of memory is that of one reading. It counts no system time, which
# in a virtual machine is mostly the host's cost of handing over fresh memory.
_COST = """
import re, resource, sys
from pathlib import Path
from benchmarks.logs import load

def mebibytes(key):
    return int(re.search(key + r":\\s+(\\d+)", Path("/proc/self/status").read_text())[1]) / 1024

load("first/" + Path(sys.argv[1]).name)
before = mebibytes("VmRSS")
start = resource.getrusage(resource.RUSAGE_SELF).ru_utime
load(sys.argv[1])
peak = mebibytes("VmHWM") - before
turns = int(sys.argv[2])
for _ in range(turns - 1):
    load(sys.argv[1])
print((resource.getrusage(resource.RUSAGE_SELF).ru_utime - start) / turns, peak)
"""


def load(file: str) -> hopsight.Scenario:
    """All from the file's name to readings on their steps, which is more than pandas does."""
    plant = {"states": ["x"], "A": 1, "Q": 1, "period": 0.1, "source": {"type": "replay", "file": file}}
    return hopsight.Scenario(plant, {name: {"measures": "x", "R": 1} for name in "abc"}, "line")


def rows(settings: Settings) -> Iterator[str]:
    for folder, count in (("first", 1000), ("short", _ROWS), ("long", 10 * _ROWS)):
        _write(Path(folder), count)
    for file, (what, read, most) in _FORMATS.items():
        sides: list[Callable[[], object]] = [partial(load, f"short/{file}"), partial(read, f"short/{file}")]
        for side in sides:
            side()
        ours, theirs = alternate(settings, *(partial(seconds, side) for side in sides))
        yield judged(
            f"{what}, 500,000 rows", f"{ours:.3f} s", f"pandas: {theirs:.3f} s", ours / theirs, most=most
        )
    for file, (what, _, _) in _FORMATS.items():
        long, short = alternate(
            settings, partial(_cost, f"long/{file}", 1), partial(_cost, f"short/{file}", 5)
        )
        shown = ["{:.2f} s, {:.0f} MiB".format(*cost) for cost in (long, short)]
        ratio = max(long[0] / short[0], long[1] / short[1])
        yield judged(f"{what}, ten times the rows", shown[0], f"500,000 rows: {shown[1]}", ratio, most=12)


def _write(folder: Path, count: int) -> None:
    import pyarrow as pa
    import pyarrow.csv

    readings = np.random.default_rng(0).normal(20, 1, (3, count)).round(3)
    frame = pd.DataFrame({"time": np.arange(count) / 10, **dict(zip("abc", readings, strict=True))})
    folder.mkdir()
    frame.to_parquet(folder / "log.parquet")
    frame.to_json(folder / "log.jsonl", orient="records", lines=True)
    pyarrow.csv.write_csv(pa.table(frame), folder / "log.csv")
    (folder / "log.csv.gz").write_bytes(gzip.compress((folder / "log.csv").read_bytes(), 1))


def _cost(file: str, turns: int) -> list[float]:
    """Seconds of user CPU time, and MiB."""
    program = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r}){_COST}"
    printed = subprocess.run(
        [sys.executable, "-c", program, file, str(turns)], capture_output=True, check=True, text=True
    )
    return [float(number) for number in printed.stdout.split()]
