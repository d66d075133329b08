"""The command line. Each command imports what it needs, so that help is quick."""

import gc
import os
import signal
import sys
import warnings

from flowloom.base.errors import BadInputError, reported
from flowloom.base.notes import Assumption
from flowloom.study.cli import explaining, fct, planning, running, studies, switches  # noqa: F401 - commands
from flowloom.study.cli.options import app

# At Python's own 700, the collector would scan the libraries again and again as they are imported.
_OBJECTS_PER_COLLECTION = 100_000


def _print_assumptions() -> None:
    show_others, said = warnings.showwarning, set[str]()

    def show(message: Warning | str, category: type[Warning], *place: object) -> None:
        if category is not Assumption:
            show_others(message, category, *place)  # type: ignore[arg-type]
        elif str(message) not in said:
            said.add(str(message))
            print(f"Note: {message}", file=sys.stderr)

    warnings.simplefilter("always", Assumption)
    warnings.showwarning = show  # type: ignore[assignment]


def main() -> None:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    # Our matrices are small, and BLAS's idle threads would spin on the other cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's own allocator would keep tens of megabytes for our few tables.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # So that a plain `kill` cleans up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    _print_assumptions()
    with reported():
        try:
            sys.exit(app(standalone_mode=False))
        except Exception as error:
            # Typer's usage errors, whose class depends on its version, take several lines.
            if not hasattr(error, "format_message"):
                raise
            raise BadInputError(f"{error.format_message().rstrip('.')}; see --help") from None
