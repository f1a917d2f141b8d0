"""What a process does under systemd, and what it syncs."""

import os
import time

import pytest
from cluster import Started, free_ports, sets, until

from hopsight.records.folder import RunFolder, replace_file


def logged(tmp_path, *arguments, stream=None, text):
    """Its stderr is taken for the journal, unless `stream` names another."""
    script = f'JOURNAL_STREAM={stream or "$(stat -Lc %d:%i /dev/stderr)"} exec "$@"'
    with Started(*arguments, prefix=["sh", "-c", script, "-"], cwd=tmp_path) as started:
        started.wait_for_text(text)
        return started.output.splitlines()


@pytest.mark.system
def test_lines_for_the_journal_begin_with_their_priority(tmp_path):
    changes = {"hosts.local": {"ports": free_ports(5)}, "run.clock": "realtime", "run.steps": None}
    changes["plant.source"] = {"type": "serial", "port": str(tmp_path / "no port")}
    assert logged(tmp_path, "deploy", "line3", *sets(changes), "--out", "site", text="README")[0][:3] == "<4>"
    lines = logged(tmp_path, "plant", "site/local/plant.yaml", text="no port")
    assert lines[0].startswith("<6>plant is process") and lines[-1].startswith("<4>")
    assert logged(tmp_path, "node", "absent.yaml", text="absent")[0].startswith("<3>")
    assert not logged(tmp_path, "node", "absent.yaml", stream="1:1", text="absent")[0].startswith("<")


def test_every_summary_is_synced_before_it_replaces_the_last_and_that_at_a_bounded_rate(
    tmp_path, monkeypatch
):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_ino))
    folder = RunFolder(tmp_path / "run", in_background=True)
    summary = folder.path / "summary.json"
    began = time.monotonic()
    for number in range(500):
        folder.append("data/a.f64", bytes(8))
        folder.summarise(lambda number=number: replace_file(summary, b"%d" % number))
        time.sleep(0.001)
        assert not summary.exists() or summary.stat().st_ino in synced
    until(lambda: summary.read_text() == "499")
    assert len(synced) <= 2 + 6 * (time.monotonic() - began)
    folder.drain()
    folder.close(b"{}")
    assert (folder.path / "data/a.f64").stat().st_ino in synced
