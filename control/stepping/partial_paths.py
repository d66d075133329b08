"""A central scheduler's paths, where some switches cannot hold their part."""

import itertools
from collections.abc import Container, Mapping
from dataclasses import replace

from flowloom.control.dataplane import FlowKey
from flowloom.control.plan import FlowRule, Plan
from flowloom.topo.paths import Paths


def _keeps_to_shortest(paths: Paths, switch: str, key: FlowKey, rule: FlowRule) -> bool:
    if (host := paths.fabric.host_by_address.get(key.dst)) is None or rule.port is None:
        return True
    allowed = paths.next_hops(switch, host.switch) or (host.port,)
    return all(port in allowed for port in (rule.port, *(one.port for one in rule.subflows)))


def without_broken_paths(
    plans: Mapping[str, Plan], switches: Container[str], room: int, paths: Paths
) -> Mapping[str, Plan]:
    """The plans of `switches`, each of which holds `room` flow rules. A flow that loses a rule
    anywhere loses its detours everywhere, since the routes could lead it back to one."""
    broken: set[FlowKey] = set()
    for switch, plan in plans.items():
        if len(plan.flows) > (kept := room if switch in switches else 0):
            broken.update(itertools.islice(plan.flows, kept, None))
    own = {switch: plan for switch, plan in plans.items() if switch in switches}
    for switch, plan in own.items() if broken else ():
        flows = {
            key: rule
            for key, rule in itertools.islice(plan.flows.items(), room)
            if key not in broken or _keeps_to_shortest(paths, switch, key, rule)
        }
        left_out = plan.left_out + max(len(plan.flows) - room, 0)
        own[switch] = replace(plan, flows=flows, left_out=left_out)
    return own
