"""Updates that are carried out on a running cluster, in virtual time. The nodes are a line of five."""

import json

import numpy as np
import pytest
import virtual_cluster
from deployed_loop import loop_scenario
from virtual_cluster import Quiet, VirtualCluster, configs_in

import hopsight
from launcher.deploy import deploy, update

THIRD = {"measures": ["x3"], "R": 1e-2, "source": {"type": "udp", "listen": "127.0.0.1:0", "counter": True}}


class Site:
    def __init__(self, folder, changes):
        self._folder = folder
        self._content = loop_scenario(lambda host: f"192.0.2.{host[1]}", counter=True)
        self._content["agents"]["a3"]["R"] = 1e-2
        self._content["agents"] |= {"a4": {"host": "h3"}, "a5": THIRD | {"host": "h3"}}
        self._changes = changes
        deploy(self._scenario({}), folder / "site", Quiet())
        self.cluster = VirtualCluster(configs_in(folder / "site"), 0, counter=True)
        for name in self.cluster.configs:
            self.cluster.start(name)
        self.cluster.run(6)

    def _scenario(self, changes):
        (self._folder / "loop.yaml").write_text(json.dumps(self._content))
        self.scenario = hopsight.load(self._folder / "loop.yaml", self._changes | changes)
        return self.scenario

    def update(self, changes):
        result = update(self._scenario(changes), self._folder / "site", (), Quiet()).changes
        self.cluster.configs = configs_in(self._folder / "site")
        return result

    def follow(self, changes):
        for name in changes.stop:
            self.cluster.kill(name)
        for name in changes.restart + changes.start:
            self.cluster.start(name)
            self.cluster.run(3)
        self.cluster.run(4)

    @property
    def recorder(self):
        return self.cluster.recorders[-1]

    def says(self, process, words):
        return any(name == process and words in text for name, text in self.recorder.notices)

    def variance(self, name):
        rows = self.recorder.folders[-1][name]
        return np.sum(rows[max(rows)][self.recorder.description.columns[name]["std"]] ** 2)

    def assert_as_planned(self):
        """Each agent's own variance is that which `check` works out for the new scenario."""
        for name, planned in hopsight.check(self.scenario).agents.items():
            assert self.variance(name) == pytest.approx(planned["predicted_mse"], rel=1e-3), name
            assert self.recorder.processes[name].sources == planned["sources"]
        assert all(step.reply for step in self.cluster.rig.log[-20:-1])


@pytest.fixture
def site(tmp_path, monkeypatch, request):
    monkeypatch.setattr("hopsight.plant.stepper.open_source", virtual_cluster.RigSource)
    return Site(tmp_path, getattr(request, "param", {}))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"agents.a5.R": 1e-4}, "a5 has come back with another R"),
        ({"agents.a5.measures": None, "agents.a5.C": [[0, 0, 1]] * 2, "agents.a5.R": 1e-4}, "another C, R"),
        ({"agents.a6": THIRD | {"R": 1e-4, "host": "h3"}}, ""),
        ({"agents.a5": None}, "no link leads to a5"),
        ({"agents.a4": None}, "no link leads to a4"),
    ],
    ids=["R", "another size", "added", "removed", "a relay removed"],
)
def test_nodes_that_go_on_running_take_up_the_change(site, changes, words):
    before = site.variance("a1")
    result = site.update(changes)
    assert not {"a1", "a2"} & set(result.restart)
    site.follow(result)
    site.assert_as_planned()
    assert site.says("a1", words) and site.variance("a1") != pytest.approx(before, rel=1e-4)


@pytest.mark.parametrize("site", [{"network.hops_per_step": "all", "observer.resend": True}], indirect=True)
def test_a_change_reaches_nodes_that_were_cut_off_meanwhile(site):
    site.cluster.cuts.add(frozenset(["a2", "a3"]))
    site.follow(site.update({"agents.a5.R": 1e-3, "agents.a6": THIRD | {"host": "h3"}}))
    assert set(site.recorder.processes["a1"].sources) == {"a2"}
    site.follow(site.update({"agents.a5.R": 1e-4, "agents.a6": THIRD | {"host": "h3"}}))
    site.cluster.heal()
    site.cluster.run(5)
    infos = site.cluster.processes["a1"].process._agent.view.infos
    assert infos["a5"].R == 1e-4 and set(site.recorder.processes["a1"].sources) == {"a2", "a3", "a5", "a6"}


def test_neighbours_with_different_models_say_so_until_both_are_new(site):
    result = site.update({"plant.Q": 4e-4})
    site.cluster.start("a3")
    site.cluster.run(4)
    assert site.says("a3", "its model differs from that of a2, in Q") and site.says("a4", "that of a3, in Q")
    assert not site.says("a1", "model")
    result.restart.remove("a3")
    site.follow(result)
    assert site.says("a3", "its model is that of a2 again")
    site.assert_as_planned()


def test_rows_of_another_width_are_not_stored_as_if_they_fitted(site):
    """A node's rows go from 9 numbers to 12, so that four of the old would pass for three of the new."""
    site.cluster.start("collect")
    assert site.recorder.description.widths["a5"] == 9
    site.recorder.description.widths["a5"] = 12
    site.cluster.run(4)
    assert site.recorder.folders[-1]["a4"] and not site.recorder.folders[-1]["a5"]
