"""The network's links at run time: their rates, queues, failures and counters."""

import json
import subprocess
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from flowloom.base.tools import require_tool
from flowloom.engines.interface import new_link_outcomes
from flowloom.engines.lab.isolation import network_of
from flowloom.engines.lab.kernel import lossy_filter, marking_queue
from flowloom.engines.lab.link_state import interface
from flowloom.engines.lab.network import Network, delay_line_ends, relay_ends
from flowloom.engines.lab.nodes import run_batch
from flowloom.topo.fabric import Fabric
from flowloom.topo.paths import Hop

_HOST_EVENTS = {"timeouts": "TCPTimeouts", "marks": "InCEPkts"}  # as the kernel names them
_HOST_QUEUE = 1000  # Linux's default; TCP keeps its own queue short
# HTB loses whatever its timer is late by, unless its bucket holds that much.
_BURST_SECONDS = 0.001
_FILTERS = "ffff:"  # the handle of the qdisc that holds them
_SLACK = 2  # of a shaper behind a switch's own queue, so that no packet waits in both


def burst_bytes(rate: float, frame_bytes: int) -> int:
    """What a shaper saves up while its link is idle."""
    return max(2 * frame_bytes, round(rate / 8 * _BURST_SECONDS))


def _shaping(name: str, rate: float, frame_bytes: int, verb: str) -> str:
    burst = burst_bytes(rate, frame_bytes)
    return (
        f"class {verb} dev {name} parent 1: classid 1:1 htb rate {round(rate)}bit "
        f"burst {burst} cburst {burst} quantum {frame_bytes}"
    )


def _queue_drops(handle: str = "2:") -> dict[str, int]:
    command = [require_tool("tc"), "-s", "-j", "qdisc", "show"]
    queues = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    return {queue["dev"]: queue["drops"] for queue in queues if queue["handle"] == handle}


def _statistics(pid: int) -> dict[str, list[int]]:
    """Each interface's row of /proc/net/dev."""
    lines = Path(f"/proc/{pid}/net/dev").read_text().replace(":", " ").splitlines()[2:]
    return {name: list(map(int, cells)) for name, *cells in map(str.split, lines)}


def _sent(pid: int) -> dict[str, tuple[int, int]]:
    """Each interface's packets and bytes."""
    return {name: (row[9], row[8]) for name, row in _statistics(pid).items()}


