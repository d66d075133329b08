"""Puts a collective into a job's graph: inside servers, message by message, or merged.

A ring over servers that each hold m of its ranks is m rings, as in NCCL. Each has an m-th of the
data, and leaves every server by a NIC of its own, on which it also enters the next.
"""

import functools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowloom.traffic.jobs.builder import Builder, Ids
from flowloom.traffic.jobs.exchange import Exchange
from flowloom.traffic.jobs.graph import Kind


class _Template(NamedTuple):
    """An algorithm's messages as columns."""

    src: Ids
    dst: Ids
    size: Ids
    channel: Ids
    on_ack: NDArray[np.bool_]
    compute: NDArray[np.float64]
    waits: Ids  # two rows: a message, and one that waits for it


@functools.lru_cache(maxsize=16)
def _template(exchange: Exchange, ranks: int) -> _Template:
    """A window lets a message go after any so many of the earlier ones; here it is one of them."""
    messages, firers = list(exchange.messages(ranks)), defaultdict[int, list[int]](list)
    for number, message in enumerate(messages):
        for trigger in message.fires:
            firers[trigger].append(number)
    waits = [
        (earlier, number)
        for number, one in enumerate(messages)
        for earlier in firers[one.trigger][(one.firings - 1) * one.awaits_ack : one.firings]
    ]
    names = ("src", "dst", "size", "channel", "awaits_ack", "compute")
    columns = (np.array([getattr(message, name) for message in messages]) for name in names)
    return _Template(*columns, np.array(waits, np.int64).reshape(-1, 2).T)  # type: ignore[call-arg]


class _Ring(NamedTuple):
    """By place in the ring, as places in the group."""

    order: Ids
    senders: Ids  # whose NIC, or whose link inside the server, takes the data to the next


def _rings(builder: Builder, group: Ids) -> list[_Ring]:
    """Servers keep the order in which the group first names them."""
    _, firsts, server_of, counts = np.unique(builder.server[group], True, True, True)
    places = np.argsort(firsts[server_of], kind="stable")
    if len(set(counts.tolist())) > 1 or len(counts) == 1:
        return [_Ring(places, places)]
    rings = []
    for channel in range(counts[0]):
        order = np.roll(places.reshape(len(counts), -1), -channel, axis=1)
        senders = order.copy()
        senders[:, -1] = order[:, 0]
        rings.append(_Ring(order.ravel(), senders.ravel()))
    return rings


