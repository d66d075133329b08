"""Each flow's size, which is its rate. The paper is told it. We are told a fixed-rate flow's,
measure the others', and have to guess until then."""

from collections import Counter
from collections.abc import Iterable, Mapping

from flowloom.base.units import LinkRate
from flowloom.control.dataplane import FlowKey
from flowloom.control.scheduler import Measurement
from flowloom.topo.fabric import Fabric

_ACK_SHARE = 66 / (2 * 1514)  # an ACK for every second frame


def _other_way(key: FlowKey) -> FlowKey:
    """RoCE's ACKs have the very ports of their data."""
    return key._replace(src=key.dst, dst=key.src) if key.is_roce else key.reverse()


def _is_from_server(key: FlowKey) -> bool:
    return key.src_port < key.dst_port and not key.is_roce


class Sizes:
    def __init__(
        self, declared: Mapping[FlowKey, float], assumed: LinkRate | None, sees_both_ways: bool
    ) -> None:
        """One switch may hear of a connection's ACKs and never of its data."""
        self._declared, self._assumed, self._sees_both_ways = declared, assumed, sees_both_ways
        self._sizes: dict[FlowKey, float] = {}
        self._acks: set[FlowKey] = set()

    def update(
        self, fabric: Fabric, flows: Iterable[tuple[FlowKey, float, Measurement]]
    ) -> Mapping[FlowKey, float]:
        """0 for a silent flow. One that was inherited has a rule meanwhile, so it needs no guess,
        and is left out until it has been measured."""
        known, sizes, unmeasured = self._sizes, dict[FlowKey, float](), []
        for key, rate, seen in flows:
            if key not in seen.new_flows:
                sizes[key] = self._declared.get(key, rate) if rate else 0.0
            elif key not in seen.inherited:
                unmeasured.append(key)
        sizes.update({key: known[key] for key in unmeasured if key in known})
        self._sizes, self._acks = sizes, self._acks & sizes.keys()
        self._guess(fabric, [key for key in unmeasured if key not in known])
        return sizes

    def _guess(self, fabric: Fabric, new: list[FlowKey]) -> None:
        def link_of(address: int) -> float:
            return fabric.access_rate(fabric.host_by_address[address].name)

        sizes = self._sizes
        busy = [key for key, size in sizes.items() if size and key not in self._acks] if new else []
        sending, receiving = Counter(k.src for k in busy), Counter(k.dst for k in busy)
        # Both directions may come in one report. The one to the lower port opened the connection.
        for key in sorted(new, key=_is_from_server):
            other = _other_way(key)
            is_reply = other in sizes if self._sees_both_ways else _is_from_server(key)
            if key.is_sequenced and is_reply:
                self._acks.add(key)
                data = sizes.get(other) or min(link_of(key.src), link_of(key.dst))
                sizes[key] = _ACK_SHARE * data
                continue
            sending[key.src] += 1
            receiving[key.dst] += 1
            guess = min(link_of(key.src) / sending[key.src], link_of(key.dst) / receiving[key.dst])
            if self._assumed is not None:
                guess = self._assumed.of(link_of(key.src))
            sizes[key] = self._declared.get(key, guess)
