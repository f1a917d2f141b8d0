"""Clusters that run from `deploy`'s files, with no launcher."""

import random
import re
import shutil
import signal
import stat
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from cluster import ROOT, Started, assert_same_numbers, command, free_ports, sets
from hypothesis import example, given
from hypothesis import strategies as st
from lab import do, need
from ruamel.yaml import YAML

import hopsight
from hopsight.deployment import config_text
from hopsight.deployment.config_files import FORMAT_1_OPTIONS
from hopsight.observers.lookup import all_options
from hopsight.util.serialization import to_plain
from hopsight.util.yaml_writer import yaml_text

pytestmark = pytest.mark.system

FIRST_RELEASE = "4ce6471"


def deploy(folder, changes, scenario="line3"):
    result = command("deploy", scenario, *sets(changes), "--out", folder)
    assert result.returncode == 0, result.stderr
    return {path.stem: path for path in folder.glob("*/*.yaml")}


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def start(config, out, **options):
    role = config.stem if config.stem in ("plant", "collect") else "node"
    return Started(role, config.name, out=out if role == "collect" else None, cwd=config.parent, **options)


def test_started_in_any_order_on_three_hosts_it_gives_the_numbers_of_simulate(lab):
    configs = deploy(lab.folder / "site", lab.hosts() | {"plant.host": "h3"})
    assert {path.parent.name for path in (configs["plant"], configs["collect"])} == {"h3"}
    order = random.Random(4).sample(sorted(configs), 5)
    with ExitStack() as stack:
        started = []
        for name in order:
            config = configs[name]
            started.append(
                stack.enter_context(start(config, lab.folder / "out", prefix=lab.inside(config.parent.name)))
            )
            if name != order[-1]:
                started[-1].wait_for_text("waiting for")
            if name == order[-2]:
                for process in started:
                    process.wait_for_text(
                        f"waiting for {order[-1]}" if order[-1] != "plant" else "the plant server"
                    )
        assert [process.finish() for process in started] == [0] * 5
    assert_same_numbers(hopsight.open_run(lab.folder / "out"), hopsight.simulate("line3"))


def test_a_node_that_is_started_again_rejoins_a_real_time_deployment(tmp_path):
    changes = {
        "hosts.local.ports": free_ports(5),
        "run.clock": "realtime",
        "plant.period": 0.02,
        "run.steps": 2000,
    }
    configs = deploy(tmp_path / "site", changes)
    with ExitStack() as stack:
        started = {
            name: stack.enter_context(start(config, tmp_path / "out")) for name, config in configs.items()
        }
        collector = started["collect"]
        collector.wait_for_step(10)
        started.pop("a3").process.kill()
        started["a3"] = stack.enter_context(start(configs["a3"], None))
        started["a3"].wait_for_text("rejoined")
        rejoined = int(re.search(r"step (\d+): rejoined", started["a3"].output)[1])
        collector.wait_for_step(rejoined + 20)
        collector.process.send_signal(signal.SIGTERM)
        assert {name: process.finish(15) for name, process in started.items()} == {
            "collect": 130, "plant": 130, "a1": 0, "a2": 0, "a3": 0,
        }  # fmt: skip
    run = hopsight.open_run(tmp_path / "out")
    assert np.isnan(run.estimates[2]).any() and np.isfinite(run.estimates[:, -10:]).all()


def test_a_deployment_of_format_1_still_runs(lab):
    """Its ports are fixed, so it gets a loopback interface of its own."""
    configs = sorted((ROOT / "tests/records/format-1/deployment/local").glob("*.yaml"))
    with ExitStack() as stack:
        started = [
            stack.enter_context(start(c, lab.folder / "out", prefix=lab.inside("h1"))) for c in configs
        ]
        assert [process.finish() for process in started] == [0] * 5
    stored = hopsight.open_run(ROOT / "tests/records/format-1/run")
    np.testing.assert_allclose(hopsight.open_run(lab.folder / "out").estimates, stored.estimates, atol=1e-9)