def _one_by_one(builder: Builder, group: Ids, exchange: Exchange, after: Ids, done: Ids) -> None:
    places, label = np.arange(len(group)), exchange.label
    rings = _rings(builder, group) if exchange.laps else [_Ring(places, places)]
    builder.make_room(len(rings) * exchange.message_count(len(group)))
    own = _template(exchange._replace(size=-(-exchange.size // len(rings))), len(group))
    sent = []
    for channel, (order, senders) in enumerate(rings):
        ready, src, dst = order[own.src], senders[own.src], order[own.dst]
        begun = builder.steps(group[src], label, seconds=own.compute)
        arrived = builder.steps(group[dst], label)
        builder.follow(begun, after[ready])
        builder.follow(begun[own.waits[1]], arrived[own.waits[0]])
        builder.follow(done[np.array([src, dst])], arrived)
        builder.send(
            *(group[src], group[dst], own.size, begun, [arrived], exchange.communicator),
            channel=own.channel + channel,
            on_ack=own.on_ack,
        )
        sent.append((src, dst, own.size))
    src, dst, size = np.hstack(sent)
    if len(rings) == 1:  # otherwise a NIC may send for another rank before its own is ready
        builder.floor(group, src, dst, size, after, done)


def _all_at_once(
    builder: Builder, group: Ids, exchange: Exchange, after: Ids, done: Ids, repeats: int
) -> None:
    """An all-to-all without a window, or so many in a row as one."""
    builder.make_room(exchange.message_count(count := len(group)))
    distance, src = np.divmod(np.arange(count, count * count), count)
    dst, size = (src + distance) % count, np.full(len(src), repeats * -(-exchange.size // count))
    fires = [done[src], done[dst]]
    builder.send(
        group[src], group[dst], size, after[src], fires, exchange.communicator, steps=repeats
    )
    builder.floor(group, src, dst, size, after, done)


def _merged_rings(
    builder: Builder, group: Ids, exchange: Exchange, after: Ids, done: Ids, repeats: int
) -> None:
    """Each connection has one flow for all its steps, and a ring's flows keep one pace."""
    rings, count = _rings(builder, group), len(group)
    steps, chunk = repeats * exchange.laps * (count - 1), -(-exchange.size // len(rings) // count)
    begun, arrived = builder.join(group[0], after), builder.steps(group[0], exchange.label)
    builder.follow(done, arrived)
    for channel, (order, senders) in enumerate(rings):
        src, dst = group[senders], group[np.roll(order, -1)]
        is_far = ~builder.is_local(src, dst)
        inner = 8 * chunk / builder.inner_rate[src[~is_far]]
        other = (inner + builder.inner_delay[src[~is_far]]).sum() / count + exchange.step_compute
        # A rank's link inside its server carries every ring but the one that leaves by its NIC.
        least = inner.max(initial=0.0) * max(len(rings) - 1, 1)
        ring = builder.add_ring(float(is_far.mean()), float(other), float(least))
        builder.send(
            *(src[is_far], dst[is_far], steps * chunk, begun, [arrived], exchange.communicator),
            channel=channel,
            steps=steps,
            ring=ring,
        )


def _inside_servers(
    builder: Builder, groups: Ids, exchange: Exchange, after: Ids, repeats: int
) -> Ids:
    """A server's own network does not block, so arithmetic will do."""
    firsts, count = groups[:, :1], groups.shape[1]
    steps = exchange.laps * (count - 1) or 1
    seconds = 8 * exchange.bus_bytes(count) / builder.inner_rate[firsts]
    waits = steps * builder.inner_delay[firsts] + (steps - 1) * exchange.step_compute
    done = builder.steps(firsts, exchange.label, Kind.LOCAL, seconds=repeats * (seconds + waits))
    builder.follow(done, after)
    return np.repeat(done, count, axis=1)


def is_inside_servers(builder: Builder, groups: Ids) -> NDArray[np.bool_]:
    return np.asarray(builder.is_local(groups, groups[:, :1]).all(axis=1))


def _across(builder: Builder, group: Ids, exchange: Exchange, after: Ids, repeats: int) -> Ids:
    is_at_once = (
        exchange.operation == "alltoall" and (exchange.window or len(group)) >= len(group) - 1
    )
    merges = builder.manner.merges and (is_at_once or exchange.laps > 0)
    together = repeats if merges else 1
    for _ in range(repeats // together):
        done = builder.join(group, after, label=exchange.label)
        if is_at_once:
            _all_at_once(builder, group, exchange, after, done, together)
        elif merges:
            _merged_rings(builder, group, exchange, after, done, together)
        else:
            _one_by_one(builder, group, exchange, after, done)
        builder.add_span(group, after, done, together * exchange.bus_bytes(len(group)))
        after = done
    return after


def communicate(
    builder: Builder, groups: Ids, exchange: Exchange, after: Ids, repeats: int = 1
) -> Ids:
    """`groups` has a row of ranks for each group, and `after` the step that makes each rank ready.
    Returns, in that shape, the step at which each is done. No bytes, or one rank, take no time."""
    if groups.shape[1] < 2 or not exchange.size:
        return after
    exchange, done = exchange._replace(size=int(builder.scaled(exchange.size))), np.array(after)
    is_plain = exchange.laps > 0 or exchange.operation in ("alltoall", "broadcast", "reduce")
    is_inside = is_inside_servers(builder, groups) & is_plain
    done[is_inside] = _inside_servers(
        builder, groups[is_inside], exchange, after[is_inside], repeats
    )
    for row in np.flatnonzero(~is_inside):
        done[row] = _across(builder, groups[row], exchange, after[row], repeats)
    return done
