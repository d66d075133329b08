"""An account of where a span of time went."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

SENDING, QUEUEING, RECOVERY, WAITING = PARTS = ("sending", "queueing", "recovery", "waiting")


class Cause(NamedTuple):
    part: str
    reason: str  # where it has a link, {} stands for that
    link: int | None = None


OWN_BYTES = Cause(SENDING, "its bytes on its host's link")
LATENCY = Cause(SENDING, "handshake, slow start and propagation")
EARLIER_MESSAGE = Cause(WAITING, "for an earlier message on its connection")
COMPUTATION = Cause(WAITING, "for computation")
INSIDE_A_SERVER = Cause(SENDING, "inside a server")
REORDERING = Cause(RECOVERY, "from reordering that it took for loss")
CUTS_FOR_REORDERING = Cause(RECOVERY, "from reordering, which cut its rate")
NEEDLESS_TIMEOUT = Cause(RECOVERY, "from a timeout with no loss")
NO_PATH = Cause(RECOVERY, "while it had no path")


def queueing(link: int, is_of_acks: bool = False) -> Cause:
    return Cause(QUEUEING, "of ACKs at {}" if is_of_acks else "at {}", link)


def paused(link: int) -> Cause:
    return Cause(QUEUEING, "while PFC paused {}", link)


def held(link: int) -> Cause:
    return Cause(QUEUEING, "while the scheme held it before {}", link)


def as_rate_cut(cause: Cause) -> Cause:
    """The same cause, where it has acted through the sender's pacing."""
    if cause.link is not None and cause == queueing(cause.link):
        return Cause(QUEUEING, "that cut its rate, at {}", cause.link)
    return CUTS_FOR_REORDERING if cause == REORDERING else cause


@dataclass
class Account:
    spells: list[tuple[Cause, float]] = field(default_factory=list)  # seconds, in order
    # By link: how long the flow waited behind each other, or None for itself; and its least rate.
    ahead: dict[int, Counter[int | None]] = field(default_factory=dict)
    rates: dict[int, float] = field(default_factory=dict)

    def add(self, cause: Cause, seconds: float) -> None:
        if seconds > 0:
            self.spells.append((cause, seconds))

    def meet(self, link: int, rate: float, others: Iterable[int | None], seconds: float) -> None:
        """It waited so long at this link, behind each of `others` for an equal part."""
        self.rates[link] = min(rate, self.rates.get(link, rate))
        ahead, listed = self.ahead.setdefault(link, Counter()), list(others)
        for other in listed:
            ahead[other] += seconds / len(listed)  # type: ignore[assignment]

    def extend(self, other: "Account", most: float = float("inf")) -> None:
        """With no more than its first so many seconds."""
        for cause, seconds in other.spells:
            self.add(cause, min(seconds, most))
            most -= seconds
        for link, ahead in other.ahead.items():
            self.meet(link, other.rates[link], (), 0.0)
            self.ahead[link].update(ahead)

    def by_cause(self) -> dict[Cause, float]:
        """The largest first."""
        totals: dict[Cause, float] = {}
        for cause, seconds in self.spells:
            totals[cause] = totals.get(cause, 0.0) + seconds
        return dict(sorted(totals.items(), key=lambda item: -item[1]))
