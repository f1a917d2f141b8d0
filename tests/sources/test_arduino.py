"""The example sketch, compiled against a stand-in for the board, at the other end of a pseudo-terminal."""

import os
import subprocess
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from cluster import ROOT, Started, sets, until
from lab import do, need
from rigs import SerialRig

import hopsight

EXAMPLE = ROOT / "examples/arduino"
SPEED = 20
STEPS = 300


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    need("c++", root=False)
    program = tmp_path_factory.mktemp("arduino") / "board"
    do(
        "c++",
        "-Wall",
        "-Werror",
        "-I",
        EXAMPLE,
        "-o",
        program,
        Path(__file__).with_name("arduino_stand_in.cpp"),
    )
    return program


def test_the_stand_in_misreads_seventeen_digits_as_a_board_does(board):
    lines = "-2.718281828459045\n-2.71828183\n"
    parsed = subprocess.run([board, "1"], input=lines, capture_output=True, text=True, timeout=30, check=True)
    assert np.array(parsed.stderr.split(), float) == pytest.approx([-1.3e-6, -2.71828183], rel=0.03)


def test_the_sketch_closes_the_loop(board, tmp_path):
    with closing(SerialRig(tmp_path / "tty")) as rig, open(tmp_path / "parsed", "w") as parsed:
        changes = {"plant.source.port": str(rig.link), "run.steps": STEPS, "run.clock": "lockstep"}
        with Started("simulate", EXAMPLE / "scenario.yaml", *sets(changes), out=tmp_path / "out") as run:
            run.wait_for_text("ready for")
            os.set_blocking(rig.ends[0], True)
            with subprocess.Popen(
                [board, str(SPEED)], stdin=rig.ends[0], stdout=rig.ends[0], stderr=parsed
            ) as sketch:
                try:
                    assert run.finish() == 0
                    until(lambda: len((tmp_path / "parsed").read_text().split()) > STEPS)
                finally:
                    sketch.kill()
    result = hopsight.open_run(run.out)
    temperature = result.readings["thermometer"][:, 0]
    assert temperature[0] < 21 and np.abs(temperature[-50:].mean() - 40) < 1
    *inputs, last = np.loadtxt(tmp_path / "parsed")
    assert last == 0 and len(set(inputs)) > 50
    # The board read every input as it is stored, to single precision.
    assert inputs == pytest.approx(result.inputs[:, 0], rel=2e-6)
