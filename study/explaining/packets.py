"""Splits a flow's time by what its packets met. docs/explain.md states the rules.

The flow ends with one packet. Until that leaves the host, each moment is one of sending or a gap
between two packets, and a gap is put down to what held the sender back. The rest is that packet's
own way to the receiver.
"""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

from flowloom.engines.tracing import NONE, Event, Kind
from flowloom.study.explaining import account
from flowloom.study.explaining.account import RECOVERY, Account, Cause, queueing
from flowloom.study.tracing.journeys import Hop, Journey, Loss
from flowloom.study.tracing.pauses import Pauses

_TICK = 2e-12  # the engine's clock, with the error of a double
_LOSSES = {
    Event.DROPPED: "from drops at {}",
    Event.TRIMMED: "from trimming at {}",
    Event.LOST_IN_SILENCE: "from silent loss on {}",
    Event.LINK_DOWN: "from loss on {}, which was down",
    Event.DROPPED_BY_PROGRAM: "from a switch's own drops beside {}",
}


class Life(NamedTuple):
    flow: int
    start: float
    end: float  # its finish, or the run's end
    is_finished: bool
    is_first: bool  # of its connection's messages
    uplink: int = NONE
    goes_back: bool = False  # after a loss, its sender repeats packets that have arrived too


def _recovering(loss: Loss) -> Cause:
    return Cause(RECOVERY, _LOSSES[loss.event], loss.link)


class _Timed(list[tuple[float, Any]]):
    def last_by(self, time: float, since: float = -1.0) -> Any:
        at = bisect.bisect_right(self, time + _TICK, key=lambda item: item[0])
        return self[at - 1][1] if at and self[at - 1][0] >= since else None


@dataclass(frozen=True)
class _Window:
    packets: float
    round_trip: float
    cut_by: Cause | None  # what it has not yet grown back from
    rate: float = 0.0


class _Sender:
    """What one subflow had heard at any moment."""

    def __init__(self, journeys: Sequence[Journey], windows: NDArray[Any]) -> None:
        whole = [one for one in journeys if one.hops and not (one.loss and one.is_answer)]
        self._data, self._answers = (
            _Timed(sorted(((one.hops[-1].arrival, one) for one in own), key=lambda item: item[0]))
            for own in (
                [one for one in whole if not (one.is_answer or one.loss)],
                [one for one in whole if one.is_answer],
            )
        )
        self.losses = _Timed(sorted((one.loss.time, one.loss) for one in journeys if one.loss))
        self._marks = _Timed(
            sorted((hop.departure, hop.link) for one in whole for hop in one.hops if hop.is_marked)
        )
        self.timeouts = _Timed(
            (time, True) for time in windows["time"][windows["event"] == Event.TIMEOUT].tolist()
        )
        self.windows = _Timed(self._history(windows))

    def waits(self, time: float) -> list[Hop]:
        """Of the latest round trip, without the sender's own queue."""
        data, answer = self._data.last_by(time), self._answers.last_by(time)
        hops = [*(data.hops[1:] if data else ()), *(answer.hops if answer else ())]
        return [hop for hop in hops if hop.wait > _TICK]

    def _cause_of_cut(self, time: float, event: int, since: float) -> Cause | None:
        if event in (Event.GAP, Event.TRIM, Event.TIMEOUT):
            if (loss := self.losses.last_by(time, since)) is None:
                return account.REORDERING if event == Event.GAP else account.NEEDLESS_TIMEOUT
            is_overflow = loss.event in (Event.DROPPED, Event.TRIMMED) and event != Event.TIMEOUT
            return queueing(loss.link) if is_overflow else _recovering(loss)
        if event == Event.MARK and (link := self._marks.last_by(time)) is not None:
            return queueing(link)
        longest = max(self.waits(time), key=lambda hop: hop.wait, default=None)
        return longest and queueing(longest.link)

    def _history(self, windows: NDArray[Any]) -> list[tuple[float, _Window]]:
        history: list[tuple[float, _Window]] = []
        last, cut_at, notice = _Window(0.0, 0.0, None), -1.0, Event.ACK
        columns = (windows[key].tolist() for key in ("time", "event", "values"))
        for time, event, (packets, rate, round_trip) in zip(*columns, strict=True):
            cause, is_lower = last.cut_by, packets < last.packets or 0 < rate < last.rate
            notice = event if event in (Event.MARK, Event.GAP) else notice
            if event == Event.TIMER:
                # It acts on the last notice, for which a gap's cause has been found already.
                is_lower, event = is_lower and notice != Event.GAP, Event.MARK
            if is_lower or event in (Event.GAP, Event.TRIM, Event.TIMEOUT):
                # A loss may be found some round trips after the cut for the one before.
                since = cut_at - 2 * last.round_trip if event != Event.TIMEOUT else -1.0
                cause, cut_at = self._cause_of_cut(time, event, since) or cause, time
            last = _Window(packets, round_trip or last.round_trip, cause, rate)
            history.append((time, last))
        return history


