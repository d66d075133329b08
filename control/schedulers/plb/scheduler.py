"""Plb's name and options. All that it does is in plb.c."""

from typing import Annotated

from pydantic import Field

from flowloom.control import HostBalancer, Period, Share
from flowloom.control.schedulers.entropies import EntropyOptions


class PlbOptions(EntropyOptions):
    threshold: Annotated[Share, Field(gt=0)] = 0.5  # of a round's packets marked: it is congested
    rounds: Annotated[int, Field(ge=1, le=10**6)] = 12  # such rounds in a row that move a flow
    idle_rounds: Annotated[int, Field(ge=1, le=10**6)] = 3  # with nothing in flight to reorder
    pause: Period = 60.0  # after a timeout, marks move nothing for one to two of these


class Plb(HostBalancer):
    Options = PlbOptions
    balancer = "plb.c"
    hears_marks = True
