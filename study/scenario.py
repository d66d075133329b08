"""A scenario: all that a run needs, from flags or from a TOML file."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, model_validator

from flowloom.base.errors import BadInputError
from flowloom.base.spec import Parameters
from flowloom.base.text import read_text
from flowloom.base.units import Period, Time, format_rate, parse_rate
from flowloom.engines.choice import EngineName
from flowloom.engines.interface import (
    DEFAULT_LATENCY,
    DEFAULT_QUEUE,
    UNSHAPED,
    EngineOptions,
    SwitchKind,
)
from flowloom.study.optimum.throughput import Effort
from flowloom.traffic.workload import Workload, names_a_file, traffic_parts

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

FORMAT = 1
_SECONDS, _SECONDS_OF_ENDLESS_SIMULATION = 20.0, 1.0
_RATE_RANGE = (1e5, 1e12)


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
    topo: str = "fattree:k=4"
    traffic: Annotated[Texts, Field(min_length=1)] = ("permutation",)
    schedulers: Annotated[Texts, Field(min_length=1)] = ("ecmp", "localflow")
    fail: Texts = ()
    duration: Annotated[Period, Field(le=7 * 86400)] | None = None  # see `seconds`
    warmup: Time | None = None  # by default a quarter of the run, if no flow has an end
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1

    engine: EngineName = "auto"
    switch: SwitchKind = "auto"
    tcp: str = "reno"
    rate: Annotated[float | Literal["unshaped"] | None, BeforeValidator(_host_rate)] = None
    queue: Annotated[int, Field(ge=2, le=10_000)] = DEFAULT_QUEUE
    rtt: Annotated[Time, Field(le=2)] | None = None
    delay: Annotated[Time, Field(le=1)] | None = None
    latency: Annotated[Time, Field(le=60)] = DEFAULT_LATENCY

    optimum: Effort = "auto"
    alpha: Annotated[float, Field(gt=0, le=50)] = 1.0  # of the network cost

    @model_validator(mode="after")
    def _fits_together(self) -> "Scenario":
        if self.rtt is not None and self.delay is not None:
            raise ValueError("rtt and delay both set the links' delay; give one of them")
        if len(set(self.schedulers)) < len(self.schedulers):
            raise ValueError("a scheduler is named twice; name each once")
        return self

    def seconds(self, workload: Workload) -> float:
        """The duration. A simulated link is a hundred times as fast as the lab's, so a second of
        traffic that never ends is plenty."""
        is_short = self.engine in ("packet", "flow") and workload.never_ends
        seconds = self.duration or (_SECONDS_OF_ENDLESS_SIMULATION if is_short else _SECONDS)
        if self.warmup is not None and self.warmup >= seconds:
            raise BadInputError(
                "the warm-up takes the whole run; shorten it, or raise the duration"
            )
        return seconds

    @property
    def traffic_parts(self) -> list[str]:
        return [part for spec in self.traffic for part in traffic_parts(spec)]

    @property
    def engine_options(self) -> EngineOptions:
        return EngineOptions(
            self.switch, self.tcp, self.rate, self.queue, self.rtt, self.delay, self.latency
        )

    def to_toml(self) -> str:
        values = {"format": FORMAT, **self.model_dump(exclude_none=True)}
        # JSON's strings, numbers and arrays are valid TOML.
        return "".join(f"{k} = {json.dumps(v, ensure_ascii=False)}\n" for k, v in values.items())


def _read_file(path: Path) -> dict[str, object]:
    try:
        values: dict[str, object] = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise BadInputError(f'{path}: {error}; write lines like topo = "fattree:k=4"') from None
    if (version := values.pop("format", FORMAT)) != FORMAT:
        raise BadInputError(
            f"{path} has format {version}, and this release reads {FORMAT}; upgrade"
        )
    # Files that it names are found beside it, wherever it is run from.
    parts = Scenario.checked(str(path), values).traffic_parts
    values["traffic"] = [str(path.parent / part) if names_a_file(part) else part for part in parts]
    return values


def load_scenario(path: Path | None, overrides: Mapping[str, object]) -> Scenario:
    """The file's scenario, or the default one, with each override that is not None."""
    values = _read_file(path) if path else {}
    values.update({key: value for key, value in overrides.items() if value is not None})
    return Scenario.checked("scenario", values)
