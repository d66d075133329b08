"""P4Info's messages are imported apart from finsy."""

import subprocess
import sys

PROGRAM = """
import sys
import flowloom.study.runner
from flowloom.control.entries.p4info import p4i
assert not {"finsy", "grpc"} & sys.modules.keys()
import finsy
assert finsy.proto.p4i is p4i
finsy.proto.p4r.ForwardingPipelineConfig(p4info=p4i.P4Info())
"""


def test_a_run_does_without_grpc_and_finsy_still_has_the_same_messages():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True)
