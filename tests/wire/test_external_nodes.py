"""Nodes that the launcher does not start: by hand, embedded, and written from the protocol alone."""

import importlib.util
import re
from pathlib import Path

import numpy as np
import pytest
from cluster import Started, assert_same_numbers, sets
from ruamel.yaml import YAML

import hopsight

pytestmark = pytest.mark.system


def launched(tmp_path, **changes):
    return Started("run", "line3", *sets({"agents.a2.external": True} | changes), out=tmp_path / "out")


def config_of(run):
    return Path(run.until(lambda: re.search(r"hopsight node (\S+)\n", run.output))[1])


def test_a_node_started_by_hand_joins_a_launched_cluster(tmp_path):
    with launched(tmp_path) as run:
        config = config_of(run)
        run.wait_for_text("waiting for a2")
        assert run.summary is None and tmp_path / "out" not in config.parents
        with Started("node", config) as node:
            assert (run.finish(), node.finish()) == (0, 0)
            assert run.summary["agents"]["a2"]["pid"] == node.process.pid
    assert not config.parent.exists()
    assert_same_numbers(hopsight.open_run(tmp_path / "out"), hopsight.simulate("line3"))


def test_a_node_that_never_comes_is_named(tmp_path):
    with launched(tmp_path, **{"run.wait_seconds": 1}) as run:
        assert run.finish(15) == 1
        assert "Nothing has come from a2 in 1 s" in run.output


def test_an_embedded_node_takes_readings_and_gives_estimates(tmp_path):
    expected, made = hopsight.simulate("line3"), []
    with launched(tmp_path) as run:
        hopsight.run_node(config_of(run), lambda step: expected.readings["a2"][step], made.append)
        assert run.finish() == 0
    assert [estimate.step for estimate in made] == list(range(1, 501))
    np.testing.assert_array_equal([estimate.x for estimate in made[:-1]], expected.estimates[1, 1:])
    np.testing.assert_array_equal([estimate.std for estimate in made[:-1]], expected.std[1, 1:])


def test_the_folder_holds_what_an_embedded_node_read(tmp_path):
    readings = hopsight.simulate("line3").readings["a2"] + 0.05
    readings[7] = np.nan
    with launched(tmp_path) as run:
        hopsight.run_node(config_of(run), lambda step: None if step == 7 else readings[step])
        assert run.finish() == 0
    np.testing.assert_array_equal(hopsight.open_run(tmp_path / "out").readings["a2"], readings)


def test_a_peer_written_from_the_doc_relays_for_the_others(tmp_path):
    spec = importlib.util.spec_from_file_location("minimal_peer", Path(__file__).with_name("minimal_peer.py"))
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    with launched(tmp_path) as run:
        path = config_of(run)
        peer = module.Peer(YAML(typ="safe").load(path), path.with_suffix(".key").read_bytes().strip())
        try:
            peer.run()
        finally:
            peer.context.destroy(0)
        assert run.finish() == 0
    result, expected = hopsight.open_run(tmp_path / "out"), hopsight.simulate("line3")
    np.testing.assert_array_equal(result.estimates[[0, 2]], expected.estimates[[0, 2]])
    np.testing.assert_array_equal(result.estimates[1, :, :1], expected.readings["a2"])
    assert not any(agent["rejected"] for agent in result.summary["agents"].values())
