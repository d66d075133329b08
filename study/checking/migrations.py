"""Scenario files of earlier formats, brought up to date without changing what they run."""

from typing import Any

from flowloom.base.spec import name_in, split_combined
from flowloom.control.schedulers import with_options

# The defaults of format 1, where today's differ.
_FORMAT_1_OPTIONS: dict[str, dict[str, float | str]] = {
    "localflow": {"delta": 0.05, "flowlet": 2048, "split": "sequence", "precision": 3},
    "dahu": {"shed": "lowest"},
    **{name: {"round_trips": 0} for name in ("hedera", "micetrap", "mincost")},
}


def from_format_1(values: dict[str, Any]) -> dict[str, Any]:
    specs = values.get("schedulers", ["ecmp", "localflow"])
    chosen = {}
    for spec in specs if isinstance(specs, list) else [specs]:
        names = [name_in(part) for part in split_combined(str(spec))]
        if _FORMAT_1_OPTIONS.keys() & names:
            chosen[spec] = with_options(spec, [_FORMAT_1_OPTIONS.get(name, {}) for name in names])
    return {"queue": 20, "drain": 0, "chosen": chosen, **values}
