"""Host balancers and congestion controls: C files that are each a library of their own."""

import json
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from cffi import FFI

from flowloom import control
from flowloom.base.c_options import definitions
from flowloom.base.errors import BadInputError
from flowloom.base.native import CompilerError, build_library
from flowloom.control.stepping.control_plane import Balancer
from flowloom.engines.packet.core import C_DIRECTORY
from flowloom.engines.tcp import Tcp

_STRICTNESS = ("implicit-function-declaration", "incompatible-pointer-types", "return-type")
_OUR_FOLDERS = (C_DIRECTORY, Path(control.__file__).resolve().parent)

_ffi = FFI()
_ffi.cdef("const void *flowloom_plugin(void);")


class _Kind(NamedTuple):
    name: str
    header: str
    calls: tuple[str, ...]  # in the order of `enum plugin_call`
    adapter: str  # it follows the file, so that a call that is missing or wrong is an error


_BALANCER = _Kind(
    "balancer",
    "host/balancer.h",
    ("next_entropy", "hear"),
    """
static uint16_t (*const flowloom_next)(struct state *, struct sender *) = next_entropy;
static void (*const flowloom_hear)(struct state *, struct sender *, uint16_t, enum verdict) = hear;
static uint16_t flowloom_0(void *state, struct sender *sender) {
    return flowloom_next(state, sender);
}
static void flowloom_1(void *state, struct sender *sender, uint16_t entropy, enum verdict verdict) {
    flowloom_hear(state, sender, entropy, verdict);
}
static const struct balancer flowloom_calls = {sizeof(struct state), flowloom_0, flowloom_1};
""",
)
_CONGESTION_CONTROL = _Kind(
    "congestion control",
    "congestion/congestion.h",
    ("start", "acknowledged", "congested", "expired"),
    """
static void (*const flowloom_start)(struct state *, struct flow *) = start;
static void (*const flowloom_ack)(struct state *, struct flow *, const struct ack *) = acknowledged;
static void (*const flowloom_congested)(struct state *, struct flow *, const struct congestion *) =
    congested;
static void flowloom_0(void *state, struct flow *flow) { flowloom_start(state, flow); }
static void flowloom_1(void *state, struct flow *flow, const struct ack *ack) {
    flowloom_ack(state, flow, ack);
}
static void flowloom_2(void *state, struct flow *flow, const struct congestion *news) {
    flowloom_congested(state, flow, news);
}
static void (*const flowloom_expired)(struct state *, struct flow *) = expired;
static void flowloom_3(void *state, struct flow *flow) { flowloom_expired(state, flow); }
static const struct congestion_control flowloom_calls = {sizeof(struct state), flowloom_0,
                                                         flowloom_1, flowloom_2, flowloom_3};
""",
)
_NO_TIMER = "\nstatic void flowloom_no_timer(struct state *state, struct flow *flow) {}\n"


class Plugin(NamedTuple):
    kind: _Kind
    path: Path
    source: str
    macros: tuple[tuple[str, float], ...] = ()

    @property
    def is_ours(self) -> bool:
        return any(self.path.resolve().is_relative_to(folder) for folder in _OUR_FOLDERS)

    def _built(self) -> Path:
        header = C_DIRECTORY / self.kind.header
        lines = [
            *(f'#pragma GCC diagnostic error "-W{warning}"' for warning in _STRICTNESS),
            f'#include "{header.name}"',
            *definitions(self.macros),
            f"#line 1 {json.dumps(self.path.name)}",
            self.source,
            f'#line 1 "what a {self.kind.name} must define"{self.kind.adapter}',
            "const void *flowloom_plugin(void) { return &flowloom_calls; }",
        ]
        sources = {"scheme.c": "\n".join(lines), header.name: header.read_text()}
        return build_library(self.kind.name.replace(" ", "-"), sources)

    def _opened(self) -> Any:
        try:
            built = self._built()
            if self.is_ours:
                return _ffi.dlopen(str(built))
            # The loader would hand back a library that is open already, with its statics.
            with tempfile.NamedTemporaryFile(dir=built.parent, suffix=".so") as copy:
                return _ffi.dlopen(shutil.copy(built, copy.name))
        except CompilerError as error:
            cause = error.cause
        except OSError as error:
            cause = str(error).rpartition(".so: ")[2]
        raise BadInputError(f"cannot compile {self.path} ({cause}); fix it")

    @contextmanager
    def loaded(self) -> Iterator[Any]:
        """The address of its calls. Its static variables start afresh."""
        library = self._opened()
        try:
            yield library.flowloom_plugin()
        finally:
            _ffi.dlclose(library)


def balancer_plugin(balancer: Balancer) -> Plugin:
    return Plugin(_BALANCER, *balancer)


def _congestion_control(path: Path, source: str, macros: tuple[tuple[str, float], ...]) -> Plugin:
    """Only a file that sets a timer need say what happens when it runs out."""
    if re.search(r"\bflow\s*->\s*timer\b|\bvoid\s+expired\s*\([^)]*struct\s+flow\b", source):
        return Plugin(_CONGESTION_CONTROL, path, source, macros)
    adapter = _CONGESTION_CONTROL.adapter.replace("= expired;", "= flowloom_no_timer;")
    return Plugin(_CONGESTION_CONTROL._replace(adapter=_NO_TIMER + adapter), path, source, macros)


def congestion_plugin(tcp: Tcp, macros: Mapping[str, float] = {}) -> Plugin:
    """`macros` are for one of our own."""
    if tcp.file is not None:
        return _congestion_control(*tcp.file)
    name = "linked" if tcp.subflows > 1 else tcp.congestion_control
    if not (path := C_DIRECTORY / "congestion" / f"{name}.c").is_file():
        raise BadInputError(
            f"the packet engine has no TCP {name!r}; choose from: reno, cubic, paper, newreno, "
            "htsim, dctcp, mptcp, nscc, dcqcn, hpcc, timely, or a C file"
        )
    return _congestion_control(path, path.read_text(), tuple(macros.items()))


def call_names(balancer: Plugin | None, congestion: Plugin) -> list[tuple[str, str]]:
    """For each `enum plugin_call`, a user's file and its function. Our own files go unnamed."""
    return [
        (plugin.path.name if plugin and not plugin.is_ours else "", call)
        for plugin, kind in ((balancer, _BALANCER), (congestion, _CONGESTION_CONTROL))
        for call in kind.calls
    ]
