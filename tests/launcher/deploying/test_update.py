"""`deploy --update`: which files it writes, what it says to restart, and what it leaves alone."""

import json
import os
import shutil
import stat
from contextlib import chdir
from pathlib import Path

import pytest
from click.testing import CliRunner
from cluster import ROOT, sets
from releases import RELEASES, command_of, release

from hopsight.deployment.config_files import read_config, read_public_config
from launcher.cli import commands

NAMES = [f"a{number}" for number in range(1, 7)]
SITE = Path("site")


def scenario(names=NAMES, file="plant room.yaml"):
    """A line of agents, each on a host of its own. The first one steers."""
    hosts = {f"h{name[1]}": {"address": f"192.0.2.{name[1]}"} for name in names}
    content = {
        "hosts": hosts | {"desk": {"address": "192.0.2.100"}},
        "plant": {
            "time": "continuous",
            "A": [[-1, 1], [0, -2]],
            "B": [[0], [1]],
            "Q": 0.1,
            "period": 0.1,
            "host": "desk",
            "source": {"type": "udp", "listen": "192.0.2.100:5005"},
            "input": {"feedback": [[-0.5, -0.5]], "from": "a1"},
        },
        "agents": {name: {"measures": ["x1"], "R": 0.1, "host": f"h{name[1]}"} for name in names},
        "network": {"topology": "line", "hops_per_step": "all"},
        "run": {"clock": "realtime", "steps": None, "unattended": True},
    }
    Path(file).write_text(json.dumps(content))
    return file


def deploy(file, *words, changes=None, status=0):
    result = CliRunner().invoke(commands, ["deploy", file, "--out", str(SITE), *sets(changes or {}), *words])
    assert result.exit_code == status, result.output
    return result


def update(file, *words, changes=None):
    return json.loads(deploy(file, "--update", "--json", *words, changes=changes).stdout)


def files():
    return {
        str(path.relative_to(SITE)): (path.read_bytes(), stat.S_IMODE(path.stat().st_mode))
        for path in SITE.rglob("*")
        if path.is_file()
    }


def changed_since(before):
    now = files()
    return {name for name in before.keys() | now.keys() if before.get(name) != now.get(name)} - {"UPDATE.txt"}


def assert_all_fit_together():
    configs = {path.stem: read_config(path, type(read_public_config(path))) for path in SITE.glob("*/*.yaml")}
    assert len({config.wire.run for config in configs.values()}) == 1
    for name, config in configs.items():
        for peer, known in config.wire.peers.items():
            assert (known.address, known.key) == (configs[peer].wire.listen, configs[peer].wire.key)
            assert name in configs[peer].wire.peers
    assert {stat.S_IMODE(path.stat().st_mode) for path in SITE.glob("*/*.key")} == {0o600}


@pytest.fixture(scope="module")
def first_site(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("first")):
        deploy(scenario())
        return SITE.absolute()


@pytest.fixture
def deployed(first_site):
    shutil.copytree(first_site, SITE)
    return files()


def test_the_same_scenario_touches_no_file(deployed):
    times = [path.stat().st_mtime_ns for path in SITE.rglob("*")]
    result = update(scenario(file="renamed.yaml"))
    assert result["restart"] == result["start"] == result["stop"] == []
    assert files() == deployed and [path.stat().st_mtime_ns for path in SITE.rglob("*")] == times


