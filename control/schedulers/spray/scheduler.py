"""Spray's name and options. All that it does is in spray.c."""

from flowloom.control import HostBalancer
from flowloom.control.schedulers.entropies import EntropyOptions


class Spray(HostBalancer):
    Options = EntropyOptions
    balancer = "spray.c"
