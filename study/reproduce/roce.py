"""Schemes against ConWeave under each of RoCE's recoveries, on the scenarios of roce.toml."""

from collections.abc import Sequence

from flowloom.engines.tcp import recovery_in
from flowloom.study.measuring.metrics import Row
from flowloom.study.reproduce.claims import change, estimate, mean_of
from flowloom.study.storing.columns import censored, hardly_acted

BASELINE = "conweave"
NOTE = (
    "A cell has the mean slowdown of storage flows, where less is better, or the long flows' "
    "goodput as a share of a non-blocking switch, with a 95% interval. It is marked as ahead of "
    "ConWeave or behind it if the interval of the paired ratio excludes 1, and with † where the "
    "scheme steered under 5% of the bytes."
)
_SLOWDOWN = "rdma_slowdown_mean"


def _figure_of(row: Row) -> str:
    return _SLOWDOWN if row["flows_finished"] else "nonblocking_fraction"


def _cell(scheduler: str, rows: Sequence[Row]) -> tuple[str, Row]:
    """`rows` are all of one workload and recovery."""
    own, key = [row for row in rows if row["scheduler"] == scheduler], _figure_of(rows[0])
    ours = estimate(mean_of(scheduler, key), own)
    gain = estimate(change(mean_of(scheduler, key), mean_of(BASELINE, key)), rows)
    if ours is None or gain is None or any("slowdown_mean" in censored(row) for row in own):
        return "unfinished", {"standing": "unfinished"}
    low, high = gain.ends
    is_known = gain.margin is not None and not low <= 0 <= high
    standing = ("ahead" if (high < 0) == (key == _SLOWDOWN) else "behind") * is_known
    is_idle = scheduler != "ecmp" and hardly_acted(own)
    words = " ".join(filter(None, (ours.show("{:.2f}"), standing, "†" * is_idle)))
    return words, {**ours._asdict(), "standing": standing or None, "hardly_acted": is_idle}


def tabulate(rows: Sequence[Row]) -> tuple[tuple[str, ...], list[tuple[str, ...]], list[Row]]:
    """The header, the lines, and the same in numbers."""
    recoveries = tuple(dict.fromkeys(recovery_in(row["tcp"]) for row in rows))
    lines, records = [], []
    for workload, scheduler in dict.fromkeys((row["variant"], row["scheduler"]) for row in rows):
        cells = []
        for recovery in recoveries:
            same = (workload, recovery)
            words, record = _cell(
                scheduler,
                [row for row in rows if (row["variant"], recovery_in(row["tcp"])) == same],
            )
            cells.append(words)
            records.append(
                {"workload": workload, "scheduler": scheduler, "recovery": recovery, **record}
            )
        lines.append((workload, scheduler, *cells))
    return ("Workload", "Scheme", *recoveries), lines, records
