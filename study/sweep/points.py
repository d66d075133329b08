"""A sweep file, and the scenarios that it crosses."""

import functools
import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from flowloom.base.errors import BadInputError, unknown
from flowloom.base.text import blaming
from flowloom.base.version import VERSION
from flowloom.p4src.build import current_program
from flowloom.study.checking.scenario import Scenario, from_values, read_values
from flowloom.study.storing.bundle import Bundle, bundle

MAX_POINTS = 100_000
Values = Mapping[str, Any]


def release() -> tuple[str, str]:
    return VERSION, current_program().digest


@functools.lru_cache(maxsize=64)
def _digest_of(path: Path, size: int, changed_at: int) -> bytes:
    """Hundreds of points may name one large file."""
    return hashlib.sha256(path.read_bytes()).digest()


@dataclass(frozen=True)
class Point:
    labels: Values  # its value on each axis
    scenario: Scenario

    @cached_property
    def bundle(self) -> Bundle:
        return bundle(self.scenario)

    @cached_property
    def name(self) -> str:
        """Of its directory. It changes with anything that the result depends on."""
        scenario, files = self.bundle
        digest = hashlib.sha256(repr((scenario.to_toml(), release())).encode())
        for path in files.values():
            digest.update(_digest_of(path, (state := path.stat()).st_size, state.st_ctime_ns))
        return digest.hexdigest()[:16]

    def __str__(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.labels.items()) or "the point"


def _filled(value: Any, blanks: Values) -> Any:
    if isinstance(value, list):
        return [_filled(item, blanks) for item in value]
    for name, filling in blanks.items() if isinstance(value, str) else ():
        value = value.replace(f"{{{name}}}", str(filling))
    return value


def _table(values: dict[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(table := values.pop(key, {}), dict):
        raise ValueError(f"{key} is not a table; write it under [{key}]")
    return table


def _check_axes(axes: Values, everything: object) -> None:
    for name, choices in axes.items():
        if not (isinstance(choices, list) and choices):
            raise ValueError(f"the sweep's {name} is not a list; write it like {name} = [1, 2]")
        if len(set(map(repr, choices))) < len(choices):
            raise ValueError(f"the sweep's {name} has a value twice; give each once")
        if name not in Scenario.model_fields and f"{{{name}}}" not in repr(everything):
            error = unknown("sweep key", name, Scenario.model_fields)
            raise ValueError(f"{error}; or put {{{name}}} in a spec")


def parse_axes(options: Sequence[str], seeds: int | None) -> dict[str, list[Any]]:
    """From `--vary KEY=VALUE` and `--seeds N`."""
    axes: dict[str, list[Any]] = {}
    for option in options:
        key, equals, value = option.partition("=")
        if not (key and equals and value):
            raise BadInputError(
                f"cannot read --vary {option}; write --vary rate=1Gbps --vary rate=..."
            )
        axes.setdefault(key.strip(), []).append(value)
    if seeds is not None:
        if not 1 <= seeds <= MAX_POINTS:
            raise BadInputError(f"--seeds {seeds} is out of range; give 1 to {MAX_POINTS:,}")
        axes["seed"] = list(range(1, seeds + 1))
    return axes


def load_points(path: Path, full: bool = False, more_axes: Values | None = None) -> list[Point]:
    """Every variant, at every combination of the axes. `full` applies the file's [full] table."""
    return points_of(read_values(path), path, full, more_axes)


def points_of(
    values: dict[str, Any], path: Path, full: bool, more_axes: Values | None
) -> list[Point]:
    """The same, from the values that a file at `path` would hold."""
    with blaming(path):
        axes, larger = _table(values, "sweep"), _table(values, "full")
        if full:
            axes |= _table(larger, "sweep")
            values |= larger
        axes |= more_axes or {}
        variants = _table(values, "variants")
        variants = {name: _table(variants, name) for name in list(variants)}
        _check_axes(axes, (values, variants, axes))
        if (count := math.prod(map(len, axes.values())) * (len(variants) or 1)) > MAX_POINTS:
            raise ValueError(f"the sweep has {count:,} points; keep it within {MAX_POINTS:,}")
    points = []
    for combination in itertools.product(*axes.values()):
        labels = dict(zip(axes, combination, strict=True))
        keys = {key: value for key, value in labels.items() if key in Scenario.model_fields}
        blanks = {key: value for key, value in labels.items() if key not in keys}
        for name, changes in (variants or {"": {}}).items():
            filled = {k: _filled(v, blanks) for k, v in {**values, **changes, **keys}.items()}
            if "seeds" in filled:
                raise BadInputError(
                    f"{path}: a sweep's point has one seed; leave out seeds, and use --seeds N"
                )
            points.append(
                Point({"variant": name, **labels} if name else labels, from_values(filled, path))
            )
    return points
