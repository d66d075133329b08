"""The hosts' TCP, as `--tcp` names it."""

import re
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from pydantic import Field, create_model

from flowloom.base.c_options import option_fields
from flowloom.base.errors import BadInputError, unknown
from flowloom.base.scale import LINUX_MIN_RTO, Scale
from flowloom.base.spec import Parameters, name_in, parse_file_spec, parse_spec
from flowloom.base.text import MAX_SMALL_FILE_BYTES, read_text
from flowloom.base.units import Period, Size
from flowloom.engines.roce_options import (
    GO_BACK_N,
    LOSSLESS_TIMEOUT,
    RECOVERIES,
    DcqcnOptions,
    HpccOptions,
    RoceFileOptions,
    RoceOptions,
    TimelyOptions,
)

TCP, ULTRA_ETHERNET = "tcp", "ultra_ethernet"  # the ways of recovering losses, beside RoCE's


class _Options(Parameters):
    dupacks: Annotated[int, Field(ge=1, le=300)] | None = None
    min_rto: Annotated[Period, Field(ge=1e-5, le=60)] | None = None
    acks: Annotated[int, Field(ge=1, le=2)] | None = None
    ssthresh: Annotated[int, Field(ge=2, le=65_536)] | None = None
    undo: bool | None = None
    reverse: Literal["fabric", "direct"] | None = None
    ecn: bool | None = None
    k: Annotated[int, Field(ge=1)] | None = None


class _NewRenoOptions(_Options):
    recovery: Literal["impatient", "steady"] | None = None


class _NsccOptions(Parameters):
    trim: bool | None = None
    target: Annotated[Period, Field(le=1)] | None = None
    timeout: Annotated[Period, Field(ge=1e-6, le=60)] | None = None
    kmin: Annotated[int, Field(ge=0, le=10_000)] | None = None
    kmax: Annotated[int, Field(ge=0, le=10_000)] | None = None
    ack_bytes: Annotated[Size, Field(ge=1, le=2**20)] | None = None


class _MptcpOptions(_Options):
    subflows: Annotated[int, Field(ge=1, le=128)] = 8


class _HtsimOptions(_NewRenoOptions):
    subflows: Annotated[int, Field(ge=1, le=128)] | None = None


class CongestionFile(NamedTuple):
    """A user's congestion control, and the macros that its options set."""

    path: Path
    source: str
    macros: tuple[tuple[str, float], ...]


