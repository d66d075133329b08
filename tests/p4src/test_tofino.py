import shutil

import pytest
from finsy import P4TableEntry
from finsy.p4schema import P4Schema

from flowloom.base.errors import BadInputError, FlowloomError
from flowloom.control.entries.limits import limits_of
from flowloom.control.p4runtime.schema import Schema
from flowloom.control.schedulers import SCHEDULERS
from flowloom.engines.packet.switch import PipelineSwitch
from flowloom.p4src import tofino
from flowloom.p4src.build import CompiledProgram, current_program
from flowloom.testing.fabric import TableFabric
from flowloom.topo.generators import load_fabric

TWIN = current_program(tofino.SOURCE.with_name("tofino_twin.p4"))


@pytest.mark.skipif(not shutil.which(tofino.COMPILER), reason=f"{tofino.COMPILER} is not on PATH")
@pytest.mark.parametrize("chip", tofino.CHIPS, ids=lambda chip: chip.target)
def test_it_fits(chip):
    build = tofino.build_for(chip)
    assert 0 < build.stages <= chip.stages
    if chip.generation == 1:
        assert build.p4info == tofino.P4INFO.read_text(), "run `make tofino`"


def test_it_has_the_full_sizes_and_its_twin_has_the_same():
    limits, twins = limits_of(tofino.P4INFO), limits_of(TWIN.p4info_path)
    assert (limits.table_sizes["flows"], limits.table_sizes["routes"]) == (16_384, 4096)
    assert [limits.table_sizes[t] * limits.row_length for t in limits.row_tables] == [64 * 1024] * 2
    assert (limits.ports, limits.row_length) == (twins.ports, twins.row_length) == (32, 4)
    with pytest.raises(BadInputError, match="has a port 34 and this build of the program has 32"):
        limits.check(load_fabric("leafspine:hosts=32"))


@pytest.mark.parametrize(
    "scheduler",
    [*SCHEDULERS, "hedera+micetrap", "hedera:placement=annealing", "localflow:variant=metaflow"],
)
def test_every_write_of_every_scheduler_suits_the_tofino_builds_p4info(monkeypatch, scheduler):
    """finsy, which we did not write, decodes each and encodes it again with its own checks."""
    updates, write = set(), PipelineSwitch.write
    monkeypatch.setattr(PipelineSwitch, "write", lambda s, b: (updates.update(b), write(s, b)))
    net = TableFabric("fattree", scheduler, program=TWIN)
    senders = [net.sender(str(n), str(n + 8), udp=n == 1, dscp=8 * (n < 2)) for n in range(4)]
    for share in (1, 0, 0.5):
        net.set_link("a0", "c0", share)
        net.run(senders, seconds=2)
    schema, theirs = Schema(CompiledProgram(tofino.P4INFO, tofino.P4INFO)), P4Schema(tofino.P4INFO)
    assert {update.table for update in updates} >= {"settings", "routes", "second_rows"}
    for update in updates:
        entity = schema.encode(update).entity
        decoded = P4TableEntry.decode(entity, theirs)
        again = decoded.encode(theirs).table_entry
        assert schema.decode_match(update.table, again) == update.key[0]
        if update.action:
            assert schema.decode_action(again) == update.action
            assert (
                theirs.tables[update.table].actions[update.action[0]].scope.name != "DEFAULT_ONLY"
            )
    assert set(schema.digests) == {"flow_digest_t", "destination_digest_t"}
    counted = {counter.direct_table_id for counter in schema.config.p4info.direct_counters}
    assert counted >= {schema.tables[t].preamble.id for t in ("flows", "metaflows", "egress_ports")}


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        (
            "echo 'tofino.p4:9:10: fatal error: core.p4: No such file or directory' >&2; exit 1",
            "p4c-barefoot cannot find core.p4; set P4C_16_INCLUDE_PATH",
        ),
        (
            "echo 'tofino.p4(50):syntax error, unexpected IDENTIFIER' >&2; exit 1",
            "does not compile for Tofino 1: tofino.p4.50.:syntax error",
        ),
        (
            "echo 'error: PHV allocation was not successful' >&2; exit 1",
            "does not fit Tofino 1: error: PHV",
        ),
        ("kill -KILL $$", "ran out of memory, or was killed"),
        ("echo 'libgc.so.1: cannot open shared object file' >&2; exit 127", "status 127: libgc"),
    ],
)
def test_a_failed_build_names_its_real_cause(tmp_path, monkeypatch, ending, words):
    (tmp_path / tofino.COMPILER).write_text(f"#!/bin/sh\n{ending}\n")
    (tmp_path / tofino.COMPILER).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(FlowloomError, match=words):
        tofino.build_for(tofino.CHIPS[0])
