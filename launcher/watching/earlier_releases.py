"""The summary of an earlier release says nothing of the loop or the links, so its newest events are asked."""

from __future__ import annotations

from contextlib import suppress
from itertools import chain, islice

from ruamel.yaml.error import YAMLError

from hopsight.records import layout
from hopsight.records.data_files import DataFiles
from hopsight.records.events import event_of, notice_of
from hopsight.records.run_state import UP, RunState
from hopsight.records.summary import Summary, new_statistics
from hopsight.util.reserved_names import PLANT

from .events import last_events

_MOST_EVENTS = 500


def add_standing(summary: Summary, folders: list[DataFiles]) -> None:
    """`folders` are the newest ones, newest first."""
    newest = folders[0]
    processes = new_statistics(newest.description)
    with suppress(FileNotFoundError, YAMLError):
        scenario = (newest.folder / layout.SCENARIO).read_text(encoding="utf-8", errors="replace")
        metadata = layout.RunMetadata(newest.description, scenario, {})
        state = RunState(metadata, processes, dict.fromkeys(processes, 0))
        if summary["plant"]["state"] == UP:
            state.heard(PLANT, 0.0, 0.0)
        events = list(islice(chain.from_iterable(map(last_events, folders)), _MOST_EVENTS))
        for event in reversed(events):
            if event["process"] in processes:
                state.take(event["process"], notice_of(event))
        summary["standing"] = [event_of(process, notice) for process, notice in state.standing()]
        if state.loop is not None:
            summary["loop"] = state.loop
