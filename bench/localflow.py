"""LocalFlow against ECMP on a k=4 fat-tree."""

from collections import Counter
from collections.abc import Sequence

from bench.harness import header, links, mean, row, run_seeds, with_range

_TRAFFIC = ("permutation", "stride:step=8")


def _compare(switches: Sequence[str], tcps: Sequence[str], patterns: Sequence[str]) -> None:
    header("Switch", "Hosts", "Traffic", "Links", "ECMP", "LocalFlow", "Ratio")
    for switch in switches:
        for tcp in tcps:
            for traffic in patterns:
                runs = run_seeds(switch, tcp=tcp, traffic=traffic)
                ratio = mean(runs, "localflow") / mean(runs, "ecmp")
                shares = (with_range(runs, name) for name in ("ecmp", "localflow"))
                row(switch, tcp, traffic, links(runs), *shares, f"{ratio:.2f}×")


def localflow(switches: Sequence[str]) -> None:
    _compare(switches, ("reno", "paper"), _TRAFFIC)


def settled(switches: Sequence[str]) -> None:
    """BMv2's links are so slow that a usual turn ends while TCP is still recovering from the
    seconds before LocalFlow's first step."""
    header("Switch", "Traffic", "Links", "LocalFlow, for 60 s")
    for traffic in _TRAFFIC:
        runs = run_seeds(switches[-1], traffic=traffic, schedulers="localflow", duration=60)
        row(switches[-1], traffic, links(runs), with_range(runs, "localflow"))


def other_tcps(switches: Sequence[str]) -> None:
    _compare(switches[:1], ("cubic", "bbr"), _TRAFFIC[:1])


def queues(switches: Sequence[str]) -> None:
    header("Queue (packets)", "Links", "ECMP", "LocalFlow")
    for queue in (10, 50):
        runs = run_seeds(switches[0], queue=queue)
        row(queue, links(runs), with_range(runs, "ecmp"), with_range(runs, "localflow"))


def ecmp_fairness(switches: Sequence[str]) -> None:
    """256 flows of one datagram each, so that a core's packets count its flows."""
    traffic = "stride:step=8,repeat=16,protocol=udp,bytes=1"
    header("Seed", "c0", "c1", "c2", "c3")
    for run in run_seeds(switches[0], traffic=traffic, schedulers="ecmp", duration=2, queue=256):
        carried: Counter[str] = Counter()
        for link in run.links.to_pylist():
            carried[link["src"]] += link["packets"]
        row(run.scenario.seed, *(carried[f"c{core}"] for core in range(4)))
