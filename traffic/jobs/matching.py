"""Plays a trace once on an idle network: to pair each receive with its send and each collective
with its other ranks, and to find what would wait for ever before a simulator does."""

import heapq
import itertools
from collections import defaultdict, deque
from typing import NamedTuple

from flowloom.base.errors import BadInputError
from flowloom.traffic.jobs.operations import ANY, Does, Op, Trace

_LATENCY = 2e-6
_BEGIN, _END, _ARRIVE = range(3)
_MOST_NAMED = 4


class Matches(NamedTuple):
    sends: list[int]  # in the order in which they begin
    receives: dict[int, int]  # by send
    collectives: list[list[int]]  # in that order too, each in the order of its group


class _Mailbox:
    """One rank's receives that wait for a message, and messages that wait for a receive."""

    def __init__(self) -> None:
        self._waiting = [defaultdict[tuple[int, int], deque[tuple[int, int]]](deque) for _ in "rm"]
        self._order = itertools.count()

    def meet(self, index: int, key: tuple[int, int], is_message: bool) -> int | None:
        """The oldest of the other kind that fits. Without one, it waits."""
        others = self._waiting[not is_message]
        keys = [key]
        if is_message:
            keys += [(ANY, key[1]), (key[0], ANY), (ANY, ANY)]
        elif ANY in key:
            keys = [
                one for one in others if all(a in (ANY, b) for a, b in zip(key, one, strict=True))
            ]
        if not (fitting := [one for one in keys if one in others]):
            self._waiting[is_message][key].append((next(self._order), index))
            return None
        _, found = others[oldest := min(fitting, key=lambda one: others[one][0])].popleft()
        if not others[oldest]:
            del others[oldest]
        return found


