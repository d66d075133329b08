"""Rates, times and sizes, as people write them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

from pydantic import BeforeValidator, Field

from flowloom.base.notes import assume

_QUANTITY = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-zµμ/%]*)\s*", re.I)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_PREFIX_WORDS = {"kilo": 1e3, "mega": 1e6, "giga": 1e9, "tera": 1e12}
_FRACTIONS = {
    **{"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12},
    **{"milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12},
}
RATE_UNITS = {
    prefix + unit: scale
    for prefix, scale in _PREFIXES.items()
    for unit in ("", "bps", "bit", "bit/s", "b/s")
}
TIME_UNITS = {
    **{"": 1.0, "min": 60.0, "minutes": 60.0},
    **{
        prefix + unit: scale
        for prefix, scale in _FRACTIONS.items()
        for unit in ("s", "sec", "secs", "second", "seconds")
    },
}
SIZE_UNITS = {
    **{
        prefix + unit: scale * size
        for prefix, scale in (_PREFIXES | _PREFIX_WORDS).items()
        for unit, size in {"byte": 1, "bytes": 1, "bits": 1 / 8}.items()
    },
    **{prefix + unit: scale for prefix, scale in _PREFIXES.items() for unit in ("", "b")},
    **{f"{prefix}ib": 1024.0 ** (power + 1) for power, prefix in enumerate("kmgt")},
}


def _parse(value: object, units: Mapping[str, float], kind: str, example: str) -> float:
    match = _QUANTITY.fullmatch(str(value))
    if match is None or match[2].lower() not in units:
        raise ValueError(f"{str(value)!r} is not a {kind}; write it like {example}")
    if float(match[1]) < 0:
        raise ValueError(f"{str(value)!r} is negative; write a {kind} like {example}")
    if not math.isfinite(amount := float(match[1]) * units[match[2].lower()]):
        raise ValueError(f"{str(value)!r} is too large; write a {kind} like {example}")
    return amount


def parse_rate(value: object) -> float:
    """Bits per second."""
    if re.search(r"B(ps|/s)", str(value)):
        raise ValueError(f"{value!r} could be bytes or bits a second; write bits, like 100Mbps")
    return _parse(value, RATE_UNITS, "rate", "100Mbps")


def likely_rate_unit(largest: float) -> str:
    """Of bare numbers. Switches count in Mbps or in bit/s, and no link has ten million of the one
    or fewer of the other."""
    return "Mbps" if largest < 1e7 else "bps"


def _rate_unit(value: object) -> str:
    if str(value).lower() not in RATE_UNITS:
        raise ValueError("give a unit like bps, Mbps or Gbps")
    parse_rate(f"1{value}")
    return str(value)


def parse_time(value: object) -> float:
    """Seconds."""
    return _parse(value, TIME_UNITS, "time", "50ms or 1s")


def parse_size(value: object) -> int:
    """Bytes. 1 KB is 1,000 and 1 KiB is 1,024."""
    size = _parse(value, SIZE_UNITS, "size", "1500 or 2MB")
    if as_bits := re.search(r"([KMGT]i?)b\s*$", str(value)):
        prefix = as_bits[1]
        assume(f"a size in {prefix}b is read as bytes; write {prefix}B, or Mbits and the like")
    if not math.isclose(size, round(size), rel_tol=1e-12):
        raise ValueError(f"{value!r} is not a whole number of bytes; write it like 1500 or 2MB")
    return round(size)


def parse_share(value: object) -> float:
    return _parse(value, {"": 1.0, "%": 0.01}, "share", "0.8 or 80%")


@dataclass(frozen=True)
class LinkRate:
    """A rate in bits per second, or a share of some link's."""

    value: float
    is_share: bool

    def of(self, link_rate: float) -> float:
        return self.value * link_rate if self.is_share else self.value


def parse_link_rate(value: object) -> LinkRate:
    if isinstance(value, LinkRate):
        return value
    is_share = str(value).strip().endswith("%")
    amount = parse_share(value) if is_share else parse_rate(value)
    if not is_share and amount < 1000:
        raise ValueError(f"{value!r} is under 1kbps; write a rate like 10Mbps or a share like 50%")
    if amount == 0:
        raise ValueError("0% is no rate; write a share like 50%")
    return LinkRate(amount, is_share)


def _format(value: float, units: Mapping[str, float]) -> str:
    rounded = float(f"{value:.3g}")
    fitting = [unit for unit, scale in units.items() if scale <= rounded]
    unit = fitting[-1] if fitting else next(iter(units))
    return f"{rounded / units[unit]:g} {unit}"


def format_rate(bps: float) -> str:
    return _format(bps, {"bps": 1, "kbps": 1e3, "Mbps": 1e6, "Gbps": 1e9, "Tbps": 1e12})


def format_time(seconds: float) -> str:
    return _format(seconds, {"µs": 1e-6, "ms": 1e-3, "s": 1})


def format_size(size: float) -> str:
    return _format(size, {"B": 1, "KB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12})


Rate = Annotated[float, BeforeValidator(parse_rate), Field(gt=0)]
RateUnit = Annotated[str, BeforeValidator(_rate_unit)]
Time = Annotated[float, BeforeValidator(parse_time)]
Period = Annotated[float, BeforeValidator(parse_time), Field(gt=0)]
Size = Annotated[int, BeforeValidator(parse_size), Field(gt=0, lt=2**62)]
Share = Annotated[float, BeforeValidator(parse_share), Field(le=1)]
RateOrShare = Annotated[LinkRate, BeforeValidator(parse_link_rate)]
