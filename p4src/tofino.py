"""Compiles the Tofino port through table placement, and reads what it uses from p4c's own logs."""

import contextlib
import hashlib
import json
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from flowloom.base.errors import FlowloomError, reported
from flowloom.base.native import cache_directory
from flowloom.base.tools import first_error
from flowloom.p4src.build import MAIN_SOURCE, CompiledProgram, stamp_of

COMPILER = "p4c-barefoot"
SOURCE = MAIN_SOURCE.with_name("tofino.p4")
P4INFO = CompiledProgram.beside(SOURCE).p4info_path
_SRAMS_PER_STAGE, _TCAMS_PER_STAGE = 80, 24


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


def build_for(chip: Chip) -> Build:
    """Placement takes minutes, so a result is kept until the source or the compiler changes."""
    if (compiler := shutil.which(COMPILER)) is None:
        raise FlowloomError(
            f"{COMPILER} is not on PATH; build https://github.com/p4lang/p4c with ENABLE_TOFINO"
        )
    inputs = repr((chip, stamp_of(SOURCE), compiler, Path(compiler).stat().st_mtime_ns))
    kept = cache_directory() / f"tofino-{hashlib.sha256(inputs.encode()).hexdigest()[:24]}.json"
    with contextlib.suppress(OSError, ValueError):
        return Build(*json.loads(kept.read_text()))
    build = _compile(chip)
    kept.write_text(json.dumps(build))
    return build


def _compile(chip: Chip) -> Build:
    with tempfile.TemporaryDirectory() as scratch:
        out, info = Path(scratch), Path(scratch, P4INFO.name)
        command = [COMPILER, "-g", "--target", chip.target, "--arch", chip.architecture]
        command += [f"-D__TARGET_TOFINO__={chip.generation}", "-o", scratch]
        command += ["--p4runtime-force-std-externs", "--p4runtime-files", str(info)]
        result = subprocess.run(
            [*command, f"./{SOURCE.name}"], cwd=SOURCE.parent, capture_output=True, text=True
        )
        if result.returncode:
            cause = first_error(result.stderr)
            raise FlowloomError(f"{SOURCE.name} does not fit Tofino {chip.generation}: {cause}")
        resources, phv = (
            json.loads(next(out.rglob(f"logs/{name}.json")).read_text())
            for name in ("resources", "phv")
        )
        stages = resources["resources"]["mau"]["mau_stages"]
        # It is the assembler that would refuse this.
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
            f"# {stamp_of(SOURCE)}\n{info.read_text()}",
        )


def main() -> None:
    for chip in CHIPS:
        build = build_for(chip)
        print(
            f"Tofino {chip.generation}: {build.stages} of {chip.stages} stages, "
            f"{build.srams} of {_SRAMS_PER_STAGE * chip.stages} SRAM blocks, "
            f"{build.tcams} of {_TCAMS_PER_STAGE * chip.stages} TCAM blocks, "
            f"{build.phv_bits} of {chip.phv_bits} PHV bits",
            flush=True,
        )
        if chip.generation == 1:
            P4INFO.write_text(build.p4info)


if __name__ == "__main__":
    with reported():
        main()
