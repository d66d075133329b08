"""What central schedulers share: whole paths, and the rules that pin flows to them."""

from collections import defaultdict
from collections.abc import Mapping

from flowloom.control.dataplane import PORTS, FlowKey
from flowloom.control.plan import FlowRule, Plan
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Hop

Path = tuple[Hop, ...]
_PINNED = [FlowRule(port) for port in range(PORTS + 1)]


def is_up(fabric: Fabric, path: Path) -> bool:
    return all(fabric.ports[switch][port].rate for switch, port in path)


def pinning_plans(placed: Mapping[FlowKey, Path]) -> dict[str, Plan]:
    rules: dict[str, dict[FlowKey, FlowRule]] = defaultdict(dict)
    for key, path in placed.items():
        for switch, port in path:
            rules[switch][key] = _PINNED[port]
    return {switch: Plan(flows=flows) for switch, flows in rules.items()}
