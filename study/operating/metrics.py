"""A controller's status as Prometheus metrics."""

import ipaddress
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from flowloom.base.errors import FlowloomError
from flowloom.base.version import VERSION
from flowloom.control.p4runtime.log import log
from flowloom.control.p4runtime.sessions import Role
from flowloom.study.operating.status import LINK_STATES, Status

_STEP_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5)
_Samples = Iterable[tuple[Iterable[object], float | None]]  # labels, and a value if it is known


def _family(name: str, text: str, labels: str, samples: _Samples) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"flowloom_{name}", text, labels=labels.split())
    for values, value in samples:
        if value is not None:
            family.add_metric(list(map(str, values)), value)
    return family


def _of_controller(status: Status) -> Iterator[Metric]:
    names = VERSION, status.scheduler, status.topo
    yield _family("info", "What the controller runs.", "version scheduler topo", [(names, 1)])
    for name, text, value in (
        ("late_steps_total", "Steps that ended after the next was due.", status.late_steps),
        ("scheduler_errors_total", "Faults of a user's scheduler.", sum(status.faults.values())),
        ("rules_left_out", "The most rules that one table had no room for.", status.rules_left_out),
        ("reloads_total", "Reloads that were asked for.", status.reloads),
        ("reload_errors_total", "Reloads that were refused.", status.failed_reloads),
        ("last_reload_successful", "0 if the last reload was refused.", not status.reload_error),
    ):
        yield _family(name, text, "", [((), value)])


def _of_switches(status: Status) -> Iterator[Metric]:
    switches = status.switches
    for name, text, field in (
        ("connection_errors", "Sessions that were lost, or tried in vain.", "connection_errors"),
        ("updates", "Table entries that were written.", "updates"),
        ("update_errors", "Table entries that the switch refused.", "refused_updates"),
    ):
        counts = (([one.name], getattr(one, field)) for one in switches)
        yield _family(f"switch_{name}_total", text, "switch", counts)
    is_up = (([one.name], one.role != "unreachable") for one in switches)
    yield _family("switch_up", "1 while the switch is connected.", "switch", is_up)
    roles = (((one.name, role), one.role == role) for one in switches for role in get_args(Role))
    yield _family("switch_role", "1 for the controller's present role.", "switch role", roles)
    tables = [((one.name, name), use) for one in switches for name, use in one.tables.items()]
    entries, sizes = (((at, getattr(use, f)) for at, use in tables) for f in ("entries", "size"))
    yield _family("table_entries", "Entries in the table.", "switch table", entries)
    yield _family("table_size", "Entries that the table may hold.", "switch table", sizes)


def _of_links(status: Status) -> Iterator[Metric]:
    ports = [((one.switch, one.port, one.peer), one) for one in status.ports]
    labels = "switch port peer"
    sent = ((at, one.sent_bytes) for at, one in ports)
    yield _family("link_sent_bytes_total", "Bytes that were offered to the port.", labels, sent)
    speeds = ((at, one.speed_bps / 8) for at, one in ports)
    yield _family("link_speed_bytes_per_second", "The speed in the topology.", labels, speeds)
    loads = ((at, one.utilisation) for at, one in ports)
    yield _family("link_utilisation_ratio", "The last second's load over the speed.", labels, loads)
    states = (((*at, state), one.state == state) for at, one in ports for state in LINK_STATES)
    yield _family("link_state", "1 for the link's present state.", f"{labels} state", states)


class Metrics(Collector):
    """A scrape reads the last status that was published, and so never waits for a switch."""

    def __init__(self, status: Status) -> None:
        self._status, self._registry = status, CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self.note_step: Callable[[float], None] = Histogram(
            "flowloom_step_duration_seconds",
            "A scheduler's steps, from reading the counters to having written the rules.",
            buckets=_STEP_BUCKETS,
            registry=self._registry,
        ).observe

    def take(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        for part in (_of_controller, _of_switches, _of_links):
            yield from part(status)

    @contextmanager
    def served_on(self, host: str, port: int) -> Iterator[None]:
        try:
            server, _ = start_http_server(port, host, self._registry)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", error)
            raise FlowloomError(
                f"cannot serve metrics on {host}:{port}: {cause}; give --metrics another address"
            ) from None
        try:
            bound, port = server.socket.getsockname()[:2]
            url = f"http://{f'[{bound}]' if ':' in bound else bound}:{port}/metrics"
            log(logging.INFO, None, f"Metrics are at {url}")
            if not ipaddress.ip_address(bound).is_loopback:
                log(logging.WARNING, None, "Anyone who can reach that address can read them")
            yield
        finally:
            server.shutdown()
            server.server_close()
