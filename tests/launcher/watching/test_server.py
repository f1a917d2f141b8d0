"""What the server of `watch` answers, and what it refuses."""

import http.client
import json
import math
import threading
from pathlib import Path

import pytest
from watched import parse_metrics

import hopsight
from launcher.planning.page_address import ListenAddress, listen_warning
from launcher.watching import server as server_module
from launcher.watching.monitor import Monitor
from launcher.watching.server import WatchServer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ODD = ['a"} 1 fake{b="\\', "<img src=x> 温度"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    plant = {"A": [[0.9, 0], [0, 0.8]], "Q": 0.1, "states": ODD}
    agents = {"a": {"measures": ODD, "R": 0.1}, "b": {"C": [[1, 2]], "R": 0.1}}
    faults = [{"agent": "b", "crash": 1_990}, {"agent": "a", "spike": 500, "at": 1_001}]
    scenario = hopsight.Scenario(plant, agents, {"topology": "line"}, faults=faults, run={"steps": 2_000})
    return hopsight.simulate(scenario, tmp_path_factory.mktemp("odd") / "run")


@pytest.fixture
def ask(run):
    with WatchServer(Monitor(run.folder), ListenAddress("127.0.0.1", 0), ["Pi.Example"]) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()

        def ask(path, method="GET", **headers):
            connection = http.client.HTTPConnection(*server.server_address, timeout=20)
            connection.request(method, path, headers=headers)
            with connection.getresponse() as answer:
                return answer.status, answer.read().decode()

        yield ask
        server.shutdown()


def test_the_metrics_keep_names_as_text_and_leave_out_what_is_not_known(ask, run):
    metrics = parse_metrics(ask("/metrics")[1])
    assert (
        metrics["hopsight_step",] == 1_999 and metrics["hopsight_safe_input",] == metrics["hopsight_ok",] == 0
    )
    assert (metrics["hopsight_agent_up", "a"], metrics["hopsight_agent_up", "b"]) == (1, 0)
    estimates = {key[1:]: value for key, value in metrics.items() if key[0] == "hopsight_estimate"}
    assert estimates == {("a", state): x for state, x in zip(ODD, run.estimates[0, -1], strict=True)}
    assert metrics["hopsight_std", "a", ODD[0]] == run.std[0, -1, 0]


def test_the_curves_are_the_stored_ones_and_a_long_one_keeps_its_outlier(ask, run):
    curves = json.loads(ask("/view.json?agent=b&steps=100")[1])["curves"]
    estimate, _, output = curves["panels"]
    stored = [None if math.isnan(x) else x for x in run.estimates[1, -100:, 0]]
    assert curves["steps"] == list(range(1_900, 2_000)) and estimate["estimate"] == stored
    assert output["title"] == "reading 1"
    assert output["readings"][0]["values"] == run.readings["b"][-100:, 0].tolist()
    assert output["expected"]["values"] == pytest.approx(run.estimates[1, -100:-10] @ [1, 2])
    (readings,) = json.loads(ask("/view.json?steps=10000")[1])["curves"]["panels"][0]["readings"]
    assert len(readings["steps"]) <= 600 and max(readings["values"]) == run.readings["a"][1_001, 0]


@pytest.mark.parametrize(
    "query", ["agent=../x&panel=y:9", "steps=-1", "steps=" + "9" * 5_000, "panel=&%ff", "steps=²"]
)
def test_a_choice_that_makes_no_sense_is_ignored(ask, query):
    assert ask(f"/view.json?{query.replace('²', '%C2%B2')}")[0] == 200


@pytest.mark.parametrize(
    "path", ["/run.json", "/../server.py", "/%2e%2e/server.py", "/page/main.js", "/data/a.f64"]
)
def test_no_file_is_served_by_its_path(ask, path):
    assert ask(path)[0] == 404


def test_it_only_reads_and_only_under_its_own_names(ask):
    assert {ask("/", method)[0] for method in ("POST", "PUT", "DELETE")} == {501}
    for host in ("localhost:9000", "127.0.0.1", "[::1]:8470", "pi.example:8470"):
        assert ask("/status.json", Host=host)[0] == 200
    for host in ("other.example", "localhost.other.example", "127.0.0.1.example", "192.0.2.1:8470", ""):
        assert {ask(path, Host=host)[0] for path in ("/", "/status.json", "/metrics")} == {403}


def test_an_address_is_checked_and_one_beyond_loopback_gets_a_warning():
    assert [bool(listen_warning(text)) for text in ("localhost:1", "[::1]:1", "0.0.0.0:1")] == [
        False,
        False,
        True,
    ]
    for text in ("8470", "host:99999", ":8470"):
        with pytest.raises(hopsight.Refused, match="HOST:PORT"):
            ListenAddress.parse(text)
    monitor = Monitor(Path("."))
    with (
        WatchServer(monitor, ListenAddress("127.0.0.1", 0)) as first,
        pytest.raises(hopsight.Refused, match="in use"),
    ):
        WatchServer(monitor, ListenAddress(*first.server_address))


def test_without_the_library_of_the_plots_it_names_the_extra(monkeypatch):
    monkeypatch.setattr(server_module, "_plotly_script", lambda: None)
    with WatchServer(Monitor(Path(".")), ListenAddress("127.0.0.1", 0)) as server:
        assert "'watch' extra" in server.no_plots and "/plotly.min.js" not in server.files
