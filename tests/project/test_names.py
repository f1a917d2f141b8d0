"""A class name has one meaning in the source."""

import ast
from collections import Counter

from cluster import ROOT


def test_no_two_classes_share_a_name():
    files = [
        file
        for part in ("hopsight", "node", "plant_server", "launcher")
        for file in (ROOT / part).rglob("*.py")
    ]
    statements = [node for file in files for node in ast.parse(file.read_text("utf-8")).body]
    names = Counter(node.name for node in statements if isinstance(node, ast.ClassDef))
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []
