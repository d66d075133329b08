"""Packet tests of your own program or scheduler. It needs the `test` extra.

pytest finds the fixtures `switch` and `fabric` by itself. The names here make packets for them.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flowloom.testing.dataplane import Dataplane
    from flowloom.testing.fabric import TableFabric
    from flowloom.testing.packets import DST, SRC, address, flow_key, frame, roce, tcp, udp

__all__ = [
    "DST",
    "SRC",
    "Dataplane",
    "TableFabric",
    "address",
    "flow_key",
    "frame",
    "roce",
    "tcp",
    "udp",
]
_MODULES = {"Dataplane": "dataplane", "TableFabric": "fabric"}


def __getattr__(name: str) -> Any:
    """pytest imports this package in every session, whether or not a test uses it."""
    if name not in __all__:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"{__name__}.{_MODULES.get(name, 'packets')}"), name)
