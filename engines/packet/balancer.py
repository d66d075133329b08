"""A host balancer's C, compiled into a library of its own: see c/balancer.h."""

import functools
import json
from pathlib import Path
from typing import Any

from cffi import FFI

from flowloom.base.errors import BadInputError
from flowloom.base.native import CompilerError, build_library, read_sources
from flowloom.control.stepping.control_plane import Balancer

_C_DIRECTORY = Path(__file__).resolve().parent / "c"
# After the file, so that a call that it lacks or has got wrong is an error.
_ADAPTER = """
#line 1 "what a balancer must define"
static uint16_t (*const next)(struct state *, struct sender *) = next_entropy;
static void (*const told)(struct state *, struct sender *, uint16_t, enum verdict) = hear;
static uint16_t call_next(void *state, struct sender *sender) { return next(state, sender); }
static void call_told(void *state, struct sender *sender, uint16_t entropy, enum verdict verdict) {
    told(state, sender, entropy, verdict);
}
const void *flowloom_balancer(void) {
    static const struct balancer balancer = {sizeof(struct state), call_next, call_told};
    return &balancer;
}
"""
_STRICTNESS = ("implicit-function-declaration", "incompatible-pointer-types", "return-type")

_ffi = FFI()
_ffi.cdef("const void *flowloom_balancer(void);")


@functools.cache
def _library(balancer: Balancer) -> Any:
    lines = [
        *(f'#pragma GCC diagnostic error "-W{warning}"' for warning in _STRICTNESS),
        '#include "balancer.h"',
        *(f"#define {name} ({value + 0!r})" for name, value in balancer.macros),
        f"#line 1 {json.dumps(balancer.path.name)}",
        balancer.source + _ADAPTER,
    ]
    sources = {"scheme.c": "\n".join(lines), **read_sources(_C_DIRECTORY, "balancer.h")}
    try:
        return _ffi.dlopen(str(build_library("balancer", sources)))
    except (CompilerError, OSError) as error:
        cause = (
            error.cause if isinstance(error, CompilerError) else str(error).rpartition(".so: ")[2]
        )
        raise BadInputError(f"cannot compile {balancer.path} ({cause}); mend it") from None


def compiled_balancer(balancer: Balancer) -> Any:
    """The address of its `struct balancer`."""
    return _library(balancer).flowloom_balancer()
