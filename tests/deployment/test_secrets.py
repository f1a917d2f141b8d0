"""`{env: NAME}`, and passwords that are written out."""

import os
import stat
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from broker import Mosquitto
from cluster import command, free_ports, sets

import hopsight
from hopsight.deployment.config_files import read_config
from hopsight.deployment.configs import NodeConfig, PlantConfig
from hopsight.deployment.secrets import variables_of
from hopsight.util.secrets import Secrets, plain_secrets_in
from launcher.hosts.releases import format_of_config

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WORD = "tr0ub4dor&3"
RIG = """\
class Rig:
    def __init__(self, login, other=None):
        self.login, self.other = login, other
    def step(self):
        if self.other == "fail":
            raise OSError(f"no access for {self.login}")
        return len(self.login["password"]) + len(self.other or ())
"""


def with_rig(**parameters):
    Path("rig.py").write_text(RIG)
    source = {"type": "python", "object": "rig.py:Rig", "parameters": parameters}
    return {"agents.a2.source": source, "run.steps": 3}


def with_broker(address, password):
    login = {"type": "mqtt", "broker": address, "username": "me", "password": password}
    source = login | {"topics": {"t": "a1", "u": "a2", "v": "a3"}}
    return {"plant.source": source, "agents.a3.output": login | {"topic": "x"}, "plant.period": 0.05}


def holders(folder="."):
    return sorted(
        str(path) for path in Path(folder).rglob("*") if path.is_file() and WORD.encode() in path.read_bytes()
    )


@pytest.mark.parametrize("start", [hopsight.simulate, hopsight.run])
def test_a_variable_reaches_the_rig_and_any_other_map_stays_a_map(monkeypatch, start):
    monkeypatch.setenv("RIG_WORD", WORD)
    scenario = hopsight.load("line3", with_rig(login={"password": {"env": "RIG_WORD"}}, other={"env": "lab"}))
    run = start(scenario, out="out")
    assert run.readings["a2"][0, 0] == len(WORD) + 1 and not holders() and not scenario.warnings
    assert hopsight.load("out/scenario.yaml").own_sources["a2"].options == scenario.own_sources["a2"].options


@pytest.mark.parametrize("password", [{"env": "RIG_WORD"}, WORD], ids=["variable", "plain"])
def test_an_error_of_the_rig_does_not_carry_it_into_the_folder(monkeypatch, password):
    monkeypatch.setenv("RIG_WORD", WORD)
    with pytest.raises(hopsight.RunFailed, match="line 6: OSError: no access") as failure:
        hopsight.simulate(
            hopsight.load("line3", with_rig(login={"password": password}, other="fail")), out="out"
        )
    assert WORD not in str(failure.value) and not holders()


def test_a_missing_variable_names_the_key_and_stops_only_what_needs_it():
    changes = with_rig(login={"password": {"env": "NOT_SET"}})
    assert command("deploy", "line3", *sets(changes), "--out", "site").returncode == 0
    with pytest.raises(hopsight.Refused, match=r"agents\.a2\.source\.parameters\.login\.password .* NOT_SET"):
        hopsight.simulate(hopsight.load("line3", changes))
    configs = [read_config(Path(f"site/local/{name}.yaml"), NodeConfig) for name in ("a1", "a2")]
    assert list(map(variables_of, configs)) == [[], ["NOT_SET"]]
    assert format_of_config(configs[1]) == 3  # an earlier release would pass the map itself


def test_a_plain_password_is_warned_of_and_goes_only_into_the_private_configs_that_need_it():
    result = command("deploy", "line3", *sets(with_broker("127.0.0.1:1", WORD)), "--out", "site")
    assert "plant.source.password" in result.stderr and "{env: MQTT_PASSWORD}" in result.stderr
    assert WORD not in result.stdout + result.stderr
    assert holders() == ["site/local/a3.yaml", "site/local/plant.yaml"]
    assert {stat.S_IMODE(os.stat(path).st_mode) for path in holders()} == {0o600}
    assert read_config(Path("site/local/plant.yaml"), PlantConfig).plant.source.options["password"] == WORD


