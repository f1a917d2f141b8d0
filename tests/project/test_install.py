"""hopsight as a newcomer installs it: outside the checkout, and with no extras."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from cluster import ROOT, assert_same_numbers, sets
from lab import need

from hopsight import open_run

PARTS = (
    "pyproject.toml",
    "hatch_build.py",
    "README.md",
    "hopsight",
    "node",
    "plant_server",
    "launcher",
    "configs",
    "examples",
)


def run(*words, status=0, **options):
    words = list(map(str, words))
    result = subprocess.run(words, capture_output=True, text=True, timeout=170, check=False, **options)
    assert result.returncode == status, result.stderr
    return result


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A clone of the checkout, as it is now."""
    need("git", "cc", root=False)
    source = tmp_path_factory.mktemp("source")
    for part in PARTS:
        (shutil.copytree if (ROOT / part).is_dir() else shutil.copy)(ROOT / part, source / part)
    shutil.copy(ROOT / ".gitignore", source)
    for words in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit -m test"):
        run("git", *words.split(), cwd=source)
    return source


@pytest.mark.system
@pytest.mark.parametrize("compiler", ["cc", "false"])
@pytest.mark.parametrize("form", ["wheel", "sdist", "git"])
def test_every_form_installs_and_runs_with_and_without_a_compiler(source, form, compiler, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    monkeypatch.delenv("HOPSIGHT_KERNEL", raising=False)
    package = f"git+{source.as_uri()}"
    if form != "git":
        run(sys.executable, "-m", "hatchling", "build", "-t", form, "-d", os.getcwd(), cwd=source)
        (package,) = Path().glob("hopsight-*")
    run(sys.executable, "-m", "venv", "--without-pip", "bare")
    # It borrows our libraries, and our hatchling builds it.
    (site,) = Path().glob("bare/lib/*/site-packages")
    (site / "borrowed.pth").write_text(str(Path(pytest.__file__).parents[1]))
    options = ["--no-deps", "--no-compile", "--no-build-isolation", "--ignore-installed", "--no-cache-dir"]
    run("bare/bin/python", "-m", "pip", "install", *options, package)
    kernel = "kernel: compiled" if compiler == "cc" else "kernel: numpy"
    assert kernel in run("bare/bin/hopsight", "--version").stdout
    assert "Completed: 500 steps" in run("bare/bin/hopsight", "run", "line3").stdout


@pytest.mark.system
@pytest.mark.timeout(400)
def test_from_a_wheel_it_runs_beside_a_node_py(source, tmp_path):
    pip = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
    run(*pip, "wheel", "--no-deps", source)
    run(sys.executable, "-m", "venv", "--without-pip", "bare")
    install, hopsight = [*pip, "--python", "bare/bin/python", "install", "--no-compile"], "bare/bin/hopsight"
    for name in ("node", "launcher", "plant_server"):
        Path(f"{name}.py").write_text("raise SystemExit('this is the user’s own file')", encoding="utf-8")

    run(*install, next(tmp_path.glob("*.whl")))
    assert "Completed: 500 steps" in run(hopsight, "run", "line3", "--out", "out").stdout
    assert list(tmp_path.glob("bare/lib/*/site-packages/hopsight/py.typed"))
    advice = shlex.split(run(hopsight, "report", "out", status=2).stderr.splitlines()[-1])
    assert advice == [str(tmp_path / "bare/bin/python"), "-m", "pip", "install", "matplotlib>=3.8"]
    assert "cvxpy" in run(hopsight, "compare", "switching6_noisy", "--methods", "switching-hinf").stdout

    assert not list(tmp_path.glob("bare/lib/*/site-packages/examples"))
    for name in ("pendulum", "tanks", "own_method"):
        run(hopsight, "examples", name)
        run(hopsight, "check", f"{name}/scenario.yaml")
    assert Path("pendulum/rig.c").exists()
    run(hopsight, "simulate", "own_method", "--out", "simulated")
    far = {"hosts.far": {"via": "env", "address": "127.0.0.1"}, "agents.b.host": "far"}
    for out, changes in {"here": {}, "far": far}.items():
        run(hopsight, "run", "own_method", *sets(changes), "--out", out)
        assert_same_numbers(open_run(out), open_run("simulated"))
