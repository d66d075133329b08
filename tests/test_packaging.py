"""Flowloom installed outside the checkout. Its dependencies are borrowed from this environment."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile

import pytest

from support.cli import FLOWLOOM, flowloom
from support.manual import ROOT

PACKAGES = ("base", "control", "engines", "p4src", "study", "switch", "topo", "traffic")


def call(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree, committed."""
    if not shutil.which("git"):
        pytest.skip("git is not on PATH")
    folder = tmp_path_factory.mktemp("repository")
    for name in PACKAGES:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    identity = "-c user.name=test -c user.email=test@example.invalid"
    call("sh", "-c", f"git init -q && git add . && git {identity} commit -qm all", cwd=folder)
    return folder


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_flowloom_does_the_main_job(tmp_path, repository, source):
    requirement = f"git+file://{repository}"
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, repository)
        (requirement,) = tmp_path.glob("*.whl")
        tracked = call("git", "ls-files", *PACKAGES, cwd=repository).split()
        assert {f"flowloom/{n}" for n in tracked} <= set(zipfile.ZipFile(requirement).namelist())
    home = tmp_path / "environment"
    venv.create(home, symlinks=True)
    python = home / "bin" / "python"
    call(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", requirement)
    (packages,) = home.glob("lib/*/site-packages")
    # A folder named in a .pth file does not have its own .pth files read, so ours stay out.
    (packages / "borrowed.pth").write_text(
        f"{sysconfig.get_path('purelib')}\nimport _distutils_hack; _distutils_hack.add_shim()\n"
    )
    assert str(home) in call(python, "-c", "import flowloom.study as s; print(s)", cwd=tmp_path)
    words = "run --switch embedded --rate 1Mbps --duration 2s --json"
    summary = json.loads(call(home / "bin" / "flowloom", *words.split(), cwd=tmp_path))
    assert summary["engine"] == "lab"
    assert [result["goodput_bps"] > 0 for result in summary["results"]] == [True, True]


def test_version_help_and_completion():
    assert flowloom("--version").stdout.startswith("flowloom 0.")
    for command in ("run", "inspect", "replay", "sweep", "reproduce", "report", "lab", "control"):
        assert f"Example: flowloom {command}" in flowloom(f"{command} --help").stdout
    asking = {"_FLOWLOOM_COMPLETE": "complete_bash", "COMP_WORDS": "flowloom run --en"}
    assert call(FLOWLOOM, env={**os.environ, **asking, "COMP_CWORD": "2"}).split() == ["--engine"]
    assert "complete -" in call("bash", "-c", f"{FLOWLOOM} --show-completion; true")
