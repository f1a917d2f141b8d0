"""The scenarios that the benchmarks make for themselves."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag


def ring(agents: int) -> Path:
    """Eight stable states, of which each agent reads one."""
    A = 0.9 * np.linalg.qr(np.random.default_rng(0).standard_normal((8, 8)))[0]
    scenario = {
        "plant": {"A": A.tolist(), "Q": 1},
        "agents": {f"a{index}": {"measures": [f"x{index % 8 + 1}"], "R": 0.1} for index in range(agents)},
        "network": {"topology": "ring"},
        "observer": {"max_hops": 4},
    }
    return _written(f"ring{agents}", scenario)


def canal(pools: int) -> Path:
    """A line of pools. Each has a level, which its agent reads, and an inflow that the pool above drives."""
    A = np.kron(np.eye(pools), [[0.98, 0.1], [0, 0.8]]) + np.kron(np.eye(pools, k=-1), [[0, 0], [0.03, 0]])
    scenario = {
        "plant": {"A": "canal.npy", "Q": 0.01},
        "agents": {f"p{pool + 1}": {"measures": [f"x{2 * pool + 1}"], "R": 0.01} for pool in range(pools)},
        "network": {"topology": "line"},
    }
    np.save("canal.npy", A)
    return _written(f"canal{pools}", scenario)


def flexible_structure() -> Path:
    """135 lightly damped modes, three noise inputs and three agents: the shape of the ISS benchmark."""
    random = np.random.default_rng(0)
    modes = [[[0, 1], [-(omega**2), -0.01 * omega]] for omega in np.geomspace(0.6, 60, 135)]
    G, C = np.zeros((270, 3)), np.zeros((3, 270))
    G[1::2], C[:, 1::2] = random.standard_normal((135, 3)), random.standard_normal((3, 135))
    scenario = {
        "plant": {"time": "continuous", "period": 0.02, "A": "A.npy", "G": G.tolist(), "Q": 1},
        "agents": {f"a{index}": {"C": [row.tolist()], "R": 1} for index, row in enumerate(C)},
        "network": {"topology": "line"},
    }
    np.save("A.npy", block_diag(*modes))
    return _written("structure", scenario)


def _written(name: str, scenario: dict[str, Any]) -> Path:
    path = Path(f"{name}.yaml")
    path.write_text(json.dumps(scenario))
    return path
