"""nfdump's records as flows. Every switch on a flow's path may have exported it."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume
from flowloom.traffic.readers.export_rows import (
    Addresses,
    FiveTuple,
    Layout,
    amount,
    five_tuple,
    moment,
    rows_of,
)
from flowloom.traffic.readers.records import Record

_CLOCK_SKEW = 1.0  # seconds by which two exporters may differ on one flow
_UNNAMED = ("", "0.0.0.0")


class _Seen(NamedTuple):
    start: float
    seconds: float
    size: float
    exporter: tuple[str, str]

    @property
    def end(self) -> float:
        return self.start + self.seconds


def _by_five_tuple(text: str, path: Path, layout: Layout) -> dict[FiveTuple, list[_Seen]]:
    seen, addresses = defaultdict[FiveTuple, list[_Seen]](list), Addresses()
    for number, row in rows_of(text, path, layout):
        try:
            key = five_tuple(row, addresses)
            start = moment(row, "start") if "start" in layout.places else 0.0
            span = moment(row, "end") - start if "end" in row else 0.0
            seconds = max(amount(row, "seconds", span), 0.0)
            sizes = (key, amount(row, "bytes")), (key.reversed(), amount(row, "bytes_back", 0.0))
        except ValueError as error:
            raise BadInputError(f"{path}:{number}: {error}") from None
        exporter = row.get("exporter", ""), row.get("exporter_id", "")
        for way, size in sizes:
            if size:
                seen[way].append(_Seen(start, seconds, size, exporter))
    return seen


def _connections(records: list[_Seen]) -> Iterator[list[_Seen]]:
    """One five-tuple's records, in runs that overlap in time."""
    run, end = list[_Seen](), 0.0
    for one in sorted(records):
        if run and one.start > end + _CLOCK_SKEW:
            yield run
            run = []
        run.append(one)
        end = max(end, one.end)
    yield run


def _follows(one: _Seen, last: _Seen, resolution: float) -> bool:
    """As one exporter's records of a flow do. A file may not say whose each is."""
    if one.exporter != last.exporter or one.start + resolution < last.end:
        return False
    is_alike = one.size == last.size and one.start - last.start <= max(last.seconds / 2, 0.01)
    return not is_alike or (one.exporter[0] not in _UNNAMED and not one.seconds)


def _fullest_account(run: list[_Seen], resolution: float) -> list[_Seen]:
    """The records of the exporter that saw most."""
    accounts: list[list[_Seen]] = []
    for one in run:
        if account := next((own for own in accounts if _follows(one, own[-1], resolution)), None):
            account.append(one)
        else:
            accounts.append([one])
    return max(accounts, key=lambda account: sum(one.size for one in account))


def read(text: str, path: Path, layout: Layout) -> tuple[list[Record], float]:
    """And the seconds to which their starts were rounded down."""
    seen = _by_five_tuple(text, path, layout)
    is_coarse = all(one.start.is_integer() for own in seen.values() for one in own)
    resolution = 1.0 if is_coarse and "start" in layout.places else 0.0
    records = [
        Record(key.src, key.dst, one.size, one.start, one.seconds, key.protocol == "tcp")
        for key, own in seen.items()
        for run in _connections(own)
        for one in _fullest_account(run, resolution + 0.001)
    ]
    if copies := sum(map(len, seen.values())) - len(records):
        assume(f"{path}: {copies:,} records repeat what another switch saw, and are left out")
    return records, resolution
