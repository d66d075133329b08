"""Min-cost routing (Shafiee and Ghaderi), Algorithm 1: each new flow, whole, goes on the path
that adds the least to the network's cost, and stays there."""

import heapq
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import Annotated, Literal

from pydantic import Field

from flowloom.base.spec import Parameters
from flowloom.base.units import Period, RateOrShare
from flowloom.control.dataplane import TCP, FlowKey, Learn
from flowloom.control.plan import Needs, Plan
from flowloom.control.scheduler import CentralScheduler, Measurement
from flowloom.control.schedulers.pinning import Path, is_up, pinning_plans
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Hop

Form = Literal["integral", "differential"]
_ACK_SHARE = 66 / (2 * 1514)  # an ACK for every second frame
_TIE = 1 + 1e-9


class MinCostOptions(Parameters):
    alpha: Annotated[float, Field(gt=0, le=50)] = 1.0
    form: Form = "integral"
    size: RateOrShare | None = None  # taken for a new TCP flow; by default, its fair share
    interval: Period | None = None  # between measurements of the flows already placed
    idle: Period = 5.0


def marginal_cost(load: float, size: float, capacity: float, alpha: float, form: Form) -> float:
    """Equations 6 and 7, with the g of equation 5."""
    before = load / capacity
    if form == "differential":
        return float(size / capacity * before**alpha)
    return float(((before + size / capacity) ** (1 + alpha) - before ** (1 + alpha)) / (1 + alpha))


def cheapest_path(
    fabric: Fabric, source: str, target: str, cost: Callable[[Hop], float], rng: random.Random
) -> Path | None:
    """Among all paths. Of the cheapest, those with the fewest hops are equally likely: in the
    differential form, every path through an idle network costs nothing."""
    least: dict[str, float] = {}
    frontier = [(0.0, source)]
    while frontier:
        total, switch = heapq.heappop(frontier)
        if switch not in least:
            least[switch] = total
            for number, port in fabric.fabric_ports(switch).items():
                heapq.heappush(frontier, (total + cost((switch, number)), port.peer))
    if target not in least:
        return None
    # Breadth first over the links that lie on cheapest paths, counting the ways to each switch.
    ways, last_hops, layer = {source: 1}, dict[str, list[Hop]](), [source]
    while target not in ways:
        reached: dict[str, list[Hop]] = defaultdict(list)
        for switch in layer:
            for number, port in fabric.fabric_ports(switch).items():
                is_tight = least[switch] + cost((switch, number)) <= least[port.peer] * _TIE
                if is_tight and port.peer not in ways:
                    reached[port.peer].append((switch, number))
        ways.update({peer: sum(ways[s] for s, _ in hops) for peer, hops in reached.items()})
        last_hops.update(reached)
        layer = list(reached)
    path: Path = ()
    while target != source:
        (hop,) = rng.choices(last_hops[target], [ways[s] for s, _ in last_hops[target]])
        path, target = (hop, *path), hop[0]
    return path


def _is_from_server(key: FlowKey) -> bool:
    return key.src_port < key.dst_port


class MinCost(CentralScheduler):
    Options = MinCostOptions
    options: MinCostOptions

    def setup(self) -> None:
        self._rng = random.Random(self.context.seed)
        self._placed: dict[FlowKey, Path] = {}
        self._sizes: dict[FlowKey, float] = {}
        self._acks: set[FlowKey] = set()

    def needs(self) -> Needs:
        return Needs(
            interval=self.options.interval or self.scaled_interval(0.1),
            learn=Learn.HOST_FLOWS,
            step_on_new_flows=True,
            idle_timeout=self.options.idle,
        )

    def step(self, measured: Mapping[str, Measurement]) -> Mapping[str, Plan]:
        self._update_sizes(measured)
        self._placed = {
            key: path
            for key, path in self._placed.items()
            if key in self._sizes and is_up(self.fabric, path)
        }
        loads: dict[Hop, float] = defaultdict(float)
        for key, path in self._placed.items():
            for hop in path:
                loads[hop] += self._sizes[key]
        for key, size in self._sizes.items():
            if key not in self._placed and (new := self._route(key, size, loads)) is not None:
                self._placed[key] = new
                for hop in new:
                    loads[hop] += size
        return pinning_plans(self._placed)

    def _update_sizes(self, measured: Mapping[str, Measurement]) -> None:
        """The paper knows each flow's size. We know a fixed-rate flow's, measure the others', and
        have to guess until then."""
        known, self._sizes, unmeasured = self._sizes, {}, []
        for seen in measured.values():
            for key, rate in seen.flows.items():
                if key in seen.new_flows:
                    unmeasured.append(key)
                else:
                    self._sizes[key] = self.context.demands.get(key, rate) if rate else 0.0
        self._sizes.update({key: known[key] for key in unmeasured if key in known})
        self._acks &= self._sizes.keys()
        busy = [key for key, size in self._sizes.items() if size and key not in self._acks]
        sending, receiving = Counter(k.src for k in busy), Counter(k.dst for k in busy)
        # Both directions may come in one report. The one to the lower port opened the connection.
        for key in sorted((k for k in unmeasured if k not in known), key=_is_from_server):
            if key.protocol == TCP and key.reverse() in self._sizes:
                self._acks.add(key)
                self._sizes[key] = _ACK_SHARE * self._sizes[key.reverse()]
                continue
            sending[key.src] += 1
            receiving[key.dst] += 1
            guess = self.link_rate / max(sending[key.src], receiving[key.dst])
            if self.options.size is not None:
                guess = self.options.size.of(self.link_rate)
            self._sizes[key] = self.context.demands.get(key, guess)

    def _route(self, key: FlowKey, size: float, loads: Mapping[Hop, float]) -> Path | None:
        source, target = self.rack_of(key.src), self.rack_of(key.dst)
        if source is None or target is None:
            return None
        ports, alpha, form = self.fabric.ports, self.options.alpha, self.options.form

        def cost(hop: Hop) -> float:
            return marginal_cost(loads.get(hop, 0.0), size, ports[hop[0]][hop[1]].rate, alpha, form)

        return cheapest_path(self.fabric, source, target, cost, self._rng)
