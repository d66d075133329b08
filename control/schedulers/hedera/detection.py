"""Which flows are elephants (OVS-Hedera, section 3.1)."""

from collections.abc import Iterable, Mapping

from flowloom.control.dataplane import FlowKey, Learn
from flowloom.control.scheduler import Measurement
from flowloom.control.schedulers.pinning import entering_flows
from flowloom.topo.fabric import Fabric, Host


class Detector:
    """An elephant is faster than a share of its sender's link, and stays one until it idles out."""

    def __init__(self, fabric: Fabric, in_use: Iterable[Host], share: float, learn: Learn) -> None:
        self._fabric = fabric
        self._thresholds = {h.address: share * fabric.cable_rate(h.name) for h in fabric.hosts}
        # A switch has one threshold, so it takes its slowest host's.
        self.switch_thresholds: dict[str, float] = {}
        for host in in_use:
            own = self._thresholds[host.address]
            lowest = self.switch_thresholds.get(host.switch, own)
            self.switch_thresholds[host.switch] = min(own, lowest)
        # The senders of whom a report is proof. Others' flows are measured first.
        self._believed = {
            host.address
            for host in fabric.hosts
            if learn == Learn.MARKED_HOST_FLOWS
            or (
                learn == Learn.FAST_HOST_FLOWS
                and self._thresholds[host.address] == self.switch_thresholds.get(host.switch)
            )
        }
        self._elephants: dict[FlowKey, bool] = {}

    def elephants(self, measured: Mapping[str, Measurement]) -> dict[FlowKey, bool]:
        """Each, and whether it is still sending."""
        self._elephants = {
            key: rate > 0 or key in seen.new_flows
            for key, rate, seen in entering_flows(self._fabric, measured)
            if key in self._elephants
            or rate > self._thresholds[key.src]
            or (key.src in self._believed and key not in seen.inherited)
        }
        return self._elephants
