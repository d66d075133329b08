"""A scenario: all that a run needs, from flags or from a TOML file."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.base.scale import LEAST_MARKED_QUEUE
from flowloom.base.spec import Parameters
from flowloom.base.text import MAX_SMALL_FILE_BYTES, parse_toml, read_text
from flowloom.base.units import Period, Size, Time, format_rate, parse_rate
from flowloom.base.version import VERSION
from flowloom.control.entries.limits import parse_table_sizes
from flowloom.engines.choice import EngineName
from flowloom.engines.interface import (
    DEFAULT_QUEUE,
    UNSHAPED,
    EngineOptions,
    SwitchKind,
)
from flowloom.engines.links import default_queue
from flowloom.engines.tcp import parse_tcp
from flowloom.engines.transport import transport_of
from flowloom.study.checking.formats import FORMAT as FORMAT
from flowloom.study.checking.migrations import defaults_of, since_changed
from flowloom.study.checking.named_files import (
    Relocate,
    relocate_schedulers,
    relocate_tcp,
    relocate_topology,
    relocate_traffic,
)
from flowloom.study.optimum.throughput import Effort
from flowloom.topo.fabric import DEFAULT_MTU, Fabric
from flowloom.traffic.workload import Workload, traffic_parts

_FORMATS = range(1, FORMAT + 1)
_VERSION_OF_FORMATS_1_AND_2 = "0.1.0"  # which they do not store
_SECONDS = 20.0
_DURATIONS_PER_DRAIN, _LEAST_DRAIN = 3, 10.0
_RATE_RANGE = (1e5, 1e13)


def _host_rate(value: object) -> object:
    if value is None or str(value).lower() == UNSHAPED:
        return value and UNSHAPED
    low, high = _RATE_RANGE
    if not low <= parse_rate(value) <= high:
        raise ValueError(
            f"give a rate from {format_rate(low)} to {format_rate(high)}, like 100Mbps"
        )
    return parse_rate(value)


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


Texts = Annotated[tuple[str, ...], BeforeValidator(_listed)]


class Scenario(Parameters):
    # Whose defaults it runs with. No flag sets it.
    format: Annotated[int, Field(ge=1, le=FORMAT, exclude=True)] = FORMAT
    topo: str = "fattree:k=4"
    traffic: Annotated[Texts, Field(min_length=1)] = ("permutation",)
    schedulers: Annotated[Texts, Field(min_length=1)] = ("ecmp", "localflow")
    # By spec, the same with the values that a run worked out: so that it can be repeated.
    chosen: dict[str, str] = Field(default_factory=dict)
    fail: Texts = ()
    scale: Annotated[float, Field(ge=1e-6, le=1e6)] | None = None  # multiplies all the traffic
    duration: Annotated[Period, Field(le=7 * 86400)] | None = None  # see `seconds`
    warmup: Time | None = None  # by default a quarter of the run, if no flow has an end
    warmup_flows: Literal["left-out", "counted"] = "left-out"  # of the completion times
    drain: Annotated[Time, Field(le=7 * 86400)] | None = None  # see `drain_seconds`
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1
    seeds: Annotated[int, Field(ge=1, le=1000)] | None = None  # counted from `seed`

    engine: EngineName = "auto"
    switch: SwitchKind = "auto"
    tcp: str = "reno"
    rate: Annotated[float | Literal["unshaped"] | None, BeforeValidator(_host_rate)] = None
    queue: Annotated[int, Field(ge=2, le=10_000)] | None = None
    buffer: Annotated[Size, Field(le=2**32)] | None = None
    mtu: Annotated[int, Field(ge=576, le=9000)] = DEFAULT_MTU
    rtt: Annotated[Time, Field(le=2)] | None = None
    delay: Annotated[Time, Field(le=1)] | None = None
    latency: Annotated[Time, Field(le=60)] | None = None
    controller: Literal["scaled", "real"] = "scaled"  # a simulated one's default times
    reroute: Annotated[Time, Field(le=7 * 86400)] | None = None
    p4: str | None = None
    tables: str | None = None  # see `table_sizes`

    optimum: Effort = "auto"
    alpha: Annotated[float, Field(gt=0, le=50)] = 1.0  # of the network cost

    @model_validator(mode="before")
    @classmethod
    def _with_the_defaults_of_its_transport_and_format(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        if mtu := transport_of(str(values.get("tcp"))).mtu:
            values = {"mtu": mtu, **values}
        number = next((one for one in _FORMATS if str(one) == str(values.get("format"))), FORMAT)
        if number < FORMAT:
            values = {**since_changed(number, "scenario", "*", defaults_of(cls)), **values}
        return values

    @model_validator(mode="after")
    def _fits_together(self) -> "Scenario":
        if self.rtt is not None and self.delay is not None:
            raise ValueError("rtt and delay both set the links' delay; give one of them")
        if self.buffer is not None and self.queue is not None:
            raise ValueError("queue and buffer both size the switches' buffers; give one of them")
        if len(set(self.schedulers)) < len(self.schedulers):
            raise ValueError("a scheduler is named twice; name each once")
        if self.seed + (self.seeds or 1) > 2**63:
            raise ValueError("the last seed would pass 2^63; start from a lower seed")
        return self

    def seconds(self, workload: Workload) -> float:
        """The duration. The default is the lab's, for which people wait; lengths.py has a
        simulator's."""
        seconds = self.duration or _SECONDS
        if self.warmup is not None and self.warmup >= seconds:
            raise BadInputError(
                "the warm-up takes the whole run; shorten it, or raise the duration"
            )
        return seconds

    def drain_seconds(self, workload: Workload) -> float:
        """Poisson arrivals go on to the last moment, so without a drain some never finish."""
        if self.drain is not None or not workload.has_poisson_arrivals:
            return self.drain or 0.0
        return max(_DURATIONS_PER_DRAIN * self.seconds(workload), _LEAST_DRAIN)

    def workload(self) -> Workload:
        may_merge = self.engine == "flow"
        return Workload.parse(*self.traffic, scale=self.scale or 1.0, may_merge=may_merge)

    @property
    def table_sizes(self) -> dict[str, int]:
        return parse_table_sizes(self.tables)

    @property
    def traffic_parts(self) -> list[str]:
        return [part for spec in self.traffic for part in traffic_parts(spec)]

    @property
    def engine_options(self) -> EngineOptions:
        links = (self.rate, self.queue or DEFAULT_QUEUE, self.rtt, self.delay)
        p4 = None if self.p4 is None else Path(self.p4)
        return EngineOptions(
            *(self.switch, self.tcp, *links, self.latency, p4, self.mtu),
            overrides_queues=self.queue is not None,
            grows_queues=self.queue is None,
            has_real_controller=self.controller == "real",
            buffer=self.buffer,
        )

    def engine_options_for(self, fabric: Fabric) -> EngineOptions:
        """With the defaults that depend on the fabric."""
        is_marked = parse_tcp(self.tcp).ecn and not fabric.queues
        queue = self.queue or max(default_queue(fabric), LEAST_MARKED_QUEUE * is_marked)
        return replace(self.engine_options, queue=queue)

    def with_files(self, change: Relocate) -> "Scenario":
        """The scenario with each file that it names put through `change`."""
        traffic = enumerate(self.traffic_parts, 1)
        return self.model_copy(
            update={
                "topo": relocate_topology(self.topo, change),
                "traffic": tuple(relocate_traffic(part, n, change) for n, part in traffic),
                "schedulers": tuple(relocate_schedulers(spec, change) for spec in self.schedulers),
                "chosen": {
                    relocate_schedulers(spec, change): relocate_schedulers(full, change)
                    for spec, full in self.chosen.items()
                    if spec in self.schedulers
                },
                "tcp": relocate_tcp(self.tcp, change),
                "p4": self.p4 and str(change("program", Path(self.p4))),
            }
        )

    def to_toml(self) -> str:
        values = {"format": self.format, "version": VERSION, **self.model_dump(exclude_none=True)}
        chosen = values.pop("chosen")
        lines = [f"{key} = {_toml(value)}" for key, value in values.items()]
        lines += [f"chosen.{_toml(spec)} = {_toml(full)}" for spec, full in chosen.items()]
        return "".join(f"{line}\n" for line in lines)