@pytest.mark.parametrize(
    ("names", "changes", "stop", "restart", "start"),
    [
        (NAMES, {"agents.a3.R": 0.4}, [], ["collect", "a3"], []),
        (NAMES, {"agents.a1.R": 0.4, "agents.a5.R": 0.4}, [], ["collect", "a5", "a1"], []),
        ([*NAMES, "a7"], {}, [], ["collect", "plant", "a6"], ["a7"]),
        (NAMES[:-1], {}, ["a6"], ["collect", "plant", "a5"], []),
        (["a1", "a2", "a4", "a5", "a6"], {}, ["a3"], ["collect", "plant", "a2", "a4"], []),
        (NAMES, {"agents.a6.host": "h5"}, ["a6"], ["collect", "plant", "a5"], ["a6"]),
    ],
    ids=["R", "the one that steers is last", "added", "removed", "removed in the middle", "moved"],
)
def test_a_change_reaches_no_further_than_the_neighbours(deployed, names, changes, stop, restart, start):
    before = deployed
    result = update(scenario(names), changes=changes)
    assert set(result["restart"]) <= set(restart) and {"collect", restart[-1]} <= set(result["restart"])
    assert result["restart"] == [name for name in restart if name in result["restart"]]
    assert (result["stop"], result["start"], result["together"]) == (stop, start, False)
    listed = {
        f"{host}/{file}" for key in ("copy", "remove") for host in result[key] for file in result[key][host]
    }
    assert {name for name in changed_since(before) if "README" not in name} == listed
    assert {Path(name).stem for name in listed if name.endswith(".yaml")} == {
        *stop,
        *result["restart"],
        *start,
    }
    keys = {Path(name).name: content for name, content in before.items() if name.endswith(".key")}
    assert all(keys.get(Path(name).name, content) == content for name, content in files().items())
    assert_all_fit_together()


def test_rekey_leaves_no_trace_of_the_stolen_key(deployed):
    stolen = read_public_config(SITE / "h3/a3.yaml").wire.key
    assert update(scenario(), "--rekey", "a3")["restart"] == ["collect", "plant", "a2", "a3", "a4"]
    assert {name for name in changed_since(deployed) if name.endswith(".key")} == {"h3/a3.key"}
    peers = [peer for path in SITE.glob("*/*.yaml") for peer in read_public_config(path).wire.peers.values()]
    assert stolen not in {peer.key for peer in peers}
    assert_all_fit_together()


def test_the_node_that_steers_follows_a_plant_server_with_a_new_key_at_once(deployed):
    result = deploy(scenario(), "--update", "--rekey", "plant")
    assert "also holds the keys of collect" in result.stderr
    between = result.stdout.partition("restart plant:")[2].partition("restart a1:")
    assert between[1] and "sleep" not in between[0] and "restart a" not in between[0]


@pytest.mark.parametrize(
    "changes",
    [{"plant.period": 0.2}, {"network.encryption": False}, {"run.unattended": False, "agents.a1.R": 1}],
    ids=str,
)
def test_processes_that_cannot_run_side_by_side_are_all_stopped_first(deployed, changes):
    steps = deploy(scenario(), "--update", changes=changes).stdout
    assert steps.count("--user stop") == 7 and steps.rindex("--user stop") < steps.index("enable --now")
    assert steps.startswith(SITE.joinpath("UPDATE.txt").read_text().strip())
    assert bool(list(SITE.glob("*/*.key"))) == ("network.encryption" not in changes)


def test_it_needs_no_secret_and_keeps_what_the_operator_has_added(deployed):
    for key in SITE.glob("*/*.key"):
        key.unlink()
    (SITE / "h6/notes.txt").write_text("mine")
    assert update(scenario(NAMES[:-1]))["stop"] == ["a6"]
    assert os.listdir(SITE / "h6") == ["notes.txt"] and not list(SITE.glob("*/*.key"))


def test_the_page_s_unit_comes_and_goes_alone(deployed):
    result = deploy(scenario(), "--update", changes={"collector.watch": "0.0.0.0:9000"})
    assert "not loopback" in result.stderr and "start watch" in result.stdout
    assert (
        "-m hopsight watch runs --listen 0.0.0.0:9000" in next(SITE.glob("desk/*-watch.service")).read_text()
    )
    assert update(scenario())["stop"] == ["watch"] and not changed_since(deployed)


@pytest.mark.parametrize(
    ("spoil", "words", "message"),
    [
        (lambda: shutil.rmtree(SITE), [], "is not a deployment"),
        (lambda: (SITE / "desk/collect.yaml").unlink(), [], "is not a deployment"),
        (lambda: shutil.rmtree(SITE / "h2"), [], "lacks a2.yaml"),
        (lambda: (SITE / "h2/a2.yaml").write_text("format: [1"), [], "is not valid YAML"),
        (lambda: shutil.copy(SITE / "h1/a1.yaml", SITE / "h2/a2.yaml"), [], "of another process"),
        (lambda: shutil.copytree(SITE / "h2", SITE / "h2.old"), [], "Move the one that is a copy"),
        (lambda: None, ["--rekey", "a33"], "Did you mean 'a3'?"),
        (lambda: None, ["--set", "agents.a2.R=-1"], "agents.a2.R"),
    ],
)
def test_a_refusal_changes_nothing(deployed, spoil, words, message):
    spoil()
    before = files(), SITE.exists()
    assert message in deploy(scenario([*NAMES, "a7"]), "--update", *words, status=2).stderr
    assert (files(), SITE.exists()) == before


