"""Compiles C into a shared library, once per source, in a cache private to the user."""

import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

from flowloom.base.errors import FlowloomError
from flowloom.base.tools import first_error, require_tool

_FLAGS = ("-std=gnu11", "-O2", "-fPIC", "-shared", "-pthread", "-fno-strict-aliasing")


def cache_directory() -> Path:
    """We load code from here, so nobody else may be able to write to it."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    directory = Path(os.environ.get("FLOWLOOM_CACHE") or home / "flowloom")
    fix = "set FLOWLOOM_CACHE to a folder of your own"
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = directory.stat()
    except OSError as error:
        raise FlowloomError(f"cannot make the cache {directory}: {error.strerror}; {fix}") from None
    if status.st_uid != os.geteuid() or status.st_mode & 0o022:
        raise FlowloomError(f"others can write to the cache {directory}; {fix}")
    return directory


def read_sources(directory: Path, *names: str) -> dict[str, str]:
    return {name: (directory / name).read_text() for name in names}


def build_library(name: str, sources: Mapping[str, str]) -> Path:
    """The library made of `sources`, a text per file name. FLOWLOOM_CFLAGS adds flags."""
    flags = [*_FLAGS, *shlex.split(os.environ.get("FLOWLOOM_CFLAGS", ""))]
    identity = repr((sorted(sources.items()), flags, platform.machine()))
    library = cache_directory() / f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:24]}.so"
    if library.exists():
        return library
    compiler = require_tool("cc")
    with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
        for file_name, text in sources.items():
            Path(scratch, file_name).write_text(text)
        units = [file_name for file_name in sources if file_name.endswith(".c")]
        command = [compiler, *flags, *units, "-o", "built.so", "-lm"]
        result = subprocess.run(command, cwd=scratch, capture_output=True, text=True)
        if result.returncode:
            cause = first_error(result.stderr)
            raise FlowloomError(f"the C compiler failed on the {name}: {cause}")
        # The rename is atomic, so two runs at once both find a whole library.
        Path(scratch, "built.so").replace(library)
    return library
