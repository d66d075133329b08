"""The option that host balancers share."""

from typing import Annotated

from pydantic import Field, field_validator

from flowloom.base.spec import Parameters


class EntropyOptions(Parameters):
    entropies: Annotated[int, Field(ge=1, le=2**15)] = 256  # that a flow chooses among

    @field_validator("entropies")
    @classmethod
    def _power_of_two(cls, count: int) -> int:
        if count & count - 1:
            raise ValueError(f"it must be a power of two, like {1 << count.bit_length()}")
        return count
