"""Accounts in names and numbers, as `explain --json` prints them."""

from collections.abc import Mapping

from flowloom.base.units import format_rate
from flowloom.engines.tracing import NONE
from flowloom.study.explaining.account import PARTS, QUEUEING, Account, Cause, held, paused
from flowloom.study.explaining.replay import Replay
from flowloom.study.measuring.metrics import Row
from flowloom.study.tracing.names import Names

_MOST_NAMED, _MOST_PATHS = 3, 64
_LEAST_SHARE = 0.1  # of a wait, for a flow to be named


def _company(link: int, split: Account, names: Names) -> tuple[str, list[Row]]:
    """Whom it waited behind."""
    ahead = split.ahead.get(link)
    if not ahead or not (total := ahead.total()):
        return "", []
    shares = [(flow, seconds / total) for flow, seconds in ahead.most_common() if flow != NONE]
    named = [(flow, share) for flow, share in shares[:_MOST_NAMED] if share >= _LEAST_SHARE]
    words = [
        f"{'its own packets' if n is None else names.flow(n)} {share:.0%}" for n, share in named
    ]
    if (rest := 1 - sum(share for _, share in named)) >= _LEAST_SHARE:
        words.append(f"others {rest:.0%}" if named else "many flows")
    behind = [{"flow": flow, "share": share} for flow, share in shares[:_MOST_PATHS]]
    return f", behind {', '.join(words)}", behind


def _words(cause: Cause, names: Names) -> str:
    return cause.reason if cause.link is None else cause.reason.format(names.link(cause.link))


def _slowness(link: int, split: Account, names: Names) -> str:
    rate, built = split.rates.get(link), names.fabric.wiring.rates[link]
    if rate is None or rate > 0.99 * max(built, names.fabric.busy_host_rate):
        return ""
    return f", which runs at {format_rate(rate)}"


def _is_behind_others(cause: Cause, link: int) -> bool:
    return cause.part == QUEUEING and cause not in (paused(link), held(link))


def described(split: Account, names: Names) -> Row:
    causes: list[Row] = []
    for cause, seconds in split.by_cause().items():
        words, behind = _words(cause, names), list[Row]()
        if cause.link is not None and _is_behind_others(cause, cause.link):
            company, behind = _company(cause.link, split, names)
            words += _slowness(cause.link, split, names) + company
        link = None if cause.link is None else names.link(cause.link)
        causes.append(
            {"part": cause.part, "seconds": seconds, "link": link, "words": words, "behind": behind}
        )
    parts = {part: sum(one["seconds"] for one in causes if one["part"] == part) for part in PARTS}
    return {"parts": parts, "causes": causes}


def of_flow(replay: Replay, flow: int) -> Row:
    names, own, seconds = replay.names, replay.job.flows[flow], float(replay.seconds[flow])
    uses = sorted(replay.paths.get(flow, ()), key=lambda use: -use.share)
    is_finished = bool(replay.is_finished[flow])
    return {
        **{"flow": flow, "src": own.src, "dst": own.dst, "bytes": own.size},
        **{"start_s": float(replay.starts[flow]), "seconds": seconds, "finished": is_finished},
        "delivered_bytes": round(float(replay.outcome.flows["delivered"][flow])),
        "slowdown": seconds / float(replay.ideal[flow]) if is_finished else None,
        **described(replay.accounts[flow], names),
        "path_count": len({use.links for use in uses}),
        "paths": [
            {"path": names.path(use.links), "share": use.share} for use in uses[:_MOST_PATHS]
        ],
    }


def _kind_of(cause: Cause, names: Names) -> tuple[str, str]:
    """Links of one tier count together, since two schemes seldom load the very same one."""
    if cause.link is None:
        return cause.part, cause.reason
    fabric, src, dst = names.fabric, names.sources[cause.link], names.targets[cause.link]
    from_rack, to_rack = (
        node in fabric.ports
        and any(port.to_host or port.peer in fabric.nics for port in fabric.ports[node].values())
        for node in (src, dst)
    )
    tiers = {
        "the racks' uplinks": from_rack,
        "the links down to racks": to_rack,
        "the links between racks": from_rack and to_rack,
        "the senders' own links": src in fabric.host_by_name or src in fabric.nics,
        "the links to the receivers": dst in fabric.host_by_name or dst in fabric.nics,
    }
    tier = next((name for name, holds in reversed(tiers.items()) if holds), "the core's links")
    return cause.part, cause.reason.format(tier)


def differences(totals: Mapping[str, Account], names: Names, flows: int) -> list[Row]:
    """By kind of cause, what the first scheduler took more than the second: the largest first."""
    kinds: dict[tuple[str, str], dict[Cause, list[float]]] = {}
    for turn, split in enumerate(totals.values()):
        for cause, seconds in split.by_cause().items():
            kinds.setdefault(_kind_of(cause, names), {}).setdefault(cause, [0.0, 0.0])[turn] += (
                seconds / flows
            )
    rows = []
    for (part, words), causes in kinds.items():
        first, second = map(sum, zip(*causes.values(), strict=True))
        worst, (more, less) = max(
            causes.items(), key=lambda item: (item[1][0] - item[1][1]) * (first - second)
        )
        moved = sum(abs(ours - theirs) for ours, theirs in causes.values())
        link = worst.link if abs(more - less) > 0.5 * moved else None
        rows.append(
            {"part": part, "words": words, "seconds": [first, second], "more_s": first - second}
            | {"mostly_at": None if link is None else names.link(link)}
        )
    return sorted(rows, key=lambda row: -abs(row["more_s"]))
