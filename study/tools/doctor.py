"""Checks what the lab needs, by trying each thing."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from flowloom.base.errors import FlowloomError
from flowloom.base.native import cache_directory
from flowloom.base.notes import collected_notes
from flowloom.base.tools import DEBIAN_PACKAGES, last_words, program_version, require_tool
from flowloom.engines.lab.engine import BMV2
from flowloom.engines.lab.isolation import isolating_prefix
from flowloom.p4src.build import COMPILER, COMPILER_SETTING, compiler, current_program
from flowloom.study.checking.scenario import load_scenario
from flowloom.study.runner import run_scenario
from flowloom.switch.pipeline import compile_json

_SMALLEST_RUN = {
    "topo": "leafspine:leaves=2,spines=1,hosts=1",
    "traffic": "stride:bytes=10KB+stride:bytes=1KB,protocol=udp",
    "schedulers": "localflow",
    "engine": "lab",
    "rate": "2Mbps",
    "duration": "10s",
    "optimum": "off",
}


class Finding(NamedTuple):
    subject: str
    state: str  # ok, absent (but optional) or FAILED
    detail: str


def _namespaces() -> str:
    prefix = isolating_prefix()
    return "through sudo" if "sudo" in prefix else "as a user" if "--user" in prefix else "as root"


def _shaping() -> str:
    command = [require_tool("tc"), "qdisc", "add", "dev", "lo", "root", "htb"]
    result = subprocess.run([*isolating_prefix(), *command], capture_output=True, text=True)
    if result.returncode:
        raise FlowloomError(f"{last_words(result.stderr)}; run: sudo modprobe sch_htb")
    return "the kernel has HTB"


def _program() -> str:
    current_program()
    return "p4c's output matches the source"


def _embedded_switch() -> str:
    compile_json(current_program().json_path.read_bytes())
    return "it compiles and loads the program"


def _a_run() -> str:
    """Only the real thing finds all that it needs, of the kernel and of this build of Python."""
    with tempfile.TemporaryDirectory(prefix="flowloom") as folder, collected_notes():
        summary = run_scenario(load_scenario(None, _SMALLEST_RUN), Path(folder, "run"))
    (result,) = summary["results"]
    if result["flows_finished"] < result["flows"]:
        raise FlowloomError("its flows did not arrive; flowloom lab lets you look at the fabric")
    return f"its flows crossed the {summary['switch']} switches"


def _own_compiler(command: str) -> Finding:
    asked = ["/bin/sh", "-c", f"{command} --version"]
    result = subprocess.run(asked, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    state = "FAILED" if result.returncode else "ok"
    return Finding(COMPILER_SETTING, state, last_words(result.stdout + result.stderr))


def examine() -> Iterator[Finding]:
    checks: dict[str, Callable[[], str]] = {
        **{tool: partial(require_tool, tool) for tool in DEBIAN_PACKAGES},
        "namespaces": _namespaces,
        "link shaping": _shaping,
        "cache": lambda: f"{cache_directory()} is not writable by other users",
        "P4 program": _program,
        "embedded switch": _embedded_switch,
        "a small run": _a_run,
    }
    for subject, check in checks.items():
        try:
            yield Finding(subject, "ok", check())
        except FlowloomError as error:
            yield Finding(subject, "FAILED", str(error))
        except Exception as error:  # which would end a run in a traceback
            yield Finding(subject, "FAILED", f"{type(error).__name__}: {error}")
    without = {BMV2: "the lab uses the embedded switch"}
    if (command := compiler()) is None or command == COMPILER:
        without[COMPILER] = "needed only to change the P4; docs/dataplane.md says how to get it"
    else:
        yield _own_compiler(command)
    for program, consequence in without.items():
        path = shutil.which(program)
        yield Finding(
            program, *(("ok", program_version(path)) if path else ("absent", consequence))
        )
