"""One collective, apart from who takes part in it."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from flowloom.traffic.jobs import algorithms
from flowloom.traffic.jobs.algorithms import CHUNK_BYTES, Message

Operation = Literal[
    "allreduce",
    "allgather",
    "reducescatter",
    "alltoall",
    "broadcast",
    "reduce",
    "gather",
    "scatter",
    "tornado",
]
_LAPS = {"allreduce": 2, "allgather": 1, "reducescatter": 1}


class Exchange(NamedTuple):
    operation: Operation
    size: int  # bytes in the whole array, as nccl-tests counts them; in an all-to-all, a rank's
    communicator: str = ""  # its group's name. Those of one name share connections
    algorithm: str = "ring"  # of an all-reduce; or butterfly, halving or tree
    window: int | None = None  # of an all-to-all; by default, all at once
    chunk: int = CHUNK_BYTES
    step_compute: float = 0.0

    @property
    def label(self) -> str:
        return f"{self.communicator} {self.operation}".strip()

    @property
    def laps(self) -> int:
        """Round a ring; 0 if it is no ring."""
        return _LAPS.get(self.operation, 0) * (self.algorithm == "ring")

    def bus_bytes(self, ranks: int) -> float:
        """Its bus bandwidth is these over its time. They are what each rank must send."""
        if self.operation in ("broadcast", "reduce", "tornado"):
            return self.size
        return _LAPS.get(self.operation, 1) * self.size * (ranks - 1) / ranks

    def message_count(self, ranks: int) -> int:
        chunks = -(-self.size // self.chunk)
        if self.laps or self.operation == "alltoall":
            return (self.laps or 1) * ranks * (ranks - 1)
        if self.operation != "allreduce":
            return chunks * (ranks - 1) if self.operation in ("broadcast", "reduce") else ranks
        if self.algorithm == "tree":
            return 2 * (chunks + 1) * (ranks - 1)
        return ranks * (ranks.bit_length() - 1) * (1 + (self.algorithm == "halving"))

    def messages(self, ranks: int) -> Iterator[Message]:
        if self.laps:
            return algorithms.ring(ranks, self.size, self.laps, self.step_compute)
        if self.operation == "alltoall":
            return algorithms.all_to_all(ranks, -(-self.size // ranks), self.window or ranks)
        if self.operation == "tornado":
            return (Message(rank, (rank + ranks // 2) % ranks, self.size) for rank in range(ranks))
        if self.operation in ("gather", "scatter"):
            ends = (
                (rank, 0) if self.operation == "gather" else (0, rank) for rank in range(1, ranks)
            )
            return (Message(src, dst, -(-self.size // ranks)) for src, dst in ends)
        if self.operation != "allreduce":
            return algorithms.chain(ranks, self.size, self.chunk, self.operation == "reduce")
        if self.algorithm == "tree":
            return algorithms.double_tree(ranks, self.size, self.chunk, self.step_compute)
        return algorithms.exchanges(ranks, self.size, self.algorithm, self.step_compute)
