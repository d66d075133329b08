"""A P4 program as the simulator runs it: without what only a rack of real hosts needs."""

import functools
from collections.abc import Iterable, Sequence

from flowloom.control.dataplane import RACK_TABLES
from flowloom.control.plan import Needs
from flowloom.control.stepping.control_plane import ControlPlane
from flowloom.engines.packet.switch import PipelineSwitch
from flowloom.p4src.build import CompiledProgram
from flowloom.switch.pipeline import CompiledPipeline, compile_json, read_json
from flowloom.switch.pruning import pruned
from flowloom.switch.specialiser import Specialiser

# Simulated hosts send only untagged IPv4, and no tunnels.
_UNUSED_STATES = ("ipv6", "vlan", "neighbour_discovery", "lldp", "vxlan")


@functools.lru_cache(maxsize=8)
def without_rack(text: bytes) -> bytes:
    """A program that lacks p4src/rack/ may have those names for parts of its own."""
    if not read_json(text)[0].tables.keys() >= set(RACK_TABLES):
        return text
    return pruned(text, _UNUSED_STATES, RACK_TABLES)


def _unread_counters(needs: Sequence[Needs]) -> set[str]:
    """Of the pipeline's own. See `Loop.counters_wanted`."""
    is_read = {
        "port_counter": any(one.port_rates or one.link_loads for one in needs),
        "group_counter": any(one.group_rates for one in needs),
        "mice_counter": any(one.mice_rates for one in needs),
    }
    named = {name for one in needs for name in one.counters}
    return {name for name in is_read if not is_read[name]} - named


def specialiser_for(
    compiled: CompiledPipeline, switches: Iterable[PipelineSwitch], plane: ControlPlane
) -> Specialiser:
    unread = _unread_counters([loop.needs for loop in plane.loops])
    return Specialiser(compiled, [switch.pipeline for switch in switches], unread)


def simulated(program: CompiledProgram) -> CompiledPipeline:
    return compile_json(without_rack(program.json_path.read_bytes()), is_profiled=True)
