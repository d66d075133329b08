"""A run's flows as the FCT file of conweave-ns3 or HPCC, for the scripts that read those."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from flowloom.base.errors import BadInputError, unknown
from flowloom.base.notes import assume, collected_notes
from flowloom.study.measuring.seeds import results_by_seed
from flowloom.study.storing.run_directory import StoredRun
from flowloom.topo.generators import load_fabric

_FIRST_ADDRESS = 0x0B000001  # HPCC's for node 0; the middle two bytes are the node


def _chosen(run: StoredRun, scheduler: str | None, seed: int | None) -> Any:
    import pyarrow.compute

    results = results_by_seed(run.summary)
    if scheduler is None and len(results) > 1:
        raise BadInputError(f"an FCT file is of one scheduler; name one of {', '.join(results)}")
    if (scheduler := scheduler or next(iter(results))) not in results:
        raise unknown("scheduler of this run", scheduler, results)
    seeds = sorted(results[scheduler])
    if (seed := seeds[0] if seed is None else seed) not in seeds:
        raise BadInputError(f"the run has no seed {seed}; give one from {seeds[0]} to {seeds[-1]}")
    field = pyarrow.compute.field
    return run.flows.filter((field("scheduler") == scheduler) & (field("seed") == seed))


def _node_names(run: StoredRun, as_addresses: bool) -> dict[str, str]:
    """Hosts keep the numbers of their own file, and are otherwise numbered in order."""
    with collected_notes():  # the run has made them already
        numbers = dict(load_fabric(run.scenario.topo).host_index)
    if all(map(str.isdecimal, numbers)):
        numbers = {name: int(name) for name in numbers}
    return {
        name: f"{_FIRST_ADDRESS + (number << 8):08x}" if as_addresses else str(number)
        for name, number in numbers.items()
    }


def fct_lines(
    run: StoredRun,
    scheduler: str | None = None,
    seed: int | None = None,
    as_addresses: bool = False,
) -> Iterator[str]:
    """In order of finish: the two hosts and their ports, the bytes, and in nanoseconds the start,
    the FCT and the ideal FCT."""
    table, nodes = _chosen(run, scheduler, seed), _node_names(run, as_addresses)
    columns = {name: table[name].to_numpy() for name in table.column_names}
    starts, times = columns["start_s"], columns["fct_s"]
    ideal = np.where(
        np.isnan(columns["standalone_s"]), times / columns["slowdown"], columns["standalone_s"]
    )
    if not (is_finished := columns["finished"]).any():
        raise BadInputError("no flow of the run finished, so it has no FCTs; give its flows sizes")
    if np.isnan(ideal[is_finished]).any():
        raise BadInputError("unshaped links give no ideal FCT; run it again with a --rate")
    if not is_finished.all():
        assume(f"{np.sum(~is_finished):,} flows did not finish, and an FCT file leaves those out")
    order = np.flatnonzero(is_finished)[np.argsort((starts + times)[is_finished], kind="stable")]
    numbers = [columns[name][order] for name in ("src_port", "dst_port", "bytes")]
    numbers += [np.rint(1e9 * seconds[order]) for seconds in (starts, times, ideal)]
    ends = (columns[name][order] for name in ("src", "dst"))
    for src, dst, row in zip(*ends, np.array(numbers, np.int64).T.tolist(), strict=True):
        yield f"{nodes[src]} {nodes[dst]} {' '.join(map(str, row))}\n"
