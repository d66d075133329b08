"""What a scheme in the slots costs the packet engine, beside `scatter` in the shared program."""

import tempfile
from collections.abc import Sequence

from bench.harness import header, row, timed_flowloom
from bench.htsim import DIRECT, PAYLOAD, RUN, SECONDS

_RUN = f"{RUN} {SECONDS} --tcp {DIRECT} --threads 1"
_SCHEDULERS = ("scatter", "conga", "drill", "adaptive", "hula")


def slot_speed(switches: Sequence[str]) -> None:
    """A permutation at k=16: whole processes, on one core, after a run that compiles."""
    header("Scheduler", "Packets delivered", "Time", "Of `scatter`'s", "A packet", "Of `scatter`'s")
    with tempfile.TemporaryDirectory() as folder:
        first: tuple[float, float] | None = None
        for scheduler in _SCHEDULERS:
            timed_flowloom(f"{_RUN} -s {scheduler}", folder)
            summary, taken = timed_flowloom(f"{_RUN} -s {scheduler}", folder)
            packets = summary["results"][0]["goodput_bps"] * SECONDS / 8 / PAYLOAD
            whole, each = taken.seconds, taken.seconds / packets
            first = first or (whole, each)
            times = f"{whole:.1f} s", f"{whole / first[0]:.2f}×"
            row(
                f"`{scheduler}`",
                f"{packets:,.0f}",
                *times,
                f"{1e9 * each:,.0f} ns",
                f"{each / first[1]:.2f}×",
            )
