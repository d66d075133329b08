"""The packet engine beside conweave-ns3, on the same topology file and the same flow file.

CONWEAVE names the folder of a built conweave-ns3. Its runs are long, so if CONWEAVE_RUNS names a
folder, their results are kept there and used again.
"""

import os
import random
from pathlib import Path

from bench.harness import Timed, timed
from flowloom.traffic.sizes import PUBLISHED

_TOPOLOGY = "config/leaf_spine_128_100G_OS2.txt"
_HOSTS, _OFFERED = 128, 25e9  # payload bits a second from each: half of its share of the uplinks
_START, _SECONDS = 2.0, 0.005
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
    sw_monitoring_interval=1000000
"""
_OUTPUTS = """
    flow_input cnp_output fct_output pfc_output qlen_mon voq_mon voq_mon_detail uplink_mon conn_mon
    est_error_mon
"""


def write_flows(path: Path, seconds: float) -> None:
    sizes, rng, lines, time = PUBLISHED["alistorage"], random.Random(1), [], 0.0
    while (time := time + rng.expovariate(_HOSTS * _OFFERED / 8 / sizes.mean)) < seconds:
        src, dst = rng.sample(range(_HOSTS), 2)
        lines.append(f"{src} {dst} 3 {max(int(sizes.draw(rng)), 1)} {_START + time:.9f}\n")
    path.write_text(f"{len(lines)}\n{''.join(lines)}")


def run_peer(folder: Path, scheme: str, recovery: str, seconds: float, seed: int = 1) -> Timed:
    """It leaves its FCT file in `folder`, as fct_output."""
    peer = Path(os.environ["CONWEAVE"])
    folder.mkdir(parents=True, exist_ok=True)
    write_flows(folder / "flows.txt", seconds)
    settings = {
        **dict(pair.replace(",", " ").split("=") for pair in _SETTINGS.split()),
        **{f"{name}_file": name for name in _OUTPUTS.split()},
        **{"topology_file": peer / _TOPOLOGY, "flow_file": "flows.txt", "random_seed": seed},
        **{"flowgen_start_time": _START, "flowgen_stop_time": _START + seconds},
        **{"qlen_mon_start": _START, "qlen_mon_end": _START, "lb_mode": _MODES[scheme]},
        **{"enable_pfc": int(recovery == "gbn"), "enable_irn": int(recovery == "irn")},
    }
    lines = (f"{key.upper()} {value}\n" for key, value in settings.items())
    (folder / "config.txt").write_text("".join(lines))
    program = f"{peer}/build/scratch/network-load-balance config.txt 2>log"
    return timed(["sh", "-c", f"LD_LIBRARY_PATH={peer}/build exec {program}"], folder)
