"""What a reader had to assume. The command line prints each once; in Python they are warnings."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class Assumption(UserWarning):
    """An input could be read in more than one way, or a part of it is not used."""


def assume(text: str) -> None:
    if (notes := _collected.get()) is None:
        warnings.warn(text, Assumption, stacklevel=1)
    elif text not in notes:
        notes.append(text)


@contextmanager
def collected_notes() -> Iterator[list[str]]:
    """Keeps this thread's assumptions instead of warning. `catch_warnings` would mix threads up."""
    token = _collected.set(notes := list[str]())
    try:
        yield notes
    finally:
        _collected.reset(token)
