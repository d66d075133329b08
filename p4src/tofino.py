"""Compiles and assembles the Tofino port, and reads what it uses from p4c's own logs."""

import contextlib
import hashlib
import json
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from flowloom.base.errors import FlowloomError, reported
from flowloom.base.native import cache_directory, raise_if_disk_is_full
from flowloom.base.tools import last_words
from flowloom.p4src.build import MAIN_SOURCE, CompiledProgram, p4c_error, stamp_of
from flowloom.p4src.device_config import pack
from flowloom.p4src.port_map import with_board

ASSEMBLER = "bfas"
COMPILER = "p4c-barefoot"
SOURCE = MAIN_SOURCE.with_name("tofino.p4")
P4INFO = CompiledProgram.beside(SOURCE).p4info_path
_PIPELINE = "pipe"  # as the source names it
_SCHEMA = "bfrt.json"
_SRAMS_PER_STAGE, _TCAMS_PER_STAGE = 80, 24
# How the compiler and the assembler say that the chip is too small.
_OUT_OF_ROOM = r"(?i)PHV allocation|could not place|table placement|ran out of|not fit|\d+ stages"


class Chip(NamedTuple):
    target: str
    architecture: str
    generation: int
    stages: int
    phv_bits: int  # in containers that an action can write


CHIPS = (Chip("tofino", "tna", 1, 12, 4096), Chip("tofino2", "t2na", 2, 20, 5120))


class Build(NamedTuple):
    stages: int
    srams: int
    tcams: int
    phv_bits: int
    p4info: str


def _require(program: str) -> Path:
    if (path := shutil.which(program)) is None:
        raise FlowloomError(
            f"{program} is not on PATH; build https://github.com/p4lang/p4c with ENABLE_TOFINO"
        )
    return Path(path).absolute()


def _why_it_failed(verb: str, chip: Chip, program: str, status: int, output: str) -> str:
    if missing := re.search(r"(\S+): No such file or directory", output):
        is_its_own = missing[1] in ("core.p4", f"{chip.architecture}.p4")
        fix = "set P4C_16_INCLUDE_PATH to p4c's p4include folder" if is_its_own else "restore it"
        return f"{program} cannot find {missing[1]}; {fix}"
    if (cause := p4c_error(output)) is None:
        if status == -signal.SIGKILL or re.search("(?i)bad_alloc|out of memory", output):
            return f"{program} ran out of memory, or was killed; give it more"
        return f"{program} failed with status {status}: {last_words(output)}"
    if re.search(_OUT_OF_ROOM, cause):
        return f"{SOURCE.name} does not fit Tofino {chip.generation}: {cause}"
    return f"{SOURCE.name} does not {verb} for Tofino {chip.generation}: {cause}"


def _run(command: list[str | Path], folder: Path, verb: str, chip: Chip) -> None:
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if result.returncode:
        raise_if_disk_is_full(result.stderr)
        program = Path(command[0]).name
        raise FlowloomError(_why_it_failed(verb, chip, program, result.returncode, result.stderr))


def _compiled(chip: Chip, board: Mapping[int, int] | None) -> Path:
    """The compiler's output. Placement takes minutes, so it is kept until an input changes."""
    compiler = _require(COMPILER)
    source = SOURCE.read_text() if board is None else with_board(SOURCE.read_text(), board)
    inputs = repr((chip, stamp_of(SOURCE), source, compiler, compiler.stat().st_mtime_ns))
    kept = cache_directory() / f"tofino-{hashlib.sha256(inputs.encode()).hexdigest()[:24]}"
    if kept.exists():
        return kept
    with tempfile.TemporaryDirectory(dir=kept.parent) as scratch:
        Path(scratch, SOURCE.name).write_text(source)
        (out := Path(scratch, "out")).mkdir(0o700)
        command: list[str | Path] = [compiler, "-g", "-o", out, "-I", SOURCE.parent]
        command += ["--target", chip.target, "--arch", chip.architecture]
        command += [f"-D__TARGET_TOFINO__={chip.generation}", "--bf-rt-schema", out / _SCHEMA]
        command += ["--p4runtime-force-std-externs", "--p4runtime-files", out / P4INFO.name]
        _run([*command, SOURCE.name], Path(scratch), "compile", chip)
        with contextlib.suppress(OSError):  # another build has just finished it
            out.rename(kept)
    return kept


def build_for(chip: Chip, board: Mapping[int, int] | None = None) -> Build:
    """`board` gives each cage's device port, in place of the source's own."""
    out = _compiled(chip, board)
    resources, phv = (
        json.loads(next(out.rglob(f"logs/{name}.json")).read_text())
        for name in ("resources", "phv")
    )
    stages = resources["resources"]["mau"]["mau_stages"]
    # The compiler leaves this to the assembler.
    if len(stages) > chip.stages:
        raise FlowloomError(
            f"{SOURCE.name} takes {len(stages)} stages, and Tofino {chip.generation} has "
            f"{chip.stages}; shorten its longest chain of tables"
        )
    used = [c for c in phv["containers"] if c["slices"] and c["container_type"] != "tagalong"]
    return Build(
        len(stages),
        sum(len(stage["rams"]["srams"]) for stage in stages),
        sum(len(stage["tcams"]["tcams"]) for stage in stages),
        sum(container["bit_width"] for container in used),
        f"# {stamp_of(SOURCE)}\n{(out / P4INFO.name).read_text()}",
    )


def device_config_for(chip: Chip, board: Mapping[int, int] | None = None) -> bytes:
    assembler, out = _require(ASSEMBLER), _compiled(chip, board)
    with tempfile.TemporaryDirectory() as scratch:
        # The assembler looks for the compiler's other files in its own output folder.
        folder = Path(shutil.copytree(out / _PIPELINE, Path(scratch, _PIPELINE)))
        command: list[str | Path] = [assembler, "--no-warn", "--target", chip.target, "-o", folder]
        command += ["--table-handle-offset0", f"{SOURCE.stem}.bfa"]
        _run(command, folder, "assemble", chip)
        context, binary = (folder / name for name in ("context.json", f"{chip.target}.bin"))
        schema = (out / _SCHEMA).read_bytes()
        return pack(SOURCE.stem, schema, _PIPELINE, context.read_bytes(), binary.read_bytes())


def describe(chip: Chip, build: Build) -> str:
    return (
        f"Tofino {chip.generation}: {build.stages} of {chip.stages} stages, "
        f"{build.srams} of {_SRAMS_PER_STAGE * chip.stages} SRAM blocks, "
        f"{build.tcams} of {_TCAMS_PER_STAGE * chip.stages} TCAM blocks, "
        f"{build.phv_bits} of {chip.phv_bits} PHV bits"
    )


def main() -> None:
    for chip in CHIPS:
        print(describe(chip, build := build_for(chip)), flush=True)
        if chip.generation == 1:
            P4INFO.write_text(build.p4info)


if __name__ == "__main__":
    with reported():
        main()
