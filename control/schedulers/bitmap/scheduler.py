"""Bitmap's name and options. All that it does is in bitmap.c."""

from flowloom.control import HostBalancer
from flowloom.control.schedulers.entropies import EntropyOptions


class Bitmap(HostBalancer):
    Options = EntropyOptions
    balancer = "bitmap.c"
    hears_marks = True
