"""Gives a simulator's pipelines a quick build of their program, once it would pay.

See c/branches.h. Results are the same with any build, so when it is made is only a matter of cost.
"""

import functools
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from flowloom.base.errors import FlowloomError
from flowloom.base.native import build_library, is_built
from flowloom.switch.codegen.fetching import FetchWriter
from flowloom.switch.codegen.v1model import branches_of
from flowloom.switch.pipeline import CData, CompiledPipeline, Pipeline, c_sources, ffi

_NAME = "quick-pipeline"
_CACHE_LINE = 64
_NOT_NEEDED = ("tables.c", "tries.c", "digests.c", "pipeline.c")


def _defined(name: str, values: Iterable[int]) -> str:
    text = "".join(f"\\{value:o}" for value in values)
    return f'#define {name} "{text}"\n'


def _sources(compiled: CompiledPipeline, taken: bytes, unread: Collection[str]) -> dict[str, str]:
    program = compiled.program
    branches = list(zip(branches_of(program), taken, strict=True))
    writer = FetchWriter(program, {branch for branch, is_taken in branches if is_taken})
    fetching = writer.write()
    foreseen = (is_taken and 1 | writer.gates_of(branch) for branch, is_taken in branches)
    counters = (one["name"] in unread for one in program.json["counter_arrays"])
    definitions = _defined("FORESEEN", foreseen) + _defined("UNREAD", counters)
    sources = c_sources(definitions + compiled.code + fetching)
    unused = _NOT_NEEDED + ("copies.c",) * (not compiled.replicates)
    return {name: source for name, source in sources.items() if name not in unused}


@functools.cache
def _loaded(path: str) -> CData:
    """For good, since pipelines point into it."""
    return ffi.dlopen(path)


class Specialiser:
    """All the pipelines share a build, so that there is one to compile and to keep in the cache."""

    # Packets that the whole program has had to take: before a build is looked for among those of
    # earlier runs, and before one is compiled. The second take about as long as compiling does.
    packets_before_looking = 20_000
    packets_before_compiling = 2_000_000

    def __init__(
        self,
        compiled: CompiledPipeline,
        pipelines: Sequence[Pipeline],
        unread: Collection[str] = (),
    ) -> None:
        """`compiled` must be profiled. The counters that are `unread` may stop counting."""
        self._compiled, self._pipelines, self._unread = compiled, pipelines, unread
        branches, start = compiled.library.pipeline_branch_count(), ffi.sizeof("struct profile")
        # A line lies between any two, which may be on different threads.
        width = (start + branches) // _CACHE_LINE * _CACHE_LINE + 2 * _CACHE_LINE
        profiles = np.zeros((len(pipelines), width), np.uint8)
        self._packets, self._has_changed = profiles.view(np.uint64)[:, :2].T
        self._has_changed[:] = 1
        self._taken = profiles[:, start : start + branches]
        for pipeline, row in zip(pipelines, profiles, strict=True):
            pipeline.use_profile(row)
        self.library: CData = None  # the quick build
        self._adopted = self._missing = b""
        self._last_look = self._last_adoption = 0

    def review(self) -> None:
        """Before packets run, and after any write to a table."""
        self._adopt_a_build()
        for index in self._has_changed.nonzero()[0] if self._adopted else ():
            self._compiled.library.pipeline_make_tries(self._pipelines[index].pointer)

    def _adopt_a_build(self) -> None:
        packets = int(self._packets.sum())
        if packets - self._last_look < self.packets_before_looking:
            return
        self._last_look = packets
        foreseen = self._taken.max(axis=0).tobytes()
        if foreseen == self._adopted:
            self._last_adoption = packets
            return
        would_pay = packets - self._last_adoption >= self.packets_before_compiling
        if foreseen == self._missing and not would_pay:
            return
        sources = _sources(self._compiled, foreseen, self._unread)
        if not (would_pay or is_built(_NAME, sources)):
            self._missing = foreseen
            return
        try:
            self.library = _loaded(str(build_library(_NAME, sources)))
        except FlowloomError:  # a full disk, say, which need not end a long run
            self.packets_before_looking = 2**64
            return
        for pipeline in self._pipelines:
            self.library.pipeline_adopt(pipeline.pointer)
        self._adopted, self._last_adoption = foreseen, packets
