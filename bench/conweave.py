"""The packet engine beside conweave-ns3, on the same topology file and the same flow file.

CONWEAVE names the folder of a built conweave-ns3. Its runs are long, so if CONWEAVE_RUNS names a
folder, their results are kept there and used again.
"""

import os
import random
import statistics
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from bench.harness import Timed, header, row, timed, timed_flowloom
from flowloom.base.notes import collected_notes
from flowloom.base.units import format_size
from flowloom.control.schedulers.conga import scheduler as conga
from flowloom.study.checking.scenario import load_scenario
from flowloom.study.runner import run_scenario
from flowloom.study.storing.run_directory import open_run
from flowloom.study.tools.fct_file import fct_lines
from flowloom.traffic.sizes import PUBLISHED

_TOPOLOGY = "config/leaf_spine_128_100G_OS2.txt"
_HOSTS, _OFFERED = 128, 25e9  # payload bits a second from each: half of its share of the uplinks
_START, _SECONDS, _TIMED_SECONDS = 2.0, 0.005, 0.01
_SEEDS = 3
_SPECS = {"letflow": "letflow:gap=100us", "conga": "conga:gap=100us,window=250us"}
_CASES = [
    *(("storage", scheme, "gbn") for scheme in ("ecmp", "letflow", "conga", "conweave", "drill")),
    *(("storage", scheme, "irn") for scheme in ("ecmp", "conweave", "drill")),
    *(("storage", "ecmp", hosts) for hosts in ("hpcc", "timely")),
    *(("long", "ecmp", "gbn"), ("long", "conweave", "gbn"), ("long", "conweave", "irn")),
]
_LEAN_MTU = 1252  # at which our 58 bytes of headers are the same share as the peer's 48
_STANDARD = (
    "--topo leafspine:leaves=8,spines=8,hosts=16 --buffer 9MiB --duration 100ms --warmup 5ms "
    "--traffic poisson:sizes=alistorage,of=uplinks,load=0.529"
)
_RUN = "run --engine packet --tcp dcqcn --optimum off --threads 1"
_MODES = {"ecmp": 0, "drill": 2, "conga": 3, "letflow": 6, "conweave": 9}
# The peer's settings for this fabric.
_SETTINGS = """
    buffer_size=9 cc_mode=1 enable_qcn=1 use_dynamic_pfc_threshold=1 packet_payload_size=1000
    alpha_resume_interval=1 rate_decrease_interval=4 rp_timer=300 ewma_gain=0.00390625
    clamp_target_rate=0 fast_recovery_times=1 rate_ai=40Mb/s rate_hai=100Mb/s min_rate=100Mb/s
    rate_bound=1 has_win=0 var_win=0 global_t=1 int_multi=1 error_rate_per_link=0
    l2_chunk_size=4000 l2_ack_interval=1 l2_back_to_zero=0 load=50
    kmin_map=1,100000000000,100 kmax_map=1,100000000000,400 pmax_map=1,100000000000,0.2
    conweave_reply_timeout_extra=4 conweave_path_pause_time=16 conweave_extra_voq_flush_time=16
    conweave_default_voq_waiting_time=200 conweave_tx_expiry_time=300
    sw_monitoring_interval=1000000 enable_pfc=1 enable_irn=0
"""
# Our name for each, and the peer's settings that differ.
_TRANSPORTS = {
    "gbn": ("dcqcn", ""),
    "irn": ("dcqcn:recovery=irn", "enable_pfc=0 enable_irn=1"),
    "hpcc": (
        "hpcc",
        "cc_mode=3 has_win=1 var_win=1 fast_react=1 u_target=0.95 mi_thresh=0 int_multi=4 "
        "multi_rate=0 sample_feedback=0 min_rate=1000Mb/s",
    ),
    "timely": ("timely", "cc_mode=7 rate_ai=100Mb/s rate_hai=500Mb/s min_rate=1000Mb/s"),
}
_IS_ACK = "hdr.bth.opcode == 0x11"
_PEERS_CONGA = {
    "conga, of four neighbouring uplinks": {
        "#define CONSIDER": "bit<8> first; random(first, 0, 4);\n#define CONSIDER",
        "if (IS_ALLOWED(PORT_OF(": "if (uplink - first < 4 && IS_ALLOWED(PORT_OF(",
    },
    "and blind to ACKs": {
        "leaves.apply();": f"if ({_IS_ACK}) {{ return; }} leaves.apply();",
        "if (meta.from_host == 0) {": f"if (meta.from_host == 0 || {_IS_ACK}) {{",
        "AddLoad.apply(": f"if ({_IS_ACK}) {{ return; }} AddLoad.apply(",
    },
}
_OUTPUTS = """
    flow_input cnp_output fct_output pfc_output qlen_mon voq_mon voq_mon_detail uplink_mon conn_mon
    est_error_mon
"""