class Links:
    def __init__(
        self, network: Network, queue: int | None, keep_interfaces_up: bool, mark_depth: int = 0
    ) -> None:
        """Without a `queue` length, links are unshaped. The fabric's own lengths come first.
        With a `mark_depth`, the kernel's queues mark ECN from there on.

        BMv2 reads all its ports in one thread, which blocks once one of them has gone down. For
        it, a failed link's interfaces stay up, drop every packet, and are marked dormant.
        """
        self.network, self._queue, self._keep_up = network, queue, keep_interfaces_up
        fabric = network.fabric
        self._frame_bytes = fabric.frame_bytes
        self._own_queues = {
            self._ends(direction // 2)[direction % 2]: int(fabric.link_queues[direction])
            for direction in fabric.queues
        }
        self.leaves_queueing = False  # to the switches
        self._has_qdisc: set[Hop] = set()
        self._down: set[int] = set()
        self._lossy: set[int] = set()
        self._mark_depth = mark_depth
        self._earlier_drops: Counter[str] = Counter()

    def _name(self, node: str, port: int) -> str:
        return interface(self.network.fabric, node, port)

    def _ends(self, link: int) -> list[Hop]:
        a, a_port, b, b_port, _ = self.network.fabric.links[link]
        return [(a, a_port), (b, b_port)]

    def switch_interfaces(self, link: int) -> list[str]:
        return [self._name(*end) for end in self._ends(link) if end[0] in self.network.fabric.ports]

    def _tc(self, commands: Iterable[tuple[Hop, str]]) -> None:
        """Runs each command in the network of its end."""
        by_pid: dict[int, list[str]] = {}
        for (node, _), command in commands:
            by_pid.setdefault(self.network.host_pids.get(node, 1), []).append(command)
        for pid, batch in by_pid.items():
            with network_of(pid):
                run_batch("tc", batch)

    def _shaping(self, end: Hop, rate: float, verb: str) -> str:
        slack = _SLACK if self.leaves_queueing and end[0] not in self.network.host_pids else 1
        return _shaping(self._name(*end), slack * rate, self._frame_bytes, verb)

    def _new_queue(self, end: Hop, rate: float) -> Iterator[str]:
        name = self._name(*end)
        if end in self._has_qdisc:
            self._has_qdisc.remove(end)
            yield f"qdisc delete dev {name} root"
        if not rate:
            self._has_qdisc.add(end)
            yield f"qdisc add dev {name} root handle 9: pfifo limit 0"
        elif self._queue is not None:
            self._has_qdisc.add(end)
            is_host = end[0] in self.network.host_pids
            limit = _HOST_QUEUE if is_host else self._own_queues.get(end, self._queue)
            yield f"qdisc add dev {name} root handle 1: htb default 1"
            yield self._shaping(end, rate, "add")
            queue = f"pfifo limit {limit}"
            if not is_host and 0 < self._mark_depth < limit:
                queue = marking_queue(limit, self._mark_depth, self._frame_bytes)
            yield f"qdisc add dev {name} parent 1:1 handle 2: {queue}"

    def _renew(self, rates: Mapping[int, float]) -> None:
        ends = [(end, rate) for link, rate in rates.items() for end in self._ends(link)]
        before = _queue_drops()
        self._earlier_drops.update({self._name(*e): before.get(self._name(*e), 0) for e, _ in ends})
        self._tc((end, command) for end, rate in ends for command in self._new_queue(end, rate))

    def reset(self, fabric: Fabric, leaves_queueing: bool = False) -> None:
        """Gives every link its rate in `fabric`, and an empty queue."""
        self.leaves_queueing = leaves_queueing
        rates = {number: link.rate for number, link in enumerate(fabric.links)}
        self.set_rates({link: rates[link] for link in self._down})
        self.set_losses(dict.fromkeys(self._lossy, 0.0))
        self._renew(rates)

    def set_rates(self, rates: Mapping[int, float]) -> None:
        """Rate 0 takes a link down. A host's end stays up, or the host would lose its routes."""
        flipped = {link: rate for link, rate in rates.items() if bool(rate) == (link in self._down)}
        self._down ^= flipped.keys()
        if self._keep_up and flipped:
            self._renew(flipped)
        if self._queue is not None:
            ends = ((end, rate) for link, rate in rates.items() if rate for end in self._ends(link))
            self._tc((end, self._shaping(end, rate, "change")) for end, rate in ends)
        up, down = ("state up", "state dormant") if self._keep_up else ("up", "down")
        run_batch(
            "ip",
            (
                f"link set dev {name} {up if rate else down}"
                for link, rate in flipped.items()
                for name in self.switch_interfaces(link)
            ),
        )

    def set_losses(self, losses: Mapping[int, float]) -> None:
        """A direction drops this share of its packets, and its interfaces say nothing of it."""
        losses = {at: share for at, share in losses.items() if share or at in self._lossy}
        self._lossy |= losses.keys()
        places = ((*self._losing(direction), share) for direction, share in losses.items())
        self._tc((end, line) for end, name, share in places for line in lossy_filter(name, share))

    def _losing(self, direction: int) -> tuple[Hop, str]:
        """An end in the network of the interface that drops, and that interface. A host would hear
        of a drop on its own, so any relay's is taken instead."""
        link, side = divmod(direction, 2)
        ends = self._ends(link)
        if any(link in group for group in self.network.relayed):
            return ends[1], relay_ends(self.network.fabric, link)[1 - side]
        return ends[side], self._name(*ends[side])

    def _lost_in_silence(self) -> int:
        ends = [self._losing(direction)[0] for direction in self._lossy]
        lost = 0
        for pid in {self.network.host_pids.get(node, 1) for node, _ in ends}:
            with network_of(pid):
                lost += sum(_queue_drops(_FILTERS).values())
        return lost

    def refusals(self) -> dict[str, int]:
        """Running totals of the frames that hosts have not taken, or links have lost in silence.

        One that is too long is dropped at both ends of the host's cable. One of a type that the
        host does not know is dropped only at its own end.
        """
        fabric, outside = self.network.fabric, _statistics(1)
        too_long = at_hosts = 0
        for host in fabric.hosts:
            feeder = delay_line_ends(fabric, host.name)[0]
            too_long += (outside.get(feeder) or outside[self._name(host.switch, host.port)])[11]
            at_hosts += _statistics(self.network.host_pids[host.name])[self._name(host.name, 0)][3]
        return {
            **{"too_long": too_long, "unreadable_at_host": max(at_hosts - too_long, 0)},
            **({"lost_in_silence": self._lost_in_silence()} if self._lossy else {}),
        }

    def drops_at(self, switch: str) -> dict[str, int]:
        """Running totals of what the kernel has dropped on a switch's links, by the reason."""
        fabric, rows = self.network.fabric, _statistics(1)
        ports = [self._name(switch, port) for port in fabric.ports[switch]]
        queued = self._earlier_drops + Counter(_queue_drops())
        too_long = 0
        for host in fabric.racks.get(switch, ()):
            own = _statistics(self.network.host_pids[host.name])[self._name(host.name, 0)]
            feeder = delay_line_ends(fabric, host.name)[0]
            too_long += own[11] + (rows.get(feeder) or rows[self._name(switch, host.port)])[11]
        return {"queue_full": sum(queued[name] for name in ports), "too_long": too_long}

    def host_events(self) -> dict[str, int]:
        """Running totals over the hosts, as an Outcome has them."""
        totals: Counter[str] = Counter()
        for pid in self.network.host_pids.values():
            text = Path(f"/proc/{pid}/net/netstat").read_text()
            lines = [line.split()[1:] for line in text.splitlines()]
            for names, values in zip(lines[::2], lines[1::2], strict=True):
                totals.update(dict(zip(names, map(int, values), strict=True)))
        return {name: totals[key] for name, key in _HOST_EVENTS.items() if key in totals}

    def counts(self, with_drops: bool = True) -> NDArray[Any]:
        """Running totals of what each interface has sent, and each switch's queue has dropped."""
        sent: dict[str, tuple[int, int]] = {}
        for pid in (1, *self.network.host_pids.values()):
            sent.update(_sent(pid))
        drops = self._earlier_drops + Counter(_queue_drops() if with_drops else {})
        counts = new_link_outcomes(self.network.fabric)
        names = [self._name(*end) for link in range(len(counts) // 2) for end in self._ends(link)]
        counts["packets"], counts["bytes"] = zip(*map(sent.__getitem__, names), strict=True)
        counts["drops"] = [drops[name] for name in names]
        return counts
