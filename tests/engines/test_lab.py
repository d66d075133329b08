"""The lab, end to end. Fabrics are small and links slow, so a busy machine passes too."""

import contextlib
import os
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest

from flowloom.control.schedulers import SCHEDULERS
from flowloom.engines.lab.cpu import descendants
from flowloom.study.storing.run_directory import open_run
from flowloom.testing.plugin import SWITCH_KINDS
from flowloom.testing.process import send_signal
from support.cli import FLOWLOOM, flowloom, json_of, one_line

SMALL = "--topo leafspine:leaves=2,spines=2,hosts=2 --rate 1Mbps"
PAYLOAD_RATE = 1e6 * 1448 / 1514


def run(tmp_path, words, **options):
    summary = json_of(f"run --out {tmp_path}/run {words}", cwd=tmp_path, **options)
    return {result["scheduler"]: result for result in summary["results"]}, open_run(
        tmp_path / "run"
    )


def test_the_default_run_shows_localflow_ahead_of_ecmp(tmp_path):
    result = flowloom("run --duration 10s --switch embedded", cwd=tmp_path)
    assert "the embedded switch" in result.stderr
    for heading in ("Goodput", "blocking", "Fairness", "missions", "Rules", "Hosts: Reno"):
        assert heading in result.stdout
    (directory,) = (tmp_path / "runs").iterdir()
    summary = open_run(directory).summary
    ecmp, localflow = summary["results"]
    # A lab that is short of CPU hides the gain, so it gets another try on slower links.
    if localflow["goodput_bps"] <= 1.1 * ecmp["goodput_bps"] and localflow["fell_behind"]:
        rate = min(max(summary["rate_bps"] / 4, 5e5), 2e6)
        slower = f"run --duration 30s --switch embedded --rate {rate:.0f}"
        ecmp, localflow = json_of(slower, cwd=tmp_path)["results"]
    assert localflow["goodput_bps"] > 1.1 * ecmp["goodput_bps"]
    assert localflow["control"]["peak_rules"] > ecmp["control"]["peak_rules"] == 0


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_every_scheduler_finishes_its_flows_through_a_failure(tmp_path, kind):
    names = [*SCHEDULERS, "hedera+dahu", "hedera+micetrap", "localflow:variant=metaflow"]
    words = f"{SMALL} --switch {kind} --traffic stride:bytes=120KB --fail l0-s0@0.6s --duration 15s"
    results, stored = run(tmp_path, f"{words} -s {' -s '.join(names)}")
    assert list(results) == names
    assert all(result["control"]["failed_updates"] == 0 for result in results.values())
    assert stored.flows.num_rows == 4 * len(names)
    for flow in stored.flows.to_pylist():
        assert flow["delivered_bytes"] == 120_000, flow
        assert flow["fct_s"] > 8 * 120_000 / PAYLOAD_RATE
        assert flow["slowdown"] > 0.95


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_udp_keeps_its_rate_beside_poisson_mice(tmp_path, kind):
    udp = "between:src=h0,dst=h2,protocol=udp,rate=40%,bytes=73600"
    mice = "poisson:src=h1,dst=h3,load=0.1,sizes=exponential,mean=3KB"
    words = f"{SMALL} --switch {kind} --traffic {udp} --traffic {mice} -s localflow --duration 4s"
    results, stored = run(tmp_path, words)
    # 50 datagrams, a frame of 1,514 bytes each, at 400 kbit/s.
    assert stored.flows["fct_s"][0].as_py() == pytest.approx(50 * 1514 * 8 / 4e5, rel=0.15)
    assert results["localflow"]["flows_finished"] > results["localflow"]["flows"] / 2


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_links_have_their_rate_and_an_unfinished_flow_has_no_time(tmp_path, kind):
    (tmp_path / "flows.csv").write_text(
        "src,dst,bytes,start\nh0,h2,1GB,0\nh1,h0,1,0.5\nh1,h3,5,99\n"
    )
    environment = {
        **os.environ,
        "http_proxy": "http://127.0.0.1:9",
        "grpc_proxy": "http://127.0.0.1:9",
    }
    words = (
        f"{SMALL} --switch {kind} --traffic flows.csv -s ecmp --duration 4s --warmup 1s --rtt 40ms"
    )
    results, stored = run(tmp_path, words, env=environment)
    assert results["ecmp"]["goodput_bps"] == pytest.approx(PAYLOAD_RATE, rel=0.15)
    assert (results["ecmp"]["flows"], results["ecmp"]["flows_finished"]) == (3, 1)
    large, tiny, late = stored.flows.to_pylist()
    assert (large["fct_s"], large["slowdown"], late["delivered_bytes"]) == (None, None, 0)
    assert tiny["fct_s"] >= 1.5 * 0.04
    assert max(stored.links["utilisation"].to_pylist()) == pytest.approx(1, abs=0.1)
    assert (tmp_path / "run" / "traffic-1.csv").read_text() == (tmp_path / "flows.csv").read_text()


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_a_switch_goes_down_and_comes_back_and_a_link_slows(tmp_path, kind):
    failures = "--fail s0@0.3s --fail s0@1s:up --fail s1@1.3s --fail s0-l1@1.5s:50% --fail h1-l0@1s"
    words = f"{SMALL} --switch {kind} --traffic between:src=h0..h1,dst=h2..h3 {failures}"
    results, stored = run(tmp_path, f"{words} -s ecmp --duration 7s --warmup 3.5s")
    loads = {(link["src"], link["dst"]): link["utilisation"] for link in stored.links.to_pylist()}
    assert loads["l0", "s1"] == 0
    assert loads["s0", "l1"] == pytest.approx(0.5, abs=0.08)
    assert results["ecmp"]["endless_unreachable"] == 1


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_flows_outlast_ten_flaps_and_a_partition_is_reported(tmp_path, kind):
    flaps = [f"--fail l0-s0@{400 * n + 200}ms --fail l0-s0@{400 * n + 400}ms:up" for n in range(10)]
    words = f"--topo leafspine:leaves=3,hosts=1 --rate 1Mbps --switch {kind} {' '.join(flaps)}"
    words += " --fail l2@1s --traffic between:src=h0,dst=h1 --traffic between:src=h2,dst=h0"
    results, _ = run(tmp_path, f"{words} --fail s1@5s -s localflow --duration 10s --warmup 7s")
    assert results["localflow"]["goodput_bps"] == pytest.approx(PAYLOAD_RATE, rel=0.2)
    assert results["localflow"]["endless_unreachable"] == 1
    assert results["localflow"]["control"]["failed_updates"] == 0


