"""Compiles C into a shared library, once per source, in a cache private to the user."""

import errno
import fcntl
import grp
import hashlib
import os
import platform
import pwd
import shlex
import stat
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from flowloom.base.errors import BadInputError, FlowloomError
from flowloom.base.tools import find_tool, first_error, require_tool

_FLAGS = ("-std=gnu11", "-O2", "-fPIC", "-shared", "-pthread", "-fno-strict-aliasing")


class CompilerError(FlowloomError):
    def __init__(self, name: str, cause: str) -> None:
        super().__init__(f"the C compiler failed on the {name}: {cause}")
        self.name, self.cause = name, cause

    def __reduce__(self) -> tuple[object, ...]:
        return CompilerError, (self.name, self.cause)


def _is_our_own_group(group_id: int) -> bool:
    """Many systems give each user a group, and let it write to all that the user makes."""
    try:
        group, user = grp.getgrgid(group_id), pwd.getpwuid(os.geteuid())
    except KeyError:
        return False
    is_named_for_us = (group_id, group.gr_name) == (user.pw_gid, user.pw_name)
    return is_named_for_us and set(group.gr_mem) <= {user.pw_name}


def _lets_others_replace_entries(folder: Path) -> bool:
    status = folder.stat()
    # In a user namespace, root's folders show as nobody's.
    if status.st_uid not in (os.geteuid(), 0, Path("/").stat().st_uid):
        return True
    if status.st_mode & stat.S_ISVTX:  # as in /tmp, only an entry's owner can move it
        return False
    if status.st_mode & stat.S_IWGRP:
        has_acl = sys.platform == "linux" and "system.posix_acl_access" in os.listxattr(folder)
        if has_acl or not _is_our_own_group(status.st_gid):
            return True
    return bool(status.st_mode & stat.S_IWOTH)


def cache_directory() -> Path:
    """We load code from here, so nobody else may be able to write to it, or to swap it or a
    folder above it for their own. The path has no symbolic links, which could be swapped too."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    directory = Path(os.path.realpath(os.environ.get("FLOWLOOM_CACHE") or home / "flowloom"))
    fix = "set FLOWLOOM_CACHE to a folder of your own"
    try:
        for folder in reversed((directory, *directory.parents)):
            if not folder.is_dir():
                folder.mkdir(mode=0o700, exist_ok=True)
            if folder.is_symlink() or (
                folder != directory and _lets_others_replace_entries(folder)
            ):
                raise FlowloomError(
                    f"others can write to {folder}, which holds the cache; "
                    f"close it with chmod go-w, or {fix}"
                )
        status = directory.stat()
    except OSError as error:
        raise FlowloomError(f"cannot make the cache {directory}: {error.strerror}; {fix}") from None
    if status.st_uid != os.geteuid() or status.st_mode & 0o022:
        raise FlowloomError(f"others can write to the cache {directory}; {fix}")
    return directory


def read_sources(directory: Path, *names: str) -> dict[str, str]:
    return {name: (directory / name).read_text() for name in names}


@contextmanager
def _one_at_a_time(library: Path) -> Iterator[None]:
    """So that workers who start together compile it once. Without a lock, each merely would."""
    path = library.with_suffix(".lock")
    with ExitStack() as held:
        with suppress(OSError):
            lock = held.enter_context(path.open("w"))
            held.callback(path.unlink, missing_ok=True)
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@contextmanager
def writing_to(folder: Path, fix: str = "set FLOWLOOM_CACHE to another folder") -> Iterator[None]:
    """Tells of a full or read-only disk in one line."""
    try:
        yield
    except OSError as error:
        raise FlowloomError(f"cannot write to {folder}: {error.strerror}; {fix}") from None


def raise_if_disk_is_full(complaints: str) -> None:
    """A compiler's own words would pass for a fault in the source."""
    for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        if os.strerror(code) in complaints:
            raise OSError(code, os.strerror(code))


def _compiler() -> list[str]:
    try:
        words = shlex.split(os.environ.get("CC", ""))
    except ValueError as error:
        raise BadInputError(f"cannot read CC ({error}); set it like CC=clang") from None
    if not words:
        return [require_tool("cc")]
    if (path := find_tool(words[0])) is None:
        raise BadInputError(f"CC names {words[0]}, which is not on PATH; fix CC, or unset it")
    return [os.path.abspath(path), *words[1:]]


def _flags() -> list[str]:
    return [*_FLAGS, *shlex.split(os.environ.get("FLOWLOOM_CFLAGS", ""))]


def _library_path(name: str, sources: Mapping[str, str]) -> Path:
    compiler = os.environ.get("CC", "")
    identity = repr((sorted(sources.items()), _flags(), platform.machine(), compiler))
    return cache_directory() / f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:24]}.so"


def is_built(name: str, sources: Mapping[str, str]) -> bool:
    """Whether `build_library` would find it in the cache."""
    return _library_path(name, sources).exists()


def build_library(name: str, sources: Mapping[str, str]) -> Path:
    """The library made of `sources`, a text per file name. Those in folders are only there to be
    included. CC names the compiler, and FLOWLOOM_CFLAGS adds flags."""
    library = _library_path(name, sources)
    if library.exists():
        return library
    compiler = _compiler()
    with (
        writing_to(library.parent),
        _one_at_a_time(library),
        tempfile.TemporaryDirectory(dir=library.parent) as scratch,
    ):
        if library.exists():
            return library
        for file_name, text in sources.items():
            Path(scratch, file_name).parent.mkdir(exist_ok=True)
            Path(scratch, file_name).write_text(text)
        units = [one for one in sources if one.endswith(".c") and "/" not in one]
        command = [*compiler, *_flags(), "-iquote", ".", *units, "-o", "built.so", "-lm"]
        # With all of its files here, a full disk is this one.
        environment = {**os.environ, "TMPDIR": scratch, "LC_ALL": "C"}
        result = subprocess.run(
            command, cwd=scratch, env=environment, capture_output=True, text=True, errors="replace"
        )
        if result.returncode:
            raise_if_disk_is_full(result.stderr)
            raise CompilerError(name, first_error(result.stderr))
        Path(scratch, "built.so").chmod(0o755)  # whatever the umask
        # The rename is atomic, so two runs at once both find a whole library.
        Path(scratch, "built.so").replace(library)
    return library
