"""Where one step has put each flow."""

from collections.abc import Mapping
from typing import NamedTuple

from flowloom.control.dataplane import FlowKey, Metaflow
from flowloom.control.plan import PINNED, FlowRule
from flowloom.control.schedulers.localflow.bins import WHOLE, Shares

Key = FlowKey | Metaflow


class Placement(NamedTuple):
    """Most flows take one link, and are kept as the rules that a plan has for them."""

    pinned: dict[FlowKey, FlowRule]
    split: dict[FlowKey, Shares]
    metaflows: dict[Metaflow, Shares]

    @classmethod
    def of(cls, shares: Mapping[Key, Shares]) -> "Placement":
        pinned, split, metaflows = placement = cls({}, {}, {})
        for key, own in shares.items():
            if isinstance(key, Metaflow):
                metaflows[key] = own
            elif len(own) > 1:
                split[key] = own
            else:
                (port,) = own
                pinned[key] = PINNED[port]
        return placement

    def shares(self) -> dict[Key, Shares]:
        shares: dict[Key, Shares] = {key: WHOLE[rule[0] or 0] for key, rule in self.pinned.items()}
        return shares | self.split | self.metaflows

    def has(self, key: Key) -> bool:
        return key in self.pinned or key in self.split or key in self.metaflows