def test_a_config_with_a_rigs_own_modules_is_private_and_needs_this_release():
    changes = with_rig(login={})
    Path("credentials.py").write_text(f"PASSWORD = {WORD!r}")
    Path("rig.py").write_text(f"import credentials\n{RIG}")
    assert command("deploy", "line3", *sets(changes), "--out", "site").returncode == 0
    config = Path("site/local/a2.yaml")
    assert stat.S_IMODE(config.stat().st_mode) == 0o600
    assert format_of_config(read_config(config, NodeConfig)) == 3


@pytest.mark.parametrize("password", [[WORD], {WORD: None}, {"env": WORD}])
def test_a_refusal_does_not_quote_it(password):
    with pytest.raises(hopsight.Refused, match=r"source\.password") as refusal:
        hopsight.load("line3", with_broker("127.0.0.1:1", password))
    assert WORD not in str(refusal.value)


def test_a_variable_may_stand_for_an_address_or_a_file(monkeypatch):
    Path("hidden.csv").write_text("a1,a2,a3\n1,2,3\n4,5,6\n")
    monkeypatch.setenv("LOG", "hidden.csv")
    monkeypatch.setenv("TO", f"127.0.0.1:{free_ports(1)[0]}")
    changes = {
        "plant.source": {"type": "replay", "file": {"env": "LOG"}},
        "agents.a1.output.to": {"env": "TO"},
    }
    scenario = hopsight.load("line3", changes)
    np.testing.assert_array_equal(hopsight.simulate(scenario, out="out").readings["a3"], [[3], [6]])
    stored = Path("out/scenario.yaml").read_text()
    assert "hidden.csv" not in stored and os.environ["TO"] not in stored
    monkeypatch.setenv("TO", "nowhere")
    with pytest.raises(hopsight.Refused, match=r"output: '\$TO' is not HOST:PORT"):
        hopsight.simulate(scenario)
    monkeypatch.delenv("LOG")
    with pytest.raises(hopsight.Refused, match=r"plant\.source\.file .* variable LOG"):
        hopsight.load("line3", changes)


def test_which_parameters_count_as_secrets():
    secrets = {"password": 1234, "db_pwd": "a", "apiKey": "b", "auth_token": "c", "url": "opc.tcp://me:d@plc"}
    others = {
        "password_file": "e",
        "bypass": "f",
        "low_pass": 5.0,
        "token": 3,
        "key": "g",
        "at": "tcp://plc:502",
    }
    found = plain_secrets_in({"parameters": secrets | others}, ())
    assert found == {
        ("parameters", name): value for name, value in zip(secrets, ["1234", *"abcd"], strict=True)
    }


def test_a_secret_is_hidden_where_it_is_quoted_with_escapes_and_a_short_one_spoils_no_word():
    secrets = Secrets({"password": "pä\\ss'wd", "parameters": {"pwd": "on"}})
    text = "no connection on " + repr("pä\\ss'wd")
    assert secrets.hide(text) == 'no connection [hidden] "[hidden]"'


@pytest.mark.system
@pytest.mark.parametrize("password", [{"env": "MQTT_PASSWORD"}, WORD], ids=["variable", "plain"])
def test_a_password_is_in_no_file_of_a_run(tmp_path_factory, monkeypatch, password):
    monkeypatch.setenv("MQTT_PASSWORD", WORD)
    with closing(Mosquitto(tmp_path_factory.mktemp("broker"))) as broker:
        broker.require_login("me", WORD)
        client = broker.start().client("x")
        changes = sets(with_broker(broker.address, password) | {"run.steps": 10})
        results = [command("run", "line3", *changes, "--out", "out"), command("report", "out")]
        if password != WORD:
            results.append(command("deploy", "line3", *changes, "--out", "site"))
        assert client.heard and not any(result.returncode for result in results)
    assert not holders() and not any(WORD in result.stdout + result.stderr for result in results)