@pytest.mark.parametrize("kind", SWITCH_KINDS)
def test_drains_lose_nothing_over_lags_with_small_tables_and_a_scheme_on_one_leaf(tmp_path, kind):
    """Eight streams of 60 datagrams, which one link can carry, outlast the drains."""
    words = f"--topo leafspine:leaves=2,spines=2,hosts=4,lag=2 --rate 1Mbps --switch {kind}"
    words += f" --traffic stride:step=4,protocol=udp,rate=15%,bytes={60 * 1472} --tables flows=3"
    events = ("s1@0.5s:drain", "s1@1.5s:up", "l0-s0#1@1.5s:drain", "l1-s1@3s:drain")
    words += "".join(f" --fail {event}" for event in events)
    results, stored = run(tmp_path, f"{words} -s localflow:on=l0 --duration 8s --warmup 4.2s")
    assert stored.flows["delivered_bytes"].to_pylist() == [60 * 1472] * 8
    carried = [(one["src"], one["dst"]) for one in stored.links.to_pylist() if one["bytes"]]
    assert [end for ends in carried for end in ends if end == "s1"] == []
    assert carried.count(("l0", "s0")) == 1
    cost = results["localflow:on=l0"]["control"]
    assert cost["busiest_switch"]["peak_entries"]["flows"] == 3
    assert min(cost["busiest_switch"][f"{what}_per_s"] for what in ("updates", "counter_reads")) > 0
    assert cost["failed_updates"] == 0


