"""`python -m flowloom.switch`: the same as `flowloom switch`."""

import sys

from flowloom.base.errors import reported
from flowloom.switch.server import run_switches

with reported():
    run_switches(sys.argv[1:])
