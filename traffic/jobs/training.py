"""One training job, from a transformer's size and the way in which it is parallelised.

Ranks count through the tensor group first, then the data group, and then the pipeline, as
Megatron's do. An expert group is part of a data group. The pipeline's schedule is 1F1B.
"""

from collections.abc import Iterator
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from flowloom.base.errors import BadInputError
from flowloom.topo.fabric import Fabric
from flowloom.traffic.jobs.builder import Builder, Ids
from flowloom.traffic.jobs.exchange import Exchange
from flowloom.traffic.jobs.sequences import Background, Item, Lockstep, parallel_groups
from flowloom.traffic.jobs.source import JobSource

_Count = Annotated[int, Field(ge=1, le=2**20)]
_VALUE_BYTES, _GRADIENT_BYTES = 2, 4
_HIDDEN_PER_LAYER = 128  # as in GPT-3's larger models
_ATTENTION, _EXPERT = 4, 8  # a layer's parameters, in squares of the hidden size
_MICROBATCHES_PER_STAGE = 4


def _parameter_count(value: object) -> float:
    text = str(value).strip().upper()
    unit = {"M": 1e6, "B": 1e9, "T": 1e12}.get(text[-1:])
    try:
        return float(text[:-1]) * unit if unit else float(text)
    except ValueError:
        raise ValueError("write a count of parameters like 350M, 7B or 1T") from None


class _Shape(NamedTuple):
    tensor: int
    data: int
    layers: int  # of all stages together
    hidden: int
    microbatches: int


