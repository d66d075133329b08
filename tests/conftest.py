import os
import signal

os.environ.setdefault("GRPC_VERBOSITY", "NONE")

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("support")

from flowloom.p4src.build import MAIN_SOURCE, current_program  # noqa: E402
from support.dataplane import Dataplane  # noqa: E402
from support.switch import SWITCH_KINDS, SwitchProcess  # noqa: E402

# A shell ignores Ctrl-C for a background job, and the commands that we interrupt inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def dataplanes():
    """Gives the running switch of a kind, with empty tables. Each is started once."""
    running = {}

    def fresh(kind, source=MAIN_SOURCE):
        if (kind, source) not in running:
            running[kind, source] = Dataplane(SwitchProcess(kind), current_program(source))
        running[kind, source].reset()
        return running[kind, source]

    yield fresh
    for dataplane in running.values():
        dataplane.close()


@pytest.fixture(params=SWITCH_KINDS)
def switch(request, dataplanes):
    """Our program on the embedded switch, and on BMv2 too where it is on PATH."""
    return dataplanes(request.param)
