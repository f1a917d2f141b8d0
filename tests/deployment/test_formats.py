"""Every key that is sent or stored. A rename in Python must leave these tables as they are."""

from dataclasses import dataclass
from inspect import isabstract
from pathlib import Path
from typing import Annotated

import pytest
from cluster import ROOT, command
from ruamel.yaml import YAML

from hopsight.deployment.configs import CollectorConfig, NodeConfig, PlantConfig, Timing
from hopsight.health.notice import Notice
from hopsight.models.model import Model
from hopsight.models.nonlinear.output import NonlinearOutput
from hopsight.models.nonlinear.range_bearing import Bearing, Range
from hopsight.models.screen import Screen
from hopsight.models.sensor_form import SensorForm
from hopsight.network.counts import Counts
from hopsight.network.faults import LinkFaults, SensorFault
from hopsight.network.link_emulator import Direction, LinkSpec
from hopsight.network.messages import LinkStateUpdate, Round
from hopsight.network.view import AgentInfo, AgentSpec, Options
from hopsight.outputs.base import OutputSpec
from hopsight.plant.control import InputSpec
from hopsight.plant.stepper import PlantSpec
from hopsight.records.layout import AgentFacts, Description, RunMetadata
from hopsight.records.weak_points import WeakPoints
from hopsight.sources.base import SourceSpec
from hopsight.sources.push_plan import PushPlan
from hopsight.user_code.functions import FunctionCode
from hopsight.util.serialization import KEYED, Key, from_plain, keyed, keys_of, to_plain
from hopsight.wire.config import Peer, WireConfig
from hopsight.wire.messages import (
    KINDS,
    Amendment,
    Begin,
    Bye,
    Credit,
    Done,
    End,
    Feedback,
    Hello,
    LateReading,
    Position,
    Ready,
    Rows,
    SetUp,
    SourceRoute,
    Stop,
    Ticks,
    Waiting,
)

# A key with a plus came with format 2, and one with two with format 3. It is written only where it is used.
PINNED = {
    LinkFaults: "losses delay",
    SensorFault: "kind span value",
    NonlinearOutput: "kind states",
    Range: "kind states anchor scale offset",
    Bearing: "kind states anchor scale offset ++degrees ++compass",
    Model: "A B Q u0 period states ++f ++intensity ++angles ++measured ++functions",
    FunctionCode: "identity reference content parameters",
    SensorForm: "h size entries parameters angles feedthrough",
    Options: "method x0 P0 window max_hops +diffuse +estimate +hops_per_step +resend +code",
    AgentInfo: "name C R hears tells ignore +every +anchored ++form ++inputs",
    AgentSpec: "card model options D y0 scheduled given +plane +outer ++screen ++blind",
    Round: "cards design wants ++model",
    LinkStateUpdate: "links wants joining cards estimate root ++inputs ++issued ++model",
    Direction: "faults closed",
    LinkSpec: "seed period outgoing incoming outages ++withholds",
    SourceSpec: "type options arrays attachment ++plan",
    PushPlan: "titles names agents switches window lag steered safe unattended",
    InputSpec: "constant sine series feedback agent first_estimate low high safe hold ++blind",
    PlantSpec: (
        "n period sizes source input sensor_off steps +sensor_faults +every ++measured ++screens ++functions"
    ),
    Screen: "low high drops_repeats",
    AgentFacts: (
        "host outputs C D y0 noise spread own_source limit_mse predicted_mse sources outages +every "
        "+anchored ++form ++inputs "
    ),
    Description: (
        "name method states period u0 steps realtime live model_is_exact has_deviations agents "
        "plant_host links faults requirements warnings +estimate +plane +gate +first_step ++angles "
        "++newer_requirements "
    ),
    RunMetadata: "description scenario matrices ++suspects ++code ++lag",
    WeakPoints: "unchecked nodes links",
    Peer: "address key",
    WireConfig: "name run listen peers largest key secret",
    OutputSpec: "type ++attachment",
    Timing: "realtime period steps stall_seconds set_up_seconds wait_seconds tick_patience +unattended",
    NodeConfig: "wire timing agent links steers source sensor_off +sensor_faults +output",
    PlantConfig: "wire timing plant outages by_hand",
    CollectorConfig: "wire timing blueprint +rotate_steps +keep",
    Counts: "bytes_sent lost late rejected",
    Notice: "step level text ++kind ++fields ++time",
    SourceRoute: "hops via",
    Position: "epoch step age input plant",
    Hello: "life +position",
    Begin: "life plant step rejoin ++collector_format ++older",
    SetUp: "round said",
    Ready: "pid sources ++batches ++current",
    Ticks: "step count data time ++together",
    LateReading: "step data",
    Feedback: "step estimate ++blind",
    Rows: "life step data counts +epoch ++count",
    Amendment: "agent step data",
    Waiting: "life step names outside",
    Credit: "step",
    Stop: "steps",
    End: "steps interrupted",
    Done: "life status step reason counts sources",
    Bye: "reason",
}


