"""The engines by name. Each is imported only when it is chosen."""

import sys
from typing import Literal

from flowloom.engines.interface import Engine, EngineOptions
from flowloom.topo.fabric import Fabric

EngineName = Literal["auto", "lab", "packet", "flow"]


def make_engine(name: EngineName, fabric: Fabric, options: EngineOptions) -> Engine:
    """`auto` is the lab, or the packet engine on a machine that cannot hold one."""
    if name == "flow":
        from flowloom.engines.flow.engine import FlowEngine

        return FlowEngine(fabric, options)
    if name != "packet":
        from flowloom.engines.lab.engine import LabEngine
        from flowloom.engines.lab.isolation import NoNamespacesError

        try:
            return LabEngine(fabric, options)
        except NoNamespacesError as error:
            if name == "lab":
                raise
            print(f"Using the packet engine, because {error.cause}", file=sys.stderr)
    from flowloom.engines.packet.engine import PacketEngine

    return PacketEngine(fabric, options)
