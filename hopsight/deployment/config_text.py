"""A config as YAML text, and back.

A large matrix is one long text of numbers. YAML's writer and reader look at each character in Python, which
would take seconds for every node of a large plant. So a short stand-in takes its place while they work.
"""

from __future__ import annotations

import os
import re
from functools import lru_cache
from typing import Any

import numpy as np
from ruamel.yaml import YAML

from ..util.yaml_writer import yaml_text

_LONG_NUMBERS = re.compile(r'^( +data: )"([-+.\deinfa ]{1000,})"(?=\r?$)', re.MULTILINE)


class _StandIns:
    """Short words that stand for long texts. No other text has their random start."""

    def __init__(self) -> None:
        self.start = f"numbers{os.urandom(8).hex()}_"
        self.texts: dict[str, str] = {}

    def new(self, text: str) -> str:
        word = f"{self.start}{len(self.texts)}"
        self.texts[word] = text
        return word

    def restore(self, plain: Any) -> Any:
        """The same content, with each word's text in its place."""
        if isinstance(plain, list):
            return [self.restore(item) for item in plain]
        if isinstance(plain, dict):
            return {key: self.restore(item) for key, item in plain.items()}
        return self.texts.get(plain, plain) if isinstance(plain, str) else plain


def dump(content: Any) -> str:
    """The text of what `to_plain` gives, with the numbers of each array written out."""
    stand_ins = _StandIns()
    text = yaml_text(_shortened(content, stand_ins))
    return re.sub(rf"{stand_ins.start}\d+", lambda match: f'"{stand_ins.texts[match[0]]}"', text)


def load(text: str) -> Any:
    """Raises YAMLError if the text is not YAML."""
    stand_ins = _StandIns()
    content = YAML(typ="safe").load(_LONG_NUMBERS.sub(lambda match: match[1] + stand_ins.new(match[2]), text))
    return stand_ins.restore(content) if stand_ins.texts else content


@lru_cache(maxsize=16)  # every node of a deployment has the same model
def _numbers_as_text(data: bytes) -> str:
    return " ".join(map(repr, np.frombuffer(data, "<f8").tolist()))


def _shortened(plain: Any, stand_ins: _StandIns) -> Any:
    """The same content, with a stand-in for the numbers of each array."""
    if isinstance(plain, list):
        return [_shortened(item, stand_ins) for item in plain]
    if not isinstance(plain, dict):
        return plain
    if plain.keys() == {"shape", "data"} and isinstance(plain["data"], bytes):
        return plain | {"data": stand_ins.new(_numbers_as_text(plain["data"]))}
    return {key: _shortened(item, stand_ins) for key, item in plain.items()}
