"""What is wrong with the files of a run folder, so that what is intact opens with a warning."""

from __future__ import annotations

from ..errors import listing
from ..network.faults import covers
from ..util.reserved_names import PLANT
from . import layout
from .data_files import DataFiles
from .events import damaged_lines
from .summary import Summary, entry_of


def find_damage(stored: DataFiles, summary: Summary, finished: bool) -> list[str]:
    """A sentence for each damaged file. A run that never `finished` may end anywhere."""
    found = []
    if lines := damaged_lines(stored.folder, finished):
        subject = f"Line {lines[0]} is" if len(lines) == 1 else f"Lines {listing(lines, 5)} are"
        found.append(f"{layout.EVENTS}: {subject} damaged, and left out.")
    for process in stored.description.widths if finished else ():
        count = stored.row_count(process)
        expected = _expected_rows(stored, summary, process)
        if count < expected:
            found.append(
                f"{layout.data_file(process)} is cut short: it has {count:,} of {expected:,} rows. The rest "
                "reads as NaN, and the summary's figures are those of the whole run."
            )
    return found


def _expected_rows(stored: DataFiles, summary: Summary, process: str) -> int:
    steps: int = summary["steps"]
    written: int | None = entry_of(summary, process)["rows"]
    if written is not None:
        return min(written, steps)
    # The first release did not count the rows. Only some of its runs were sure to have them all.
    description = stored.description
    if summary["status"] != "completed":
        return 0
    is_torn = stored.size(process) % (8 * description.widths[process]) > 0
    may_be_absent = process != PLANT and (
        description.realtime or covers(description.agents[process].outages, steps - 1)
    )
    return steps if is_torn or not may_be_absent else 0