# The fields whose names in Python are not their keys.
RENAMED = {
    AgentFacts: {"noise": "noise_variance", "spread": "prediction_variance", "anchored": "nonlinear"},
    AgentInfo: {"anchored": "nonlinear"},
    AgentSpec: {"card": "info"},
    CollectorConfig: {"blueprint": "metadata"},
    LinkStateUpdate: {"cards": "infos"},
    Round: {"cards": "infos"},
}


def test_every_keyed_class_is_pinned():
    assert {kind for kind in KEYED if kind.__module__.startswith("hopsight.")} == set(PINNED)


@pytest.mark.parametrize(
    "kind", [kind for kind in PINNED if not isabstract(kind)], ids=lambda kind: kind.__name__
)
def test_each_value_stands_under_its_key(kind):
    """By position, as much of the code builds them, and by name. So swapping two fields or keys fails."""
    keys = [key.lstrip("+") for key in PINNED[kind].split()]
    record = kind(*(f"value of {key}" for key in keys))
    assert to_plain(record) == {key: f"value of {key}" for key in keys}
    for key in keys:
        assert getattr(record, RENAMED.get(kind, {}).get(key, key)) == f"value of {key}"
    pluses = [len(key) - len(key.lstrip("+")) for key in PINNED[kind].split()]
    assert [key.since - 1 for key in keys_of(kind).by_field.values()] == pluses


def test_every_kind_of_message():
    kinds = "hello begin setup ready ticks late feedback rows amend notice waiting credit stop end done bye"
    classes = Hello, Begin, SetUp, Ready, Ticks, LateReading, Feedback, Rows, Amendment, Notice, Waiting
    assert dict(zip(kinds.split(), (*classes, Credit, Stop, End, Done, Bye), strict=True)) == KINDS


def test_a_key_does_not_follow_the_name_of_its_field():
    @keyed
    @dataclass
    class Renamed:
        new: Annotated[int, Key("old")]
        newer: Annotated[int, Key("later", since=2)] = 0

    assert to_plain(Renamed(1)) == {"old": 1} and to_plain(Renamed(1, 2)) == {"old": 1, "later": 2}
    assert from_plain(Renamed, {"old": 3}) == Renamed(3)
    with pytest.raises(ValueError, match="unknown key new"):
        from_plain(Renamed, {"new": 3})


def keys_in(content, place=""):
    if not isinstance(content, dict):
        return set()
    return {f"{place}.{key}" for key in content}.union(
        *(keys_in(v, f"{place}.{k}") for k, v in content.items())
    )


@pytest.mark.parametrize("process", ["a2", "plant", "collect"])
def test_a_scenario_with_no_newer_key_is_deployed_with_the_keys_of_format_1(process):
    loss = "faults=[{links: all, loss: 0.1}]"
    assert command("deploy", "line3", "--set", loss, "--out", "today").returncode == 0
    today, first = (
        keys_in(YAML(typ="safe").load(folder / "local" / f"{process}.yaml"))
        for folder in (Path("today"), ROOT / "tests/records/format-1/deployment")
    )
    assert today == first