class _Rehearsal:
    def __init__(self, trace: Trace, eager: float, rate: float) -> None:
        self._trace, self._ops, self._eager, self._rate = trace, trace.ops, eager, rate
        self._needed = [0] * len(trace.ops)
        self._after = [defaultdict[int, list[int]](list) for _ in (_BEGIN, _END)]
        for moment, pairs in ((_BEGIN, trace.irequires), (_END, trace.requires)):
            for later, earlier in pairs:
                self._needed[later] += 1
                self._after[moment][earlier].append(later)
        self._events = [(0.0, n, _BEGIN) for n, count in enumerate(self._needed) if not count]
        self._mailboxes = defaultdict[int, _Mailbox](_Mailbox)
        self._joining = defaultdict[str, dict[int, deque[int]]](dict)
        self._open: dict[int, None] = {}  # begun, and not ended
        self.matches = Matches([], {}, [])

    def _at(self, time: float, index: int, moment: int) -> None:
        heapq.heappush(self._events, (time, index, moment))

    def _pair(self, time: float, send: int | None, receive: int | None) -> None:
        if send is not None and receive is not None:
            self.matches.receives[send] = receive
            self._at(time, receive, _END)
            if self._ops[send].size >= self._eager:
                self._at(time, send, _END)

    def _join(self, time: float, index: int, op: Op) -> None:
        assert op.exchange is not None
        ranks, waiting = self._trace.groups[name := op.exchange.communicator], self._joining[name]
        waiting.setdefault(op.rank, deque()).append(index)
        if len(waiting) < len(ranks):
            return
        self.matches.collectives.append(members := [waiting[rank].popleft() for rank in ranks])
        self._joining[name] = {rank: own for rank, own in waiting.items() if own}
        for member in members:
            if (theirs := self._ops[member].exchange) and theirs.operation != op.exchange.operation:
                raise BadInputError(
                    f"{self._trace.where(member)}: this {theirs.operation} meets the "
                    f"{op.exchange.operation} at {self._trace.where(index)}; give a group's ranks "
                    "the same collectives in the same order"
                )
            self._at(time + _LATENCY + 8 * op.exchange.size / self._rate, member, _END)

    def _begin(self, time: float, index: int, op: Op) -> None:
        self._open[index] = None
        if op.does == Does.COMPUTE:
            self._at(time + op.seconds, index, _END)
        elif op.does == Does.SEND:
            self.matches.sends.append(index)
            self._at(time + _LATENCY, index, _ARRIVE)  # so that two with one tag keep their order
            if op.size < self._eager:
                self._at(time, index, _END)
        elif op.does == Does.RECEIVE:
            self._pair(time, self._mailboxes[op.rank].meet(index, (op.peer, op.tag), False), index)
        else:
            self._join(time, index, op)

    def play(self) -> None:
        while self._events:
            time, index, moment = heapq.heappop(self._events)
            op = self._ops[index]
            if moment == _ARRIVE:
                found = self._mailboxes[op.peer].meet(index, (op.rank, op.tag), True)
                self._pair(time + 8 * op.size / self._rate, index, found)
                continue
            if moment == _BEGIN:
                self._begin(time, index, op)
            else:
                del self._open[index]
            for later in self._after[moment].get(index, ()):
                self._needed[later] -= 1
                if not self._needed[later]:
                    self._at(time, later, _BEGIN)
        if self._open or any(self._needed):
            raise BadInputError(self._why_it_is_stuck())

    def _partners(self, index: int) -> list[int]:
        """The operations that have not begun, and of which this one needs one."""
        op, ops = self._ops[index], self._ops
        unbegun = [n for n, count in enumerate(self._needed) if count]
        if op.exchange is not None:
            name = op.exchange.communicator
            absent = next(r for r in self._trace.groups[name] if r not in self._joining[name])
            return [
                n
                for n in unbegun
                if ops[n].rank == absent and (own := ops[n].exchange) and own.communicator == name
            ]

        def fit(send: Op, receive: Op) -> bool:
            is_pair = (send.does, receive.does, send.peer) == (
                Does.SEND,
                Does.RECEIVE,
                receive.rank,
            )
            return is_pair and receive.peer in (ANY, send.rank) and receive.tag in (ANY, send.tag)

        return [n for n in unbegun if fit(op, ops[n]) or fit(ops[n], op)]

    def _lone(self, index: int) -> str:
        op, where = self._ops[index], self._trace.where(index)
        if op.exchange is not None:
            joined, group = self._joining[op.exchange.communicator], self._trace.groups
            absent = next(r for r in group[op.exchange.communicator] if r not in joined)
            return f"{where}: rank {absent} never joins this {op.exchange.operation}; add it there"
        tag = "any tag" if op.tag == ANY else f"tag {op.tag}"
        if op.does == Does.SEND:
            return f"{where}: rank {op.peer} never receives this send, with {tag}; add its receive"
        sender = "any rank" if op.peer == ANY else f"rank {op.peer}"
        wanted = f"what rank {op.rank} receives from {sender}, with {tag}"
        return f"{where}: nothing sends {wanted}; add its send"

    def _why_it_is_stuck(self) -> str:
        """It follows what each waits for, until one has no partner or it comes round again."""
        needs = {
            later: earlier
            for pairs, is_of_end in ((self._trace.irequires, False), (self._trace.requires, True))
            for later, earlier in pairs
            if self._needed[earlier] or (is_of_end and earlier in self._open)
        }
        receives = (n for n in self._open if self._ops[n].does == Does.RECEIVE)
        index, trail = next(itertools.chain(receives, self._open, needs)), dict[int, None]()
        while index not in trail:
            trail[index] = None
            if index in self._open and not (partners := self._partners(index)):
                return self._lone(index)
            index = partners[0] if index in self._open else needs[index]
        cycle = list(itertools.dropwhile(index.__ne__, trail))
        others = ", ".join(map(self._trace.where, cycle[1:_MOST_NAMED])) or "nothing else"
        more = f" and {len(cycle) - _MOST_NAMED:,} more" * (len(cycle) > _MOST_NAMED)
        has_send = any(n in self._open and self._ops[n].does == Does.SEND for n in cycle)
        advice = ", or let sends go on alone with eager=" * has_send
        where = self._trace.where(index)
        return f"{where}: it waits for itself, through {others}{more}; break that cycle{advice}"


def matched(trace: Trace, eager: float, rate: float) -> Matches:
    """A send of under `eager` bytes does not wait for its receive."""
    rehearsal = _Rehearsal(trace, eager, rate)
    rehearsal.play()
    return rehearsal.matches