class Training(JobSource):
    params: Annotated[float, BeforeValidator(_parameter_count), Field(ge=1e5, le=1e15)] = 7e9
    layers: _Count | None = None  # by default these two follow from `params`
    hidden: _Count | None = None
    sequence: _Count = 4096  # tokens
    microbatch: _Count = 1  # sequences
    microbatches: _Count | None = None  # in an iteration; by default four for each stage
    tp: _Count | None = None  # by default, a server's GPUs
    dp: _Count | None = None  # by default, as many as fit
    pp: _Count = 1
    ep: _Count = 1
    experts: _Count | None = None  # in a layer; by default `ep`
    top: _Count | None = None  # experts that a token visits; by default two
    sequence_parallel: bool = False
    buckets: _Count = 1  # of gradients. All but the last are reduced while the backward pass runs
    tflops: Annotated[float, Field(gt=0)] = 400.0  # that a GPU sustains
    order: Literal["tp-dp-pp", "tp-pp-dp"] = "tp-dp-pp"

    @model_validator(mode="after")
    def _fits_together(self) -> "Training":
        if self._experts % self.ep or self._top > self._experts:
            raise ValueError("experts must be a multiple of ep, and at least top; change experts")
        if self.layers is not None and self.layers < self.pp:
            raise ValueError("each stage needs a layer; lower pp")
        return self

    @property
    def _experts(self) -> int:
        return self.experts or self.ep

    @property
    def _top(self) -> int:
        return self.top or min(self._experts, 2)

    def _tensor(self, fabric: Fabric) -> int:
        return self.tp or min((len(server.gpus) for server in fabric.servers), default=1)

    def rank_count(self, free: int, fabric: Fabric) -> int:
        replica = self._tensor(fabric) * self.pp
        data = self.dp or max(free // replica // self.ep, 1) * self.ep
        if data % self.ep:
            raise BadInputError(f"training: dp={data} is no multiple of ep={self.ep}; change one")
        if replica * data < 2:
            raise BadInputError("training: one GPU sends nothing; raise tp, dp or pp")
        return replica * data

    def _shape(self, builder: Builder) -> _Shape:
        squares, tensor = (
            self.params / (_ATTENTION + _EXPERT * self._experts),
            self._tensor(builder.fabric),
        )
        layers = self.layers
        if layers is None:
            exact = (
                squares / self.hidden**2
                if self.hidden
                else (squares / _HIDDEN_PER_LAYER**2) ** (1 / 3)
            )
            layers = max(round(exact / self.pp), 1) * self.pp
        hidden = self.hidden or round((squares / layers) ** 0.5)
        microbatches = self.microbatches or _MICROBATCHES_PER_STAGE * self.pp
        return _Shape(tensor, len(builder.ranks) // tensor // self.pp, layers, hidden, microbatches)

    def _activation_bytes(self, shape: _Shape) -> int:
        return _VALUE_BYTES * self.microbatch * self.sequence * shape.hidden

    def _layer(self, shape: _Shape, is_backward: bool) -> list[Item]:
        """A token takes two operations for each parameter that it meets, and four back."""
        size, whole = self._activation_bytes(shape), _ATTENTION + _EXPERT * self._experts
        per_square = self.params / shape.layers / whole * self.microbatch * self.sequence
        seconds = (2 + 2 * is_backward) * per_square / shape.tensor / (self.tflops * 1e12)
        tensor: list[Item] = [Exchange("allreduce", size, "tensor")]
        if self.sequence_parallel:
            tensor = [
                Exchange("reducescatter", size, "tensor"),
                Exchange("allgather", size, "tensor"),
            ]
        dispatch = Exchange("alltoall", self._top * size // shape.tensor, "expert")
        attention: list[Item] = [_ATTENTION * seconds, *tensor]
        experts: list[Item] = [dispatch, _EXPERT * self._top * seconds, dispatch, *tensor]
        return experts + attention if is_backward else attention + experts

    def _held(self, shape: _Shape, layers: int) -> dict[str, float]:
        """A GPU's parameters, by the group that has copies of them."""
        own = self.params * layers / shape.layers / shape.tensor
        if self.ep == 1:
            return {"data": own}
        dense = own * _ATTENTION / (_ATTENTION + _EXPERT * self._experts)
        return {"data": dense, "experts' data": (own - dense) / self.ep}

    def _last_backward(self, shape: _Shape, layers: int) -> Iterator[Item]:
        buckets = min(self.buckets, layers)
        for bucket in range(buckets):
            own = (layers + bucket) // buckets
            yield from self._layer(shape, True) * own
            for group, count in self._held(shape, own).items():
                yield Background(Exchange("reducescatter", round(_GRADIENT_BYTES * count), group))

    def _schedule(self, stage: int, microbatches: int) -> list[tuple[bool, int]]:
        """Whether each pass is backward, and its micro-batch."""
        ahead = min(self.pp - 1 - stage, microbatches)
        passes = [(False, n, n - 0.5) for n in range(microbatches)]
        passes += [(True, n, n + ahead) for n in range(microbatches)]
        return [one[:2] for one in sorted(passes, key=lambda one: one[2])]

    def iterate(self, builder: Builder, after: Ids) -> Ids:
        shape, done = self._shape(builder), np.array(after)
        tensor, data, stages = shape.tensor, shape.data, self.pp
        ranks = builder.ranks.reshape(stages, -1)
        if self.order == "tp-pp-dp":
            ranks = (
                builder.ranks.reshape(data, stages, tensor).transpose(1, 0, 2).reshape(stages, -1)
            )
        groups = parallel_groups(tensor * data, tensor, data, self.ep)
        between = builder.scaled(
            self._activation_bytes(shape) // (tensor if self.sequence_parallel else 1)
        )
        # By direction, the stage that waits for it, and micro-batch.
        arrivals = {
            (is_backward, stage): builder.steps(
                np.tile(ranks[stage], (shape.microbatches, 1)), "pipeline"
            )
            for is_backward in (False, True)
            for stage in (range(stages - 1) if is_backward else range(1, stages))
        }
        for stage, own in enumerate(ranks):
            steps, layers = (
                Lockstep(builder, own, groups, after[own]),
                (shape.layers + stage) // stages,
            )
            for is_backward, number in self._schedule(stage, shape.microbatches):
                if (is_backward, stage) in arrivals:
                    steps.wait_for(arrivals[is_backward, stage][number])
                is_last = is_backward and number == shape.microbatches - 1
                items = (
                    self._last_backward(shape, layers)
                    if is_last
                    else self._layer(shape, is_backward) * layers
                )
                steps.run(list(items), "backward pass" if is_backward else "forward pass")
                if (onward := (is_backward, stage + (-1 if is_backward else 1))) in arrivals:
                    builder.send(
                        own,
                        ranks[onward[1]],
                        between,
                        steps.at,
                        [arrivals[onward][number]],
                        "pipeline",
                    )
            steps.finish()
            for group, count in self._held(shape, layers).items():
                steps.run([Background(Exchange("allgather", round(_VALUE_BYTES * count), group))])
            done[own] = steps.finish()
        return done