class _Splitter:
    def __init__(
        self, life: Life, journeys: Sequence[Journey], windows: NDArray[Any], pauses: Pauses
    ) -> None:
        self._life, self._pauses, self.account = life, pauses, Account()
        self._sent = [one for one in journeys if one.flow == life.flow and not one.is_answer]
        self._answers = [one for one in journeys if one.is_answer and one.hops and not one.loss]
        self._ack_links = {hop.link for one in self._answers for hop in one.hops}
        self._ack_links -= {hop.link for one in self._sent for hop in one.hops}
        self._last_hop: Hop | None = None  # of the packet that last left its host
        self._senders = {
            subflow: _Sender(
                [one for one in journeys if one.subflow == subflow],
                windows[windows["end"] // 2 == subflow],
            )
            for subflow in {one.subflow for one in self._sent}
        }

    def _last_packets(self) -> list[Journey]:
        """The packet that ends the flow, and its ACK if the flow ends only with that."""
        end = self._life.end
        arrived = [one for one in self._sent if one.hops and not one.loss]
        for one in reversed(arrived) if self._life.is_finished else ():
            if abs(one.hops[-1].arrival - end) <= _TICK * max(end * 1e-3, 1):
                return [one]
        for ack in reversed(self._answers) if self._life.is_finished else ():
            if abs(ack.hops[-1].arrival - end) <= _TICK * max(end * 1e-3, 1):
                causes = [one for one in arrived if one.hops[-1].arrival <= ack.start + _TICK]
                return [max(causes, key=lambda one: one.hops[-1].arrival), ack] if causes else []
        return []

    def _wait_at(self, hop: Hop, seconds: float) -> None:
        is_of_acks, share = hop.link in self._ack_links, 0.0
        if hop.wait > _TICK and not is_of_acks:
            share = self._pauses.seconds(hop.link, hop.joined, hop.departure) / hop.wait
        self.account.add(account.paused(hop.link), seconds * share)
        self.account.add(queueing(hop.link, is_of_acks), seconds * (1 - share))

    def _note_company(self) -> None:
        for one in (*self._sent, *self._answers):
            for hop in (hop for hop in one.hops if hop.wait > _TICK):
                ahead = (None if n == self._life.flow else n for n in hop.ahead if n != NONE)
                rate = 8 * hop.bytes / (hop.sent - hop.departure)
                self.account.meet(hop.link, rate, ahead, hop.wait)

    def _paced(self, sender: _Sender, since: float, gap: float) -> float:
        """Takes the part of a gap that a rate which has been cut explains."""
        window, last = sender.windows.last_by(since), self._last_hop
        if not (window and window.rate and window.cut_by and last):
            return 0.0
        seconds = min(max(last.departure + 8 * last.bytes / window.rate - since, 0.0), gap)
        self.account.add(account.as_rate_cut(window.cut_by), seconds)
        return seconds

    def _held_back(self, packet: Journey, since: float, until: float) -> None:
        """By its rate, and then by its window. Queues stretch the round trip, and the rest is the
        window's own size."""
        sender = self._senders[packet.subflow]
        if not (gap := until - since - self._paced(sender, since, until - since)):
            return
        window, waits = sender.windows.last_by(until), sender.waits(until)
        queued, idle = sum(hop.wait for hop in waits), gap
        if window is not None and packet.hops:
            frame_time = packet.hops[0].sent - packet.hops[0].departure
            idle = max(window.round_trip - window.packets * frame_time, gap)
        share = min(queued / idle, 1.0)
        for hop in waits:
            self._wait_at(hop, gap * share * hop.wait / queued)
        cause = window and window.cut_by
        if cause is None and waits and not self._life.is_first:
            cause = queueing(max(waits, key=lambda hop: hop.wait).link)
        if cause and cause.part == account.QUEUEING and cause.link in self._ack_links:
            cause = queueing(cause.link, is_of_acks=True)
        self.account.add(cause or account.LATENCY, gap * (1 - share))

    def _loss_behind(self, earlier: Journey, now: float) -> Loss | None:
        """The loss for which it is sent again: its own, or one shortly before it."""
        if earlier.loss or not self._life.goes_back:
            return earlier.loss
        loss: Loss | None = self._senders[earlier.subflow].losses.last_by(
            now, 2 * earlier.start - now
        )
        return loss

    def _gap(self, packet: Journey, earlier: Journey | None, since: float, until: float) -> None:
        """`earlier` is the last sending of the same segment."""
        sender = self._senders[packet.subflow]
        has_timed_out = sender.timeouts.last_by(until, since)
        if packet.kind == Kind.DATAGRAM:
            self.account.add(account.OWN_BYTES, until - since)
        elif earlier is None and not has_timed_out:
            self._held_back(packet, since, until)
        elif loss := (earlier and self._loss_behind(earlier, until)) or (
            (has_timed_out or packet.kind == Kind.SYN) and sender.losses.last_by(until)
        ):
            self.account.add(_recovering(loss), until - since)
        else:
            is_timeout = has_timed_out or packet.kind == Kind.SYN
            self.account.add(
                account.NEEDLESS_TIMEOUT if is_timeout else account.REORDERING, until - since
            )

    def _until_sent(self, last: Journey | None) -> float:
        """Returns the moment at which `last` begins to leave."""
        now, copies = self._life.start, dict[tuple[int, int, int], Journey]()
        for number, packet in enumerate(self._sent):
            earlier = copies.get(key := (packet.subflow, packet.kind, packet.segment))
            copies[key], ready = packet, min(max(packet.start, now), self._life.end)
            if not number and not self._life.is_first:
                self.account.add(account.EARLIER_MESSAGE, ready - now)
            elif ready > now:
                self._gap(packet, earlier, now, ready)
            now = ready
            if not packet.hops:
                continue
            departure, sent = (min(max(time, now), self._life.end) for time in packet.hops[0][2:4])
            self._wait_at(packet.hops[0], departure - now)
            if packet is last:
                return departure
            cause = account.OWN_BYTES
            if earlier is not None:
                loss = self._loss_behind(earlier, departure)
                cause = _recovering(loss) if loss else account.REORDERING
            self.account.add(cause, sent - departure)
            now, self._last_hop = sent, packet.hops[0]
        return now

    def _unfinished(self, since: float) -> None:
        end, losses = self._life.end, [one.loss for one in self._sent if one.loss]
        lasts = {(one.subflow, one.kind, one.segment): one for one in self._sent}.values()
        path = [self._life.uplink, *(hop.link for one in self._sent for hop in one.hops[1:])]
        if stuck := [link for link in path if self._pauses.never_ends(link)]:
            seconds = self._pauses.seconds(stuck[-1], since, end)
            self.account.add(account.paused(stuck[-1]), seconds)
            end -= seconds
        if not self._sent:
            self.account.add(account.EARLIER_MESSAGE, end - since)
        elif losses and any(one.loss for one in lasts):
            self.account.add(_recovering(max(losses)), end - since)
        elif loss := self._senders[self._sent[-1].subflow].losses.last_by(
            end, self._sent[-1].start
        ):
            self.account.add(_recovering(loss), end - since)
        elif end > since:
            self._held_back(self._sent[-1], since, end)

    def split(self) -> Account:
        self._note_company()
        last = self._last_packets()
        now = self._until_sent(last[0] if last else None)
        if not last:
            self._unfinished(now)
            return self.account
        first, *others = (hop for one in last for hop in one.hops)
        self.account.add(account.OWN_BYTES, first.sent - now)
        now = first.sent
        for hop in others:
            self.account.add(account.LATENCY, hop.joined - hop.held - now)
            self.account.add(account.held(hop.link), hop.held)
            self._wait_at(hop, hop.wait)
            now = hop.departure
        self.account.add(account.LATENCY, self._life.end - now)
        return self.account


def split_by_packets(
    life: Life, journeys: Sequence[Journey], windows: NDArray[Any], pauses: Pauses
) -> Account:
    """`journeys` and `windows` are those of the flow's connection during its life."""
    return _Splitter(life, journeys, windows, pauses).split()