def _toml(value: object) -> str:
    """JSON's strings, numbers and arrays are valid TOML."""
    return json.dumps(value, ensure_ascii=False)


def read_values(path: Path) -> dict[str, Any]:
    values = parse_toml(read_text(path, MAX_SMALL_FILE_BYTES), path, 'topo = "fattree:k=4"')
    if not values:
        assume(f"{path} sets nothing, so every default applies")
    if type(number := values.get("format", FORMAT)) is not int or number not in _FORMATS:
        raise BadInputError(
            f"{path} has format {number!r}, and this release reads 1 to {FORMAT}; upgrade"
        )
    version = values.pop("version", _VERSION_OF_FORMATS_1_AND_2 if number < 3 else VERSION)
    if not (isinstance(version, str) and version.isprintable()):
        raise BadInputError(f'{path}: cannot read its version; write it like "{VERSION}"')
    if version != VERSION:
        assume(
            f"{path} is from Flowloom {version}, and this is {VERSION}: "
            "it keeps its defaults, but a result that either release has corrected will differ"
        )
    return values


def from_values(values: Mapping[str, object], path: Path) -> Scenario:
    """Files that it names are found beside `path`, wherever it is run from."""
    return Scenario.checked(str(path), values).with_files(lambda role, file: path.parent / file)


def load_scenario(path: Path | None, overrides: Mapping[str, object]) -> Scenario:
    """The file's scenario, or the default one, with each override that is not None."""
    values = read_values(path) if path else {}
    if path and {"sweep", "variants", "full"} & values.keys():
        raise BadInputError(f"{path} is a sweep; run it with flowloom sweep")
    if path:
        read = from_values(values, path)
        values = {"format": read.format, **read.model_dump(exclude_none=True, exclude_unset=True)}
    given = {key: value for key, value in overrides.items() if value is not None}
    for rivals in ({"rtt", "delay"}, {"queue", "buffer"}):
        if given.keys() & rivals:
            values = {key: value for key, value in values.items() if key not in rivals}
    return Scenario.checked("scenario", values | given)
