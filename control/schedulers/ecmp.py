"""ECMP: each flow is hashed onto one of the shortest paths. The routes do that unaided."""

from flowloom.base.spec import Parameters
from flowloom.control.plan import Needs
from flowloom.control.scheduler import LocalScheduler, Steers


class EcmpOptions(Parameters):
    queue_pair: bool = False  # the hash takes in RoCE's queue pair


class Ecmp(LocalScheduler):
    Options = EcmpOptions
    options: EcmpOptions
    steers = Steers.THE_REST
    idle_advice = ""

    def needs(self) -> Needs:
        return Needs(hash_queue_pair=self.options.queue_pair)
