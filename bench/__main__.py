"""`make bench`, or `make bench BENCH="dahu hedera embedded"`: benchmarks, then any switches."""

import os
import platform
import shutil
import sys

from bench.algorithms import algorithms
from bench.commands import inspect, reproduce
from bench.conweave import rdma_agreement, rdma_speed, rdma_standard
from bench.defaults import defaults, defaults_at_scale, longer_queues, odd_links, short_queues
from bench.extrapolation import iterations, random_jobs, steady_states
from bench.fast_links import fast_links, first_steps
from bench.htsim import htsim, shards, threads
from bench.least_peak_causes import least_peak_causes
from bench.localflow import ecmp_fairness, localflow, other_tcps, queues, settled
from bench.planning import least_peak, survey
from bench.profiles import packet_cost, packet_profile
from bench.replay import replay
from bench.schemes import dahu, failure, fattree_failure, hedera, micetrap
from bench.simulators import agreement, disagreements, large_fabric, scaling
from bench.slot_speed import slot_speed
from bench.soak import soak
from bench.switch_speed import lab_rates, switch_speed
from bench.tofino import tofino_twin
from bench.tracing import tracing
from bench.training import goal_agreement, goal_speed, large_jobs, merging
from bench.training_schemes import training_nics, training_schemes
from bench.ultra_ethernet import uet_agreement, uet_speed
from bench.uneven import uneven, uneven_packets
from flowloom.base.errors import reported, unknown
from flowloom.engines.lab.engine import BMV2

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        *(defaults, defaults_at_scale, short_queues, longer_queues, odd_links),
        *(localflow, settled, other_tcps, queues, ecmp_fairness, switch_speed, lab_rates),
        *(dahu, hedera, micetrap, failure, fattree_failure, algorithms),
        *(agreement, disagreements, htsim, large_fabric, scaling, replay, tofino_twin, soak),
        *(uet_agreement, uet_speed, threads, inspect, reproduce, uneven, uneven_packets),
        *(fast_links, first_steps, tracing, least_peak, least_peak_causes, survey),
        *(shards, packet_profile, packet_cost),
        *(rdma_agreement, rdma_speed, rdma_standard, slot_speed),
        *(iterations, random_jobs, steady_states),
        *(goal_agreement, goal_speed, large_jobs, merging, training_schemes, training_nics),
    )
}


def main(words: list[str]) -> None:
    present = ["embedded", "bmv2"] if shutil.which(BMV2) else ["embedded"]
    for word in words:
        if word not in BENCHMARKS and word not in present:
            raise unknown("benchmark or switch", word, [*BENCHMARKS, *present])
    switches = [word for word in words if word in present] or present
    print(f"{os.cpu_count()} cores, {platform.machine()}, Linux {platform.release()}")
    for name in [word for word in words if word in BENCHMARKS] or BENCHMARKS:
        print(f"\n## {name}\n", flush=True)
        BENCHMARKS[name](switches)


with reported():
    main(sys.argv[1:])