@pytest.mark.parametrize("mark", ["backlog", "sent"])
@pytest.mark.parametrize(("size", "rules"), [("90KB", 0), ("200KB", 2)])
def test_hosts_mark_a_flow_once_it_passes_100_kb(tmp_path, mark, size, rules):
    name = f"hedera+micetrap:mark={mark},trigger=100%,interval=60s"
    words = f"{SMALL} --switch embedded --traffic between:src=h0,dst=h2,bytes={size} -s {name}"
    assert run(tmp_path, words)[0][name]["control"]["peak_rules"] == rules


@pytest.mark.parametrize("flags", ["--tcp paper", "--tcp cubic --rtt 0", "--rate unshaped"])
def test_a_stored_scenario_runs_again_as_it_was_resolved(tmp_path, flags):
    words = (
        f"--topo leafspine:leaves=2,hosts=1 --switch embedded --traffic stride:bytes=20KB {flags}"
    )
    _, first = run(tmp_path, f"{words} -s ecmp")
    json_of("run run/scenario.toml --out again", cwd=tmp_path)
    again = open_run(tmp_path / "again")
    assert again.scenario == first.scenario
    assert again.flows["src_port"] == first.flows["src_port"]
    assert again.summary["results"][0]["flows_finished"] == 2


def dumbbell(tmp_path, middle, delay="0"):
    """Two hosts on one switch, and one on the other."""
    (tmp_path / "fabric.toml").write_text(
        f'rate = "1Mbps"\ndelay = "{delay}"\nhosts = ["x", "y", "z"]\nswitches = ["s", "t"]\n'
        f'links = [["x", "s"], ["y", "s"], ["z", "t"], {{a = "s", b = "t", {middle}}}]\n'
    )
    return "--topo fabric.toml --switch embedded -s ecmp --traffic flows.csv"


def test_each_link_has_the_delay_that_its_file_gives(tmp_path):
    (tmp_path / "flows.csv").write_text("src,dst,bytes\nx,z,1\nx,y,1\n")
    words = dumbbell(tmp_path, 'delay = "200ms"', delay="10ms")
    _, stored = run(tmp_path, f"{words} --rate 1Mbps")
    far, near = stored.flows["fct_s"].to_pylist()
    # A handshake and the byte: three crossings, of 220 ms and of 20 ms.
    assert 0.66 <= far < 2 * 0.66
    assert 0.06 <= near < 0.66
    assert stored.summary["rtt_s"] == pytest.approx(0.44)


def test_delays_too_short_for_the_lab_are_named_and_the_usual_round_trip_applies(tmp_path):
    (tmp_path / "flows.csv").write_text("src,dst,bytes\nx,z,1\n")
    words = dumbbell(tmp_path, 'delay = "1us"', delay="1us")
    _, stored = run(tmp_path, f"{words} --rate 1Mbps", says="under 100 µs are not used in the lab")
    assert stored.flows["fct_s"][0].as_py() >= 1.5 * 10 * 1514 * 8 / 1e6


@pytest.mark.parametrize(("flag", "is_lossy"), [("", False), ("--queue 5", True)])
def test_a_port_has_the_queue_that_its_file_gives(tmp_path, flag, is_lossy):
    # Two streams of 60 datagrams meet on one link, so 60 must wait: three times the usual queue.
    rows = "".join(f"{host},z,{60 * 1472},udp\n" for host in "xy")
    (tmp_path / "flows.csv").write_text(f"src,dst,bytes,protocol\n{rows}")
    words = f"{dumbbell(tmp_path, 'queue = 99')} --rate 1Mbps --duration 4s {flag}"
    _, stored = run(tmp_path, words)
    assert (sum(stored.links["drops"].to_pylist()) > 0) == is_lossy
    assert (sum(stored.flows["delivered_bytes"].to_pylist()) < 120 * 1472) == is_lossy


