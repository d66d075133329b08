"""What ranks do in lockstep: computation and collectives, one after the other.

A model's layers are alike, so a run of them can be merged into a few rounds. Each round has the
computation of its layers, and then each kind of their collectives as one. Groups that collide in
one round drift apart for the next, as they would from layer to layer.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from flowloom.traffic.jobs.builder import Builder, Ids
from flowloom.traffic.jobs.communicating import communicate, is_inside_servers
from flowloom.traffic.jobs.exchange import Exchange


class Background(NamedTuple):
    """A collective that nothing waits for, but the next of its group and the iteration's end."""

    exchange: Exchange


Item = float | Exchange | Background  # a float is seconds of computation


class Lockstep:
    """Some of a job's ranks, and the step that each has come to."""

    def __init__(self, builder: Builder, ranks: Ids, groups: Mapping[str, Ids], after: Ids) -> None:
        """By communicator, `groups` has rows of places in `ranks`."""
        self._builder, self._ranks, self._groups, self.at = builder, ranks, groups, np.array(after)
        self._crosses = {
            name: own.shape[1] > 1 and not is_inside_servers(builder, ranks[own]).all()
            for name, own in groups.items()
        }
        self._behind: dict[str, Ids] = {}  # by communicator, its last background collective's end

    def wait_for(self, steps: Ids) -> None:
        self.at = self._builder.join(self._ranks, self.at, steps)

    def finish(self) -> Ids:
        """Once the background collectives are done too."""
        while self._behind:
            self.wait_for(self._behind.popitem()[1])
        return self.at

    def _exchange(self, exchange: Exchange, after: Ids, repeats: int = 1) -> Ids:
        places, done = self._groups[exchange.communicator], after.copy()
        if (earlier := self._behind.get(exchange.communicator)) is not None:
            after = self._builder.join(self._ranks, after, earlier)
        done[places] = communicate(
            self._builder, self._ranks[places], exchange, after[places], repeats
        )
        return done

    def _is_in_the_network(self, item: Item) -> bool:
        return isinstance(item, Exchange) and item.size > 0 and self._crosses[item.communicator]

    def _rounds(self, items: Sequence[Item], per_round: int) -> Iterator[list[Item]]:
        """Each ends with so many collectives in the network, or with one in the background."""
        own, crossing = list[Item](), 0
        for item in items:
            own.append(item)
            crossing += self._is_in_the_network(item)
            if crossing == per_round or isinstance(item, Background):
                yield own
                own, crossing = [], 0
        yield own

    def run(self, items: Sequence[Item], label: str = "", rounds: int = 1) -> None:
        """`rounds` counts only where steps are merged. Whatever stays inside the servers is always
        added up, which changes no time."""
        builder, crossing = self._builder, sum(map(self._is_in_the_network, items))
        per_round = max(-(-crossing // rounds), 1) if builder.manner.merges else 1
        builder.has_merged |= per_round > 1
        for own in self._rounds(items, per_round):
            if seconds := sum(item for item in own if isinstance(item, float)):
                self.at = builder.compute(self._ranks, seconds, self.at, label)
            counts = Counter(item for item in own if isinstance(item, Exchange))
            for exchange in sorted(counts, key=self._is_in_the_network):
                self.at = self._exchange(exchange, self.at, counts[exchange])
            for item in itertools.islice(reversed(own), 1):
                if isinstance(item, Background):
                    self._behind[item.exchange.communicator] = self._exchange(
                        item.exchange, self.at
                    )


def _groups_of(ranks: int, size: int, stride: int) -> Ids:
    """Rows of `size` places that lie `stride` apart."""
    return np.arange(ranks).reshape(-1, size, stride).transpose(0, 2, 1).reshape(-1, size)


def parallel_groups(ranks: int, tensor: int, data: int, experts: int) -> dict[str, Ids]:
    """By communicator. Ranks count through the tensor group first, and then the data group, of
    which an expert group is a part."""
    sizes = {"tensor": (tensor, 1), "data": (data, tensor), "expert": (experts, tensor)}
    sizes["experts' data"] = (data // experts, tensor * experts)
    return {name: _groups_of(ranks, *size) for name, size in sizes.items()}