def _storage(seconds: float) -> list[str]:
    sizes, rng, lines, time = PUBLISHED["alistorage"], random.Random(1), [], 0.0
    while (time := time + rng.expovariate(_HOSTS * _OFFERED / 8 / sizes.mean)) < seconds:
        src, dst = rng.sample(range(_HOSTS), 2)
        lines.append(f"{src} {dst} 3 {max(int(sizes.draw(rng)), 1)} {_START + time:.9f}\n")
    return lines


def _long_flows() -> list[str]:
    """Half of each leaf's hosts send 20 MB to another leaf, so the uplinks could just carry it."""
    senders = [host for host in range(_HOSTS) if host % 16 < 8]
    pairs = ((src, (src + 16 * (1 + src % 16 % 7)) % _HOSTS + 8) for src in senders)
    return [f"{src} {dst} 3 20000000 {_START + src * 1e-8:.9f}\n" for src, dst in pairs]


def _run_peer(folder: Path, scheme: str, hosts: str, flows: Sequence[str]) -> Timed:
    """It leaves its FCT file in `folder`, as fct_output."""
    peer = Path(os.environ["CONWEAVE"])
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "flows.txt").write_text(f"{len(flows)}\n{''.join(flows)}")
    pairs = f"{_SETTINGS} {_TRANSPORTS[hosts][1]}".split()
    settings = {
        **dict(pair.replace(",", " ").split("=") for pair in pairs),
        **{f"{name}_file": name for name in _OUTPUTS.split()},
        **{"topology_file": peer / _TOPOLOGY, "flow_file": "flows.txt", "random_seed": 1},
        **{"flowgen_start_time": _START, "flowgen_stop_time": _START + _TIMED_SECONDS},
        **{"qlen_mon_start": _START, "qlen_mon_end": _START, "lb_mode": _MODES[scheme]},
    }
    lines = (f"{key.upper()} {value}\n" for key, value in settings.items())
    (folder / "config.txt").write_text("".join(lines))
    program = f"{peer}/build/scratch/network-load-balance config.txt 2>log"
    return timed(["sh", "-c", f"LD_LIBRARY_PATH={peer}/build exec {program}"], folder)


def _is_skipped() -> bool:
    if "CONWEAVE" not in os.environ:
        print("Skipped: CONWEAVE is not set")
    return "CONWEAVE" not in os.environ


def _slowdowns(lines: Iterable[str]) -> tuple[float, float]:
    """The mean and the p99 of an FCT file."""
    taken, ideal = np.loadtxt(lines, usecols=(6, 7)).T
    slowdowns = np.maximum(taken / ideal, 1)
    return float(slowdowns.mean()), float(np.percentile(slowdowns, 99))


def _ours(folder: Path, spec: str, hosts: str, theirs: Sequence[float], mtu: int) -> str:
    """Each figure's mean over the seeds, its gap, and the seeds' range of that gap."""
    files = {"topo": f"{os.environ['CONWEAVE']}/{_TOPOLOGY}", "traffic": str(folder / "flows.txt")}
    settings = {"engine": "packet", "tcp": _TRANSPORTS[hosts][0], "mtu": mtu, **files}
    scenario = load_scenario(
        None, {"schedulers": spec, "seeds": _SEEDS, "optimum": "off", **settings}
    )
    with tempfile.TemporaryDirectory() as out, collected_notes():
        run_scenario(scenario, Path(out), report=False)
        run, cells = open_run(out), []
        figures = [_slowdowns(fct_lines(run, seed=1 + n)) for n in range(_SEEDS)]
    for values, peers in zip(zip(*figures, strict=True), theirs, strict=True):
        low, high = (pick(values) / peers - 1 for pick in (min, max))
        cells.append(f"{statistics.fmean(values):.2f} ({low:+.0%} to {high:+.0%})")
    return " / ".join(cells)


