"""`flowloom control` with the Tofino build's P4Info, against servers as strict as Stratum. The twin
forwards the packets."""

import asyncio

import pytest
from finsy.proto import p4r

from flowloom.control.dataplane import Learn, group_counter_index
from flowloom.control.p4runtime.client import SwitchError
from flowloom.control.p4runtime.controller import Controller
from flowloom.control.p4runtime.switch import ManagedSwitch
from flowloom.control.scheduler import Context
from flowloom.control.schedulers import parse_choice
from flowloom.control.stepping.control_plane import ControlPlane
from flowloom.p4src.build import find_program
from flowloom.testing.dataplane import Dataplane
from flowloom.testing.packets import flow_key, tcp
from flowloom.testing.process import SwitchProcess
from flowloom.topo.generators import load_fabric
from support.cli import flowloom
from support.pair import Pair
from support.processes import eventually
from support.tools import STRATUM


@pytest.fixture
def stratum(stratum_build):
    switch = Dataplane(SwitchProcess(STRATUM), find_program(stratum_build))
    switch.reset()
    yield switch
    switch.close()


def test_every_scheduler_takes_over_from_the_last_and_nothing_is_refused(stratum_build, tmp_path):
    with Pair(STRATUM, tmp_path) as pair:
        for rank, name in enumerate(["localflow", "mincost", "hedera+micetrap", "dahu"], 1):
            controller = pair.control(
                f"--p4 {stratum_build} -s {name} --election-id {rank} --duration 600s"
            )
            said = controller.until("have answered")
            assert said.count("programmed" if rank == 1 else "taken over") == 2
            if name in ("localflow", "mincost"):
                eventually(lambda port=1000 * rank: pair.learns("s1", port))
            assert pair.forwards("s1", range(16))
            # A step reads counters. The refusal of one shows that all before it were served.
            (tmp_path / "refusal").write_text(f"the chip is busy for {name}")
            said += controller.until("trying again")
            assert f"INTERNAL the chip is busy for {name}" in said.splitlines()[-1]
            assert "refused" not in said
            controller.process.kill()
            (tmp_path / "refusal").unlink()


def test_a_controller_that_cannot_start_ends_with_the_switchs_own_words(tmp_path):
    with Pair(STRATUM, tmp_path):
        result = flowloom("control --topo switches.toml --wait 3s", cwd=tmp_path)
    assert result.returncode == 1
    assert "the device config is not a BfPipelineConfig" in result.stderr


def test_counters_are_read_in_the_ways_that_it_serves(stratum):
    stratum.route(shortest=[3])
    stratum.add("flows", flow_key(), "watch_flow", 0)
    stratum.exchange([tcp(size=46)] * 3)
    assert stratum.rule_counts("flows") == {flow_key(): (3, 3 * 100)}
    # One at a time, these would take over five seconds.
    cells = [group_counter_index(group, port) for group in range(64) for port in (1, 2, 3, 4)]
    stratum.client.patience = 3
    expected = {**dict.fromkeys(cells, (0, 0)), group_counter_index(0, 3): (3, 3 * 100)}
    assert stratum.cell_counts("group_counter", cells) == expected
    keyless = p4r.Entity()
    keyless.direct_counter_entry.table_entry.table_id = stratum.schema.tables["flows"].preamble.id
    with pytest.raises(SwitchError, match="NOT_FOUND no entry has a key of zeros"):
        stratum.wait(stratum.client.read([keyless]))


def test_it_repeats_a_report_with_each_packet(stratum):
    stratum.route(shortest=[3])
    stratum.configure(learn=Learn.FLOWS)
    for _ in range(2):
        stratum.send(tcp())
        (report,) = stratum.reports()
        assert (report.flows, report.is_acknowledged) == ([flow_key()], True)


def test_a_backlog_of_repeats_is_shed_and_a_new_flow_is_still_learned(stratum, monkeypatch):
    fabric = load_fabric("leafspine:leaves=2,spines=2,hosts=2")
    plane = ControlPlane(parse_choice("mincost"), fabric, Context(), stratum.schema.limits)
    meter = plane.learner("l0").meters["l0"]
    meter.learn(0, [flow_key(1)], [])

    def digest(port):
        sample = {
            "struct": {"members": [{"bitstring": n.to_bytes(4, "big")} for n in flow_key(port)]}
        }
        listed = {"digest_id": stratum.schema.digests["flow_digest_t"], "list_id": 2**64 - 1}
        return p4r.StreamMessageResponse(digest={**listed, "data": [sample] * 1024})

    decoded, next_report = [], ManagedSwitch.next_report

    async def counting(switch):
        decoded.append(await next_report(switch))
        return decoded[-1]

    async def flood():
        listening = asyncio.create_task(Controller(plane, {"l0": stratum.managed})._listen("l0"))
        for messages in ([digest(1)] * 200, [digest(2)]):
            for message in messages:
                stratum.client._inbox.put_nowait(message)
            while stratum.client.has_news:
                await asyncio.sleep(0.01)
        listening.cancel()

    monkeypatch.setattr(ManagedSwitch, "next_report", counting)
    stratum.wait(flood())
    assert set(meter.flows) == {flow_key(1), flow_key(2)}
    assert len(decoded) == 4096 // 1024 + 1