class Tcp(NamedTuple):
    congestion_control: str = "reno"
    sack: bool = True
    dupacks: int = 3  # that start a fast retransmit
    min_rto: float = LINUX_MIN_RTO
    acks: int = 2  # segments for each ACK
    ssthresh: int = 0  # segments at which the first slow start ends; 0 for none
    subflows: int = 1
    k: int | None = None  # queued packets past which a switch marks ECN
    simulated_only: str = ""  # what it asks for that the lab lacks
    recovery: str = "impatient"  # or "steady": NewReno's two variants (RFC 3782, section 4)
    undo: bool = True  # of a slowdown that reordering turns out to have caused
    reverse: str = "fabric"  # or "direct": ACKs reach their sender at once, as in htsim
    ecn: bool = False  # its packets may be marked

    # NSCC's. What is None follows from the fabric: see nscc.py.
    trim: bool = True
    target: float | None = None  # seconds of queueing
    timeout: float | None = None
    kmin: int | None = None  # queued packets between which the chance of a mark rises
    kmax: int | None = None
    ack_bytes: int = 16_384

    scales_min_rto: bool = False  # the spec has left it open, so a simulator fits it to the fabric
    file: CongestionFile | None = None
    roce: RoceOptions | None = None  # in place of all the options above

    @property
    def is_nscc(self) -> bool:
        return self.congestion_control == "nscc"

    def mark_depth(self, queue: int) -> int:
        """DCTCP's paper marks at 20 packets on 1 Gbps links, a fifth of a 100-packet queue."""
        return self.k or max(queue // 5, 1)

    def fitted_to(self, scale: Scale, queue: int) -> "Tcp":
        """With the timeout and the marks that suit ports of `queue` packets."""
        if self.roce:  # for the run's default lengths
            return self._replace(min_rto=self.roce.timeout or LOSSLESS_TIMEOUT * scale.round_trip)
        min_rto = scale.min_rto(queue) if self.scales_min_rto else self.min_rto
        return self._replace(min_rto=min_rto, k=self.mark_depth(queue), scales_min_rto=False)


# What the lab cannot set, with the value that its hosts have anyway.
_FIXED_IN_LINUX = {
    **{"min_rto": LINUX_MIN_RTO, "acks": 2, "ssthresh": None},
    **{"recovery": None, "undo": True, "reverse": "fabric"},
}
_ROCE: dict[str, type[Parameters]] = {
    "dcqcn": DcqcnOptions,
    "hpcc": HpccOptions,
    "timely": TimelyOptions,
}
_NAMED: dict[str, tuple[type[Parameters], Tcp]] = {
    "paper": (_NewRenoOptions, Tcp(sack=False, dupacks=10)),
    "newreno": (_NewRenoOptions, Tcp(sack=False)),
    "htsim": (
        _HtsimOptions,
        Tcp(
            sack=False,
            acks=1,
            ssthresh=100,
            undo=False,
            reverse="direct",
            simulated_only="model of htsim",
        ),
    ),
    "dctcp": (_Options, Tcp("dctcp", ecn=True)),
    "nscc": (_NsccOptions, Tcp("nscc", ecn=True, simulated_only="Ultra Ethernet transport")),
    "mptcp": (_MptcpOptions, Tcp(simulated_only="MPTCP")),
    **{
        name: (options, Tcp(name, ecn=True, simulated_only="RoCE"))
        for name, options in _ROCE.items()
    },
}
# By a file's `recovery`, the TCP whose other options it takes.
_LIKE = {"sack": "reno", "newreno": "newreno", ULTRA_ETHERNET: "nscc"}
_LIKE |= dict.fromkeys(RECOVERIES, "dcqcn")


def names_a_file(spec: str) -> bool:
    return spec.rpartition(":")[0].endswith(".c") or spec.endswith(".c")


def recovery_in(spec: str) -> str:
    """Even if its options are wrong."""
    asked = "".join(re.findall(r"recovery\s*=\s*(\w+)", spec)[-1:])
    if names_a_file(spec):
        return asked if asked in (ULTRA_ETHERNET, *RECOVERIES) else TCP
    if name_in(spec) in _ROCE:
        return asked if asked in RECOVERIES else GO_BACK_N
    return ULTRA_ETHERNET if names_nscc(spec) else TCP


def names_nscc(spec: str) -> bool:
    """Even if its options are wrong."""
    return Tcp(name_in(spec)).is_nscc


def _named(name: str) -> tuple[type[Parameters], Tcp]:
    return _NAMED.get(name, (_Options, Tcp(name)))


def default_options(name: str) -> dict[str, object]:
    """Each option that this TCP takes. One without a fixed default has None."""
    options, tcp = _named(name)
    if issubclass(options, RoceOptions):
        return options().model_dump()
    values = tcp._asdict() | {"ssthresh": tcp.ssthresh or None, "min_rto": None}
    return {key: field.default or values[key] for key, field in options.model_fields.items()}


def _from_file(spec: str) -> tuple[type[Parameters], Tcp, dict[str, str]]:
    """And the options that are not the file's own."""
    path, values = parse_file_spec(spec)
    if (recovery := values.pop("recovery", "sack")) not in _LIKE:
        raise unknown("recovery", recovery, _LIKE)
    source, (options, tcp) = read_text(path, MAX_SMALL_FILE_BYTES), _named(_LIKE[recovery])
    if recovery in RECOVERIES:
        options, values["recovery"] = RoceFileOptions, recovery
    fields = option_fields(source)
    if shared := next((key for key in fields if key in {*options.model_fields, "recovery"}), None):
        raise BadInputError(f"{path}: {shared} is an option of the transport; rename its macro")
    both = create_model("Options", __base__=options, **fields).checked(path.name, values)
    macros = tuple((key.upper(), getattr(both, key)) for key in fields if key in values)
    tcp = tcp._replace(
        congestion_control=path.name,
        ecn=True,
        simulated_only="congestion control from a C file",
        file=CongestionFile(path, source, macros),
    )
    return options, tcp, {key: value for key, value in values.items() if key not in fields}


def parse_tcp(spec: str) -> Tcp:
    """Any other name is taken for a congestion control, on Linux's defaults."""
    name = name_in(spec)
    if names_a_file(spec):
        options, tcp, values = _from_file(spec)
    elif name in ("roce", "rdma"):
        raise BadInputError(f"--tcp {name} names no congestion control; use {', '.join(_ROCE)}")
    elif re.fullmatch(r"[a-z0-9_]{1,15}", name):
        _, (options, tcp), values = parse_spec(spec, "TCP", {name: _named(name)})
    else:
        raise BadInputError(f"cannot read the TCP {spec!r}; write one like reno, paper or mine.c")
    if isinstance(checked := options.checked(name, values), RoceOptions):
        return tcp._replace(roce=checked)
    given = checked.model_dump(exclude_none=True)
    unlike_linux = (key for key, own in _FIXED_IN_LINUX.items() if given.get(key, own) != own)
    lacking = next((f"{key} setting" for key in unlike_linux), "")
    tcp = tcp._replace(**given, simulated_only=tcp.simulated_only or lacking)
    if not tcp.ecn and (name == "dctcp" or tcp.k):
        raise BadInputError(f"{spec}: marks need ECN; give ecn=true")
    return tcp._replace(scales_min_rto="min_rto" not in given)
