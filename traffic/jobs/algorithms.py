"""The collectives' algorithms, as messages between ranks that count from 0. A rank starts a step
once the last step's data has arrived."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from flowloom.base.errors import BadInputError

CHUNK_BYTES = 512 * 1024  # NCCL's, of what it pipelines down a chain or a tree


class Message(NamedTuple):
    """Triggers count from 1 within the collective."""

    src: int
    dst: int
    size: int
    trigger: int = 0
    firings: int = 1
    fires: tuple[int, ...] = ()
    awaits_ack: bool = False
    compute: float = 0.0
    channel: int = 0  # each has its own connections


def _in_steps(
    ranks: int, steps: Sequence[tuple[int, int]], is_ring: bool, compute: float
) -> Iterator[Message]:
    """From each step's bytes and distance: round the ring, or else as a bit to flip. In an
    exchange, a rank's own message must have arrived too, or it could run ahead of data that it has
    yet to receive."""
    for step, (size, distance) in enumerate(steps):
        for rank in range(ranks):
            peer = (rank + distance) % ranks if is_ring else rank ^ distance
            waiting = () if step == len(steps) - 1 else (peer,) if is_ring else (peer, rank)
            trigger = step and (step - 1) * ranks + rank + 1
            fires = tuple(step * ranks + one + 1 for one in waiting)
            firings = 1 if is_ring or not step else 2
            yield Message(rank, peer, size, trigger, firings, fires, compute=compute * (step > 0))


def ring(ranks: int, size: int, laps: int, compute: float = 0.0) -> Iterator[Message]:
    """One lap gathers or scatters, and two reduce."""
    return _in_steps(ranks, [(-(-size // ranks), 1)] * (laps * (ranks - 1)), True, compute)


def exchanges(ranks: int, size: int, algorithm: str, compute: float = 0.0) -> Iterator[Message]:
    if ranks & ranks - 1:
        raise BadInputError(
            f"allreduce: {algorithm} needs a power of two of ranks, not {ranks:,}; "
            "choose them with hosts=, or use algorithm=ring"
        )
    bits = [1 << power for power in range(ranks.bit_length() - 1)]
    steps = [(size, bit) for bit in bits]
    if algorithm == "halving":
        steps = [(-(-size // (2 * bit)), bit) for bit in (*bits, *reversed(bits))]
    return _in_steps(ranks, steps, False, compute)


def all_to_all(ranks: int, size: int, window: int) -> Iterator[Message]:
    """`size` goes to each. Only an ACK tells a sender that its window has room again."""
    for distance in range(1, ranks):
        for rank in range(ranks):
            peer, waits = (rank + distance) % ranks, distance - window
            fires = (rank + 1,) if window < ranks - 1 else ()
            trigger = rank + 1 if waits > 0 else 0
            yield Message(rank, peer, size, trigger, max(waits, 1), fires, bool(fires))


def chunks_of(size: int, chunk: int) -> list[int]:
    count = -(-size // chunk)
    return [(size + number) // count for number in range(count)]


def chain(ranks: int, size: int, chunk: int, is_inward: bool = False) -> Iterator[Message]:
    """A broadcast from rank 0, chunk by chunk; or inward, a reduction to it."""
    order = range(ranks)[:: -1 if is_inward else 1]
    for number, own in enumerate(chunks_of(size, chunk)):
        for hop in range(ranks - 1):
            trigger = number * ranks + hop
            fires = (trigger + 1,) * (hop < ranks - 2)
            yield Message(order[hop], order[hop + 1], own, hop and trigger, 1, fires)


def _children(ranks: int) -> dict[int, list[int]]:
    """Of a binary tree whose leaves are the odd ranks, from its root at 0 downwards."""
    children: dict[int, list[int]] = {0: []}
    waiting = [(0, 1, ranks)]
    for parent, first, end in waiting:
        if first < end:
            own = max(range(first, end), key=lambda rank: rank & -rank)
            children[parent].append(own)
            children[own] = []
            waiting += [(own, first, own), (own, own + 1, end)]
    return children


def double_tree(ranks: int, size: int, chunk: int, compute: float = 0.0) -> Iterator[Message]:
    """NCCL's all-reduce over two trees. Each takes half the data up to its root and down again,
    and the leaves of one are the inner ranks of the other."""
    children = _children(ranks)
    edges = [(parent, child) for parent, own in children.items() for child in own]
    halves = [(tree, own) for tree in (0, 1) for own in chunks_of((size + tree) // 2 or 1, chunk)]
    for number, (tree, own) in enumerate(halves):
        up, down = 2 * number * ranks + 1, (2 * number + 1) * ranks + 1
        for parent, child in reversed(edges):
            count, ends = len(children[child]), ((child + tree) % ranks, (parent + tree) % ranks)
            waits = (up + child, count) if count else (0, 1)
            yield Message(
                *ends, own, *waits, (up + parent,), False, compute * bool(count), 2 * tree
            )
        for parent, child in edges:
            ends = (parent + tree) % ranks, (child + tree) % ranks
            waits = (down + parent, 1) if parent else (up, len(children[0]))
            fires = (down + child,) * bool(children[child])
            yield Message(*ends, own, *waits, fires, False, compute * (not parent), 2 * tree + 1)