@pytest.mark.parametrize("kind", SWITCH_KINDS)
@pytest.mark.parametrize("mtu", [576, 9000])
def test_links_follow_the_mtu(tmp_path, kind, mtu):
    rows = f"h0,h2,{20 * (mtu - 28)},udp\nh1,h3,{20 * (mtu - 52)},tcp\n"
    (tmp_path / "flows.csv").write_text(f"src,dst,bytes,protocol\n{rows}")
    words = f"{SMALL.replace('1Mbps', '5Mbps')} --switch {kind} --traffic flows.csv -s ecmp"
    results, stored = run(tmp_path, f"{words} --mtu {mtu} --queue 100")
    sent = {link["src"]: link for link in stored.links.to_pylist()}
    assert results["ecmp"]["flows_finished"] == 2
    assert (sent["h0"]["packets"], sent["h0"]["bytes"]) == (20, 20 * (mtu + 14))
    # With the handshake and the close, and a probe or two if an ACK is slow.
    assert 20 < sent["h1"]["packets"] < 30


def start_lab(directory, kind="embedded", duration="60s"):
    """The run, once it is up, and all its processes with their command lines."""
    words = f"run {SMALL} -s ecmp --switch {kind} --duration {duration}"
    process = subprocess.Popen(
        [FLOWLOOM, *words.split()],
        cwd=directory,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    assert any("hosts and" in line for line in process.stderr)
    processes = {pid: command_of(pid) for pid in descendants(process.pid)}
    # Or a search for survivors would have nothing to find.
    assert sum(b"--grpc-server-addr" in command for command in processes.values()) >= 1
    return process, processes


def command_of(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_bytes()
    return b""


def survivors(processes):
    """A process id may have been given to another by now."""

    def living():
        return [command for pid, command in processes.items() if command == command_of(pid) != b""]

    deadline = time.monotonic() + 15
    while living() and time.monotonic() < deadline:
        time.sleep(0.1)
    return living()


@pytest.mark.parametrize("kind", SWITCH_KINDS)
@pytest.mark.parametrize("ending", ["ctrl-c", "kill -9", "switch dies"])
def test_nothing_is_left_however_a_run_ends(tmp_path, kind, ending):
    interfaces = socket.if_nameindex()
    lab, processes = start_lab(tmp_path, kind)
    switch, *_ = (pid for pid, command in processes.items() if b"--grpc-server-addr" in command)
    if ending == "ctrl-c":
        os.killpg(lab.pid, signal.SIGINT)
    elif ending == "kill -9":
        lab.kill()
    else:
        send_signal("KILL", switch)
    said = lab.communicate(timeout=30)[1]
    assert survivors(processes) == []
    assert socket.if_nameindex() == interfaces
    if ending != "kill -9":
        (line,) = said.splitlines()
        assert ("interrupted" if ending == "ctrl-c" else "died on signal 9") in line
        assert list(tmp_path.iterdir()) == []


def test_two_labs_run_side_by_side(tmp_path):
    labs = [start_lab(tmp_path, duration=duration) for duration in ("12s", "4s")]
    for lab, processes in reversed(labs):
        lab.communicate(timeout=100)
        assert (lab.returncode, survivors(processes)) == (0, [])
    runs = [open_run(directory) for directory in (tmp_path / "runs").iterdir()]
    assert [run.summary["results"][0]["goodput_bps"] > 0 for run in runs] == [True, True]


def test_a_loop_that_overruns_and_a_machine_that_falls_behind_are_shown(tmp_path):
    words = "run --switch embedded --traffic stride --rate 100Gbps --duration 2s"
    shown = flowloom(f"{words} -s dahu:interval=1us", cwd=tmp_path).stdout
    assert "steps overran the interval" in shown
    assert "the machine fell behind" in shown


def test_a_switch_that_dies_at_start_has_its_last_words_shown(tmp_path):
    fake = tmp_path / "simple_switch_grpc"
    fake.write_text("#!/bin/sh\necho starting\necho 'libpi.so.0: cannot open' >&2\nexit 127\n")
    fake.chmod(0o755)
    environment = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    line = one_line(flowloom(f"run {SMALL}", cwd=tmp_path, env=environment), status=1)
    assert "died with status 127 (libpi.so.0: cannot open)" in line
