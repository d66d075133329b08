"""The lab as an engine: starts it in new namespaces, and talks to it over a pipe."""

import contextlib
import os
import pickle
import platform
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from flowloom.base.errors import BadInputError, FlowloomError
from flowloom.base.notes import assume
from flowloom.base.tools import (
    DEBIAN_PACKAGES,
    last_words,
    program_version,
    require_tool,
    search_path,
)
from flowloom.control.entries.limits import limits_for
from flowloom.control.p4runtime.controller import require_live_support
from flowloom.engines.interface import UNSHAPED, Conditions, EngineOptions, Job, Outcome, Progress
from flowloom.engines.lab.isolation import NoNamespacesError, isolating_prefix
from flowloom.engines.lab.pipes import new_log, python_command, read_log, send
from flowloom.engines.lab.switch_queues import check_queues, queue_fields_of
from flowloom.engines.lab.switches import Records
from flowloom.engines.links import fabric_in_use
from flowloom.engines.tcp import parse_tcp
from flowloom.p4src.build import CompiledProgram, find_program
from flowloom.topo.fabric import Fabric

BMV2 = "simple_switch_grpc"
# Each node is a process, and past this even the slowest links are too much for a few cores.
MOST_NODES = 400
_SHORTEST_FLAP = 0.0499  # seconds down and up again; each change runs tc
_LAB = "from flowloom.engines.lab.lab import serve; serve()"


@dataclass(frozen=True)
class LabOrder:
    fabric: Fabric
    options: EngineOptions
    program: CompiledProgram
    bmv2: str | None  # its path, or None for the embedded switch
    environment: Mapping[str, str]  # sudo would drop it
    records: Records = field(default_factory=Records)
    is_interactive: bool = False

    def check(self, name: str, program: CompiledProgram) -> None:
        """Raises BadInputError if the lab cannot run this program."""
        limits_for(program).check(self.fabric)
        require_live_support(name, limits_for(program))
        check_queues(name, program, self.bmv2, self.options.rate != UNSHAPED)
        if not parse_tcp(self.options.tcp).ecn:
            return
        if self.options.rate == UNSHAPED:
            raise BadInputError("unshaped links have no queues to mark ECN; give a --rate")
        if self.bmv2 and queue_fields_of(program):
            raise BadInputError(
                f"{name} has its queues inside BMv2, which cannot mark ECN; use --switch embedded"
            )


def _find_bmv2(options: EngineOptions) -> str | None:
    path = None if options.switch == "embedded" else shutil.which(BMV2)
    if path is None and options.switch == "bmv2":
        raise FlowloomError(
            f"{BMV2} is not on PATH; install https://github.com/p4lang/behavioral-model, "
            "or use --switch embedded"
        )
    return path


class LabEngine:
    name = "lab"

    def __init__(self, fabric: Fabric, options: EngineOptions) -> None:
        nodes = len(fabric.hosts) + len(fabric.switches)
        if nodes > MOST_NODES:
            raise BadInputError(
                f"the fabric has {nodes:,} hosts and switches, and the lab holds {MOST_NODES}; "
                "use a smaller one, or --engine packet"
            )
        if options.link_delay is not None:
            raise BadInputError("the lab delays only host links; use --rtt, or --engine packet")
        if options.buffer:
            raise BadInputError("the lab has no shared buffers; use --queue, or --engine packet")
        if simulated := parse_tcp(options.tcp).simulated_only:
            raise BadInputError(f"the lab's hosts have no {simulated}; use --engine packet")
        if sys.platform != "linux":
            raise NoNamespacesError("the lab needs Linux namespaces", "use a Linux virtual machine")
        for tool in DEBIAN_PACKAGES:
            require_tool(tool)
        environment = {"PATH": search_path(), "GRPC_VERBOSITY": "NONE"}
        environment |= {key: os.environ[key] for key in ("LD_LIBRARY_PATH",) if key in os.environ}
        program = find_program(options.p4)
        fabric = fabric_in_use(fabric, options)
        if fabric.vlans:
            assume("the hosts' VLANs are not used, since the lab's hosts send no tags")
            fabric = replace(fabric, vlans={})
        self.order = LabOrder(fabric, options, program, _find_bmv2(options), environment)
        self.order.check(options.p4.name if options.p4 else "the program", program)
        self._prefix = isolating_prefix()

    def isolated(self, code: str) -> list[str]:
        """The command that runs this Python in new namespaces."""
        # Under sudo, bytecode would leave root's files in the user's checkout.
        no_bytecode = ["env", "PYTHONDONTWRITEBYTECODE=1"] if self._prefix[0] == "sudo" else []
        return [*self._prefix, *no_bytecode, *python_command(code)]

    def __enter__(self) -> Conditions:
        self._log = new_log("lab")
        self._process = subprocess.Popen(
            self.isolated(_LAB),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
        )
        try:
            conditions: Conditions = self._ask(self.order, lambda seconds: None)
        except BaseException:
            self.__exit__()
            raise
        versions = {"kernel": platform.release()}
        if self.order.bmv2 is not None:
            versions["bmv2"] = program_version(self.order.bmv2)
        return replace(conditions, versions=versions)

    def __exit__(self, *exception: object) -> None:
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.close()
        self._process.stdout.close()
        self._process.wait()
        self._log.close()

    def check(self, job: Job) -> None:
        job.choice.require_no_balancer()
        if any(change.limits for change in job.changes):
            raise BadInputError("the lab slows a link both ways; leave out oneway, or use loss=")
        moments: dict[int, list[float]] = defaultdict(list)
        for change in job.changes:
            for direction in change.losses:
                moments[direction].append(change.time)
        cycles = (b - a for own in moments.values() for a, b in zip(own, own[2:], strict=False))
        if min(cycles, default=_SHORTEST_FLAP) < _SHORTEST_FLAP:
            raise BadInputError(
                "the lab cannot flap a link more often than every 50 ms; slow it down, or use "
                "--engine packet"
            )
        if job.choice.program is not None:
            self.order.check(job.choice.spec, job.choice.program)

    def run(self, job: Job, progress: Progress) -> Outcome:
        outcome: Outcome = self._ask(job, progress)
        return outcome

    def _ask(self, message: object, progress: Progress) -> Any:
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        try:
            send(self._process.stdin, message)
            while isinstance(answer := pickle.load(self._process.stdout), float):
                progress(answer)
        except (EOFError, BrokenPipeError):
            self._process.wait()
            log = read_log(self._log)
            if os.environ.get("FLOWLOOM_DEBUG"):
                print(log, file=sys.stderr)
            raise FlowloomError(
                f"the lab died ({last_words(log)}); FLOWLOOM_DEBUG=1 shows its whole log"
            ) from None
        if isinstance(answer, FlowloomError):
            raise answer
        return answer