def test_a_deployment_is_not_changed_without_the_flag(deployed):
    assert "add --update" in deploy(scenario(), status=2).stderr
    assert "Add --update" in deploy(scenario(), "--rekey", "a1", status=2).stderr
    assert files() == deployed


@pytest.mark.parametrize(("how", "after"), [("disk", 0), ("disk", 9), ("Ctrl-C", 4), ("kill", 6)])
def test_an_update_that_is_cut_short_leaves_the_old_deployment(deployed, monkeypatch, how, after):
    calls = iter(range(1_000))
    replace = os.replace

    def failing(*paths):
        if next(calls) == after:
            if how == "kill":
                shutil.copytree(SITE, "as it was left")
            raise OSError(28, "No space left on device") if how == "disk" else KeyboardInterrupt
        replace(*paths)

    monkeypatch.setattr(os, "replace", failing)
    deploy(scenario([*NAMES[:-1], "a7"]), "--update", status=2 if how == "disk" else 130)
    if how == "kill":
        shutil.rmtree(SITE)
        os.rename("as it was left", SITE)
        assert update(scenario())["restart"] == []
    assert files() == deployed and not (SITE / "h7").exists()


def test_a_stored_deployment_of_format_1_can_be_updated():
    shutil.copytree(ROOT / "tests/records/format-1/deployment", SITE)
    Path("stored.yaml").write_text(read_public_config(SITE / "local/collect.yaml").metadata.scenario)
    assert update("stored.yaml", changes={"agents.a1.R": 0.123})["together"]
    assert read_public_config(SITE / "local/a1.yaml").agent.info.R == 0.123


@pytest.mark.system
@pytest.mark.parametrize("number", RELEASES)
def test_a_deployment_of_an_earlier_release_keeps_its_keys_and_its_place(number):
    old = {"run.unattended": None, "network.hops_per_step": None} if number == 1 else {}
    made = command_of(release(number), "deploy", scenario(), *sets(old), "--out", SITE)
    assert made.returncode == 0, made.stderr
    before = files()
    result = deploy(scenario(), "--update", changes=old | {"agents.a3.R": 0.4})
    assert "earlier release" in result.stderr and "cp -p a3.yaml ~/hopsight/plant_room" in result.stdout
    assert files().keys() == before.keys() | {"UPDATE.txt"}
    rewritten = {name for name in changed_since(before) if name.endswith((".yaml", ".key"))}
    assert rewritten - {"desk/plant.yaml"} == {"h3/a3.yaml", "desk/collect.yaml"}
    assert_all_fit_together()


def test_a_variable_gets_a_private_file_that_no_update_overwrites(deployed):
    source = {"type": "mqtt", "broker": "192.0.2.9:1883", "topics": {"hall": "a2"}, "username": "a2"}
    changes = {"agents.a2.source": source | {"password": {"env": "HALL_PASSWORD"}}}
    assert "a2 needs HALL_PASSWORD" in deploy(scenario(), "--update", changes=changes).stdout
    assert files()["h2/a2.env"] == (b"# HALL_PASSWORD=\n", 0o600)
    assert [path.parent.name for path in SITE.glob("*/*.service") if "/a2.env" in path.read_text()] == ["h2"]
    (SITE / "h2/a2.env").write_text("HALL_PASSWORD=mine")
    update(scenario(), changes={"agents.a2.source": source | {"password": {"env": "OTHER"}}})
    assert (SITE / "h2/a2.env").read_text() == "HALL_PASSWORD=mine"
    update(scenario(), changes={"agents.a2.source": source | {"password": "in plain text"}})
    assert files()["h2/a2.yaml"][1] == 0o600