def _congas(folder: str) -> Iterator[tuple[str, str]]:
    """Names and specs of our CONGA with more and more of the peer's ways."""
    source = Path(conga.__file__).with_name("conga.p4").read_text()
    for number, (name, edits) in enumerate(_PEERS_CONGA.items()):
        for old, new in edits.items():
            assert old in source
            source = source.replace(old, new)
        (path := Path(folder, f"conga{number}.p4")).write_text(source)
        yield name, f"{_SPECS['conga']},p4={path}"


def rdma_agreement(switches: Sequence[str]) -> None:
    """Mean and p99 slowdowns over all flows. It needs p4c.

    Predicted for storage flows: with the peer's share of headers, the means of ECMP, LetFlow and
    ConWeave come within 2% of the peer's; and with four uplinks to look at, CONGA's comes within
    3%. Predicted once LetFlow had missed that: the larger packets leave over 100 µs apart at
    DCQCN's least rate, and so make flowlets. With a longer gap, it acts as ECMP does. And once
    CONGA had missed it too: it comes within 3% if it also neither counts nor steers ACKs."""
    if _is_skipped():
        return
    header("Flows", "Scheme", "Hosts", "conweave-ns3", "Ours", "With its share of headers")
    with tempfile.TemporaryDirectory() as scratch:
        kept = Path(os.environ.get("CONWEAVE_RUNS", scratch))
        for flows, scheme, hosts in _CASES:
            folder = kept / f"{flows}-{scheme}-{hosts}"
            if not (fcts := folder / "finished").exists():
                lines = _storage(_SECONDS) if flows == "storage" else _long_flows()
                _run_peer(folder, scheme, hosts, lines)
                (folder / "fct_output").rename(fcts)
            theirs = _slowdowns(fcts.read_text().splitlines())
            specs = {scheme: _SPECS.get(scheme, scheme)}
            if scheme == "letflow":
                specs["letflow, with a gap of 120 µs"] = "letflow:gap=120us"
            if scheme == "conga":
                specs.update(_congas(scratch))
            for name, spec in specs.items():
                ours = (_ours(folder, spec, hosts, theirs, mtu) for mtu in (1044, _LEAN_MTU))
                row(flows, name, hosts, "{:.2f} / {:.2f}".format(*theirs), *ours)


def rdma_speed(switches: Sequence[str]) -> None:
    """Whole processes, on one core, with go-back-N and PFC."""
    if _is_skipped():
        return
    header("Scheme", "conweave-ns3", "Ours", "Ratio", "Its memory", "Ours")
    with tempfile.TemporaryDirectory() as folder:
        for scheme in ("ecmp", "conweave"):
            theirs = _run_peer(Path(folder), scheme, "gbn", _storage(_TIMED_SECONDS))
            words = f"{_RUN} --topo {os.environ['CONWEAVE']}/{_TOPOLOGY} -s {scheme}"
            timed_flowloom(f"{words} --duration 1us", folder)  # compiles
            ours = timed_flowloom(f"{words} --traffic flows.txt", folder)[1]
            times = (f"{one.seconds:.1f} s" for one in (theirs, ours))
            sizes = (format_size(one.peak_bytes) for one in (theirs, ours))
            row(scheme, *times, f"{theirs.seconds / ours.seconds:.0f}×", *sizes)


def rdma_standard(switches: Sequence[str]) -> None:
    """What each scheme costs on the whole standard run, in CPU time."""
    header("Scheme", "Flows", "CPU time", "Memory")
    with tempfile.TemporaryDirectory() as folder:
        for scheme in ("conweave", "conga", "letflow", "ecmp"):
            before = sum(os.times()[2:4])
            words = f"{_RUN} {_STANDARD} -s {_SPECS.get(scheme, scheme)}"
            summary, taken = timed_flowloom(words, folder)
            cost = f"{sum(os.times()[2:4]) - before:.0f} s", format_size(taken.peak_bytes)
            row(scheme, f"{summary['results'][0]['flows']:,}", *cost)