def test_a_node_of_the_first_release_relays_in_today_s_cluster(tmp_path):
    """Once from a deployment's config, and once under that release's supervisor."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", FIRST_RELEASE], capture_output=True, check=False)
    if archive.returncode:
        pytest.skip(f"this copy's history lacks commit {FIRST_RELEASE}, as a shallow clone's does")
    release = tmp_path / "release"
    release.mkdir()
    subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
    old = ["env", f"PYTHONPATH={release}"]
    assert str(release) in do(*old, sys.executable, "-P", "-c", "import hopsight; print(hopsight.__file__)")
    expected = hopsight.simulate("line3")

    configs = deploy(tmp_path / "site", {"hosts.local.ports": free_ports(5)})
    with ExitStack() as stack:
        started = [
            stack.enter_context(start(config, tmp_path / "out", prefix=old if name == "a2" else []))
            for name, config in configs.items()
        ]
        assert [process.finish() for process in started] == [0] * 5
    launched = hopsight.run(hopsight.load("line3", {"hosts.old.via": old, "agents.a2.host": "old"}))
    for run in (hopsight.open_run(tmp_path / "out"), launched):
        np.testing.assert_allclose(run.estimates, expected.estimates, rtol=1e-9, atol=1e-9)


def test_a_node_that_reads_its_config_imports_no_other_method(tmp_path):
    config = deploy(tmp_path / "site", {})["a1"]
    code = (
        "import pathlib, sys; from hopsight.deployment.config_files import NodeConfig, read_config;"
        "read_config(pathlib.Path(sys.argv[1]), NodeConfig); print(*sys.modules)"
    )
    modules = do(sys.executable, "-c", code, config).split()
    assert "hopsight.observers.lookup" in modules and "hopsight.observers.subspace" not in modules
    assert {key for key, option in all_options().items() if option.in_format_1} == FORMAT_1_OPTIONS


def test_a_node_s_files_hold_nothing_of_the_others(tmp_path):
    hosts = {
        "hosts": {"h1": {"address": "192.0.2.1"}, "local": {"address": "192.0.2.9"}},
        "agents.a1.host": "h1",
    }
    configs = deploy(tmp_path / "site", hosts | {"agents.a2.R": 0.0271828})
    folder = configs["a1"].parent
    assert sorted(path.name for path in folder.iterdir()) == [
        "README.txt",
        "a1.key",
        "a1.yaml",
        "hopsight-line3-a1.service",
    ]
    keys = {path.stem: path for path in (tmp_path / "site").glob("*/*.key")}
    assert {stat.S_IMODE(path.stat().st_mode) for path in keys.values()} == {0o600}
    assert len({path.read_text() for path in keys.values()}) == 5
    assert not any(
        key.read_text().strip() in config.read_text() for key in keys.values() for config in configs.values()
    )
    assert "0271828" in configs["a2"].read_text() and "0271828" not in configs["a1"].read_text()
    assert "192.0.2.1:21700  a1: local" in (folder / "README.txt").read_text()


@given(st.lists(st.text() | st.text("?:-#&*!|>%@`[]{},'\" 0e.")))
@example(["?h3AO@EPScz%kE<Q^GMJ0&oN%R4.T=2^", "1e3", "null", "010"])
def test_any_text_reads_back_from_a_config(texts):
    content = {"peers": [{"address": "here:1", "key": text} for text in texts], "names": texts}
    assert YAML(typ="safe").load(yaml_text(content)) == content


def test_a_large_matrix_is_plain_yaml_and_reads_back_exactly():
    matrix = np.random.default_rng(0).normal(size=(30, 30)) * 10.0 ** np.arange(-15, 15)
    matrix[0, :3] = np.nan, np.inf, -np.inf
    content = {"model": {"A": matrix, "one": np.ones(1), "none": np.zeros(0)}, "code": b"data"}
    content["parameters"] = {"data": "1 " * 600, "note": "a user's text that only looks like an array"}
    text = config_text.dump(to_plain(content))
    expected = to_plain(content, text=True)
    assert YAML(typ="safe").load(text) == expected
    assert config_text.load(text) == config_text.load(text.replace("\n", "\r\n")) == expected


def test_systemd_accepts_the_units_whatever_the_names(tmp_path):
    need("systemd-analyze", root=False)
    scenario = tmp_path / "my rig %h $HOME 'é'.yaml"
    scenario.write_text(
        "plant: {A: 0.5, Q: 1}\nagents: {Größe: {C: 1, R: 1}, a.b: {}}\nnetwork: {topology: line}"
    )
    configs = deploy(tmp_path / "site", {}, scenario)
    units = sorted(configs["plant"].parent.glob("*.service"))
    assert len(units) == 4
    assert do("sh", "-c", 'systemd-analyze verify "$@" 2>&1', "-", *units) == ""


@pytest.mark.parametrize(
    ("role", "spoil", "message"),
    [
        ("plant", lambda site: None, "Run it with `hopsight node`"),
        ("node", lambda site: (site / "a1.key").unlink(), "Put the key beside a1.yaml"),
        ("node", lambda site: shutil.copy(site / "a2.key", site / "a1.key"), "is not the key of a1.yaml"),
        ("node", lambda site: (site / "a1.yaml").write_text("plant: {A: 1}"), "is not one process's config"),
        ("node", lambda site: edit(site / "a1.yaml", "window:", "windwo:"), "Did you mean 'window'?"),
        ("node", lambda site: edit(site / "a1.yaml", "gamma:", "gama:"), "unknown key agent.options.gama"),
        ("node", lambda site: edit(site / "a1.yaml", "relay-kalman", "relay"), "unknown method relay"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, role, spoil, message):
    config = deploy(tmp_path / "site", {})["a1"]
    spoil(config.parent)
    result = command(role, config)
    assert result.returncode == 2 and message in result.stderr
