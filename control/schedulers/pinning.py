"""What central schedulers share: whole paths, and the rules that pin flows to them."""

from collections import defaultdict
from collections.abc import Mapping

from flowloom.control.dataplane import FlowKey
from flowloom.control.plan import PINNED, FlowRule, Plan
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Hop

Path = tuple[Hop, ...]


def is_up(fabric: Fabric, path: Path) -> bool:
    return all(fabric.ports[switch][port].rate for switch, port in path)


def pinning_plans(placed: Mapping[FlowKey, Path]) -> dict[str, Plan]:
    rules: dict[str, dict[FlowKey, FlowRule]] = defaultdict(dict)
    for key, path in placed.items():
        for switch, port in path:
            rules[switch][key] = PINNED[port]
    return {switch: Plan(flows=flows) for switch, flows in rules.items()}
