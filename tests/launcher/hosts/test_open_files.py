"""The limit on open files."""

import resource

import pytest
from cluster import command, sets

from launcher.hosts.process_setup import raise_file_limit

RING = {
    "agents": {f"a{number}": {"measures": "x1", "R": 1} for number in range(30)},
    "plant": {"A": 0.5, "Q": 1},
    "network.topology": "ring",
    "observer.max_hops": 1,
    "run.steps": 5,
}


def with_files(limit, *arguments):
    return command(
        *arguments, timeout=60, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit))
    )


@pytest.mark.parametrize("most", [256, 257, 10_240, 16_384])
def test_a_refused_limit_is_tried_lower(monkeypatch, most):
    """As on macOS, which reports no hard limit and refuses one above its own."""
    taken = [256]

    def set_limit(kind, limits):
        if limits[0] > most:
            raise ValueError("current limit exceeds maximum limit")
        taken.append(limits[0])

    monkeypatch.setattr(resource, "getrlimit", lambda kind: (256, resource.RLIM_INFINITY))
    monkeypatch.setattr(resource, "setrlimit", set_limit)
    assert raise_file_limit() == taken[-1] == most


def test_too_few_files_are_named_and_the_number_asked_for_is_enough(tmp_path):
    refused = with_files(64, "run", "line3", *sets(RING), "--out", "out")
    assert refused.returncode == 2 and "ulimit" in refused.stderr and "stall_seconds" not in refused.stderr
    assert not (tmp_path / "out").exists()
    needed = int(refused.stderr.partition("needs about ")[2].split()[0])
    assert with_files(needed, "run", "line3", *sets(RING)).returncode == 0


def test_a_deployed_process_names_too_few_files():
    assert command("deploy", "line3", *sets(RING), "--out", "site").returncode == 0
    refused = with_files(64, "plant", "site/local/plant.yaml")
    assert refused.returncode == 2 and "open files" in refused.stderr
