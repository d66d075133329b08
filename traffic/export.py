"""A flow export as traffic: what NetFlow, IPFIX or sFlow saw, played again."""

import random
from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.base.spec import Parameters
from flowloom.base.text import read_text
from flowloom.base.units import Period
from flowloom.topo.fabric import Fabric
from flowloom.traffic.flow import Flow
from flowloom.traffic.readers import nfdump, sflow
from flowloom.traffic.readers.export_rows import Layout
from flowloom.traffic.readers.matrix_series import Series
from flowloom.traffic.readers.records import Record, placed

_ETHERNET_HEADER = 14


class ExportOptions(Parameters):
    over: Period | None = None  # how long the recording took, where it has no times
    # Of a NetFlow whose collector has not multiplied its counts already.
    sampling: Annotated[float, Field(ge=1, le=2**32)] | None = None


class Export:
    never_ends = False

    def __init__(self, path: Path, layout: Layout, options: ExportOptions) -> None:
        self._path, self._layout, self._options = path, layout, options
        self._has_times = "start" in layout.places
        if options.sampling and layout.is_sampled:
            raise BadInputError(f"{path} gives each sample's own rate; leave out sampling=")
        if options.over and self._has_times:
            raise BadInputError(f"{path} has times of its own; leave out over=")

    def mean_flow_bytes(self) -> None:
        return None

    @cached_property
    def _read(self) -> tuple[list[Record], float]:
        """Its records with starts from 0, and the seconds to which those were rounded down."""
        text, path, layout = read_text(self._path), self._path, self._layout
        if layout.is_sampled:
            records, resolution = sflow.read(text, path, layout), float(self._has_times)
        else:
            records, resolution = nfdump.read(text, path, layout)
        if not records:
            raise BadInputError(f"{path} has no flows; export a time that has traffic")
        first, weight = min(one.start for one in records), self._options.sampling or 1
        span = max(one.start + one.seconds for one in records) - first
        pace = 1.0 if self._has_times else (self._options.over or 0.0) / (span + 1)
        return [
            Record(src, dst, size * weight, (start - first) * pace, seconds * pace, is_tcp)
            for src, dst, size, start, seconds, is_tcp in records
        ], resolution

    def flows(self, fabric: Fabric, duration: float, seed: str) -> list[Flow]:
        (records, resolution), rng, path = self._read, random.Random(seed), self._path
        if resolution:
            assume(
                f"{path}: its times are whole seconds, so each flow starts at random within its own"
            )
        elif not (self._has_times or self._options.over):
            assume(
                f"{path} has no times, so all its flows start together; say how long it took, "
                f"like {path.name}:over=60s"
            )
        if not all(one.is_tcp for one in records):
            assume(f"{path}: all but TCP runs as UDP, each flow at its mean rate")
        moved = [one._replace(start=one.start + resolution * rng.random()) for one in records]
        return [one.flow(fabric) for one in placed(moved, fabric, path)]

    def series(self, fabric: Fabric) -> Series:
        """Its mean rate between each two hosts."""
        records, resolution = self._read
        span = self._options.over or max(one.start + one.seconds for one in records) + resolution
        if not span:
            raise BadInputError(
                f"{self._path} has no times, and so no rates; say how long it took, like over=60s"
            )
        totals = Counter[tuple[str, str]]()
        for one in placed(records, fabric, self._path):
            totals[one.src, one.dst] += round(one.size)
        # Exports count from the IP header on.
        rates = np.array([list(totals.values())]) * 8 / span * (1 + _ETHERNET_HEADER / fabric.mtu)
        return Series(list(totals), rates, np.ones(1))
