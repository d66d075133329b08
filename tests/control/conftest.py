import shutil

import pytest

from flowloom.p4src import tofino
from flowloom.p4src.build import current_program
from flowloom.p4src.device_config import pack


@pytest.fixture(scope="session")
def stratum_build(tmp_path_factory):
    path = tmp_path_factory.mktemp("build") / "flowloom.bin"
    twin = current_program(tofino.SOURCE.with_name("tofino_twin.p4"))
    path.write_bytes(pack("flowloom", b"{}", "pipe", b"{}", twin.json_path.read_bytes()))
    shutil.copy(tofino.P4INFO, path.with_suffix(".p4info.txtpb"))
    return path
