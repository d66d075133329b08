"""A P4 program as the simulator runs it: without what only a rack of real hosts needs."""

import functools

from flowloom.control.dataplane import RACK_TABLES
from flowloom.p4src.build import CompiledProgram
from flowloom.switch.pipeline import CompiledPipeline, compile_json, read_json
from flowloom.switch.pruning import pruned

# Simulated hosts send only untagged IPv4, and no tunnels.
_UNUSED_STATES = ("ipv6", "vlan", "neighbour_discovery", "lldp", "vxlan")


@functools.lru_cache(maxsize=8)
def without_rack(text: bytes) -> bytes:
    """A program that lacks p4src/rack/ may have those names for parts of its own."""
    if not read_json(text)[0].tables.keys() >= set(RACK_TABLES):
        return text
    return pruned(text, _UNUSED_STATES, RACK_TABLES)


def simulated(program: CompiledProgram) -> CompiledPipeline:
    return compile_json(without_rack(program.json_path.read_bytes()))
