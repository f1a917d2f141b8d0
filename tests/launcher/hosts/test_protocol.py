"""The lines between the launcher and a supervisor, and the command that carries them."""

import pytest

from hopsight.scenario.sections.hosts import Host
from launcher.hosts.command import via_words
from launcher.hosts.protocol import SharedData, decode, encode


@pytest.mark.parametrize(
    "banner", [b"", b"0: ", b"hopsight: welcome", b"hopsight:hopsight:", b"\xff hopsight:gA=="]
)
def test_a_message_is_found_after_any_banner_with_no_line_end(banner):
    assert decode(banner + encode("hello", protocol=1)) == {"kind": "hello", "protocol": 1}
    assert decode(banner + b"\n") is None


def test_a_large_array_is_sent_once_and_held_once():
    sent = []
    shared = SharedData(sent.append)
    configs = [{"A": {"data": bytes(80_000)}, "C": [bytes([number]) * 8]} for number in range(20)]
    lines = [encode("start", config=shared.refer(config)) for config in configs]
    received = [decode(line, sent)["config"] for line in lines]
    assert received == configs
    assert len(sent) == 1 and sum(map(len, lines)) < 2_000
    assert all(config["A"]["data"] is sent[0] for config in received)


def test_only_a_tilde_that_names_our_own_file_is_expanded_here(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "config").touch()
    (tmp_path / "wrapper").touch()
    host = Host("pi", via=("~/ssh", "-F", "~/config", "pi", "~/wrapper", "--image", "~/remote.sif"))
    expected = [f"{tmp_path}/ssh", "-F", f"{tmp_path}/config", "pi", "~/wrapper", "--image", "~/remote.sif"]
    assert via_words(host) == expected
