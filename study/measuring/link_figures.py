"""A result's figures over its links: load, imbalance and queues. docs/runs.md defines each."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowloom.engines.interface import Job
from flowloom.study.measuring.records import Columns
from flowloom.topo.fabric import Wiring
from flowloom.topo.failures import best_rates

_Floats = NDArray[np.float64]


def _most(values: _Floats) -> float | None:
    known = values[~np.isnan(values)]
    return float(known.max()) if len(known) else None


def _load(links: Columns, chosen: NDArray[Any]) -> float | None:
    used, rates = links["utilisation"][chosen], links["rate_bps"][chosen]
    return None if not len(used) or np.isnan(used).any() else float(np.average(used, weights=rates))


def spreads(racks: NDArray[Any], loads: NDArray[Any]) -> tuple[_Floats, _Floats]:
    """From a row of loads for each uplink: the most less the least, and the mean, for each rack
    that has several."""
    order = np.argsort(racks, kind="stable")
    _, firsts, counts = np.unique(racks[order], return_index=True, return_counts=True)
    most, least, total = (
        way.reduceat(loads[order], firsts)[counts > 1] for way in (np.maximum, np.minimum, np.add)
    )
    return most - least, (total.T / counts[counts > 1]).T


def _present_loads(job: Job, wiring: Wiring, links: Columns) -> _Floats:
    """A slowed link is full at its lower rate: the highest that it has in the window."""
    rates = wiring.rates.copy()
    for link, rate in best_rates(wiring.rates[::2], job.changes, job.counted_from).items():
        rates[2 * link : 2 * link + 2] = rate or np.nan
    return np.asarray(links["utilisation"] * (wiring.rates / rates))


def _leaves_uplinks(wiring: Wiring, racks: NDArray[np.intp]) -> NDArray[np.bool_]:
    """For a NIC, those of the leaves that it is cabled to."""
    behind_nics = wiring.targets[np.isin(wiring.sources, np.intersect1d(racks, wiring.nics))]
    return wiring.is_between_real_switches & np.isin(wiring.sources, np.append(racks, behind_nics))


def link_figures(job: Job, wiring: Wiring, links: Columns) -> dict[str, Any]:
    inner = wiring.is_between_switches
    senders = wiring.uplinks[np.unique(job.flows.rows["src"])]
    is_uplink = _leaves_uplinks(wiring, wiring.host_switches)
    # A link that failed carries less, whatever the scheduler does.
    is_steady = is_uplink.copy()
    for link in {link for change in job.changes for link in (*change.rates, *change.drains)}:
        is_steady[2 * link : 2 * link + 2] = False
    spread, mean = spreads(wiring.sources[is_steady], links["utilisation"][is_steady])
    arrived = links["bytes"][wiring.uplinks ^ 1].sum()
    crossed = links["bytes"][wiring.is_between_real_switches].sum()
    queues = links["queue_mean"][wiring.sources < wiring.switches]
    peak = _most(links["queue_peak"])
    return {
        "mean_hops": float(crossed / arrived) if arrived else None,
        "peak_utilisation": _most(_present_loads(job, wiring, links)[inner]),
        "wire_load": _load(links, senders),
        "uplink_load": _load(links, _leaves_uplinks(wiring, wiring.targets[senders])),
        "uplink_imbalance": float(spread.sum() / mean.sum()) if mean.sum() > 0 else None,
        "queue_drops": None if np.isnan(drops := links["drops"].sum()) else round(drops),
        "queue_mean": None if np.isnan(queues).any() else float(queues.mean()),
        "queue_busiest_mean": _most(queues),
        "queue_peak": None if peak is None else int(peak),
        "pauses": round(links["pauses"].sum()),
        "paused_s": float(links["paused_s"].sum()),
    }
