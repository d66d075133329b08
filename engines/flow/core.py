"""The flow engine's C, compiled and loaded."""

import functools
from pathlib import Path
from typing import Any

from flowloom.base.native import build_library, read_sources
from flowloom.engines.simulation.inputs import new_ffi, shared_sources
from flowloom.switch.pipeline import C_DIRECTORY as SWITCH_DIRECTORY

_C_DIRECTORY = Path(__file__).resolve().parent / "c"

ffi = new_ffi((_C_DIRECTORY / "simulator.h").read_text())


@functools.cache
def library() -> Any:
    sources = read_sources(_C_DIRECTORY, *sorted(file.name for file in _C_DIRECTORY.glob("*.[ch]")))
    hashes = read_sources(SWITCH_DIRECTORY, "hashes.h", "hashes.c")
    return ffi.dlopen(str(build_library("flow-engine", {**sources, **shared_sources(), **hashes})))


def pointer_to(array: Any) -> Any:
    """The caller keeps the NumPy array alive."""
    return ffi.cast("void *", array.ctypes.data)
