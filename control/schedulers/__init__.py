"""The schedulers, and the specs that name them."""

import importlib

from flowloom.base.errors import BadInputError
from flowloom.base.spec import Parameters, parse_spec, split_combined
from flowloom.control.plane import Choice, SchedulerClass

# Each is imported only when it is named.
SCHEDULERS = {
    "ecmp": "ecmp:Ecmp",
    "wcmp": "wcmp:Wcmp",
    "scatter": "scatter:Scatter",
    "letflow": "letflow:LetFlow",
    "localflow": "localflow.scheduler:LocalFlow",
    "dahu": "dahu.scheduler:Dahu",
    "hedera": "hedera.scheduler:Hedera",
    "micetrap": "micetrap:MiceTrap",
    "mincost": "mincost:MinCost",
}


def _load(place: str) -> SchedulerClass:
    module, _, name = place.partition(":")
    kind: SchedulerClass = getattr(importlib.import_module(f"{__name__}.{module}"), name)
    return kind


def parse_choice(spec: str) -> Choice:
    """Reads `localflow:delta=0.01`, or two such specs joined by `+`."""
    parts: dict[str, tuple[SchedulerClass, Parameters]] = {}
    for part in split_combined(spec):
        name, place, values = parse_spec(part, "scheduler", SCHEDULERS)
        kind = _load(place)
        for other, (other_kind, _) in parts.items():
            if kind.steers & other_kind.steers:
                raise BadInputError(
                    f"{other} and {name} would steer the same packets; compare them with "
                    f"-s {other} -s {name}, or pair one for elephants with one for the rest, "
                    "like hedera+micetrap"
                )
        parts[name] = kind, kind.Options.checked(name, values)
    return Choice(spec, tuple(parts.values()))
