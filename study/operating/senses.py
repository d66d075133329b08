"""All the ways in which a controller alone learns of its links, for one topology."""

import logging
import sys
from collections.abc import Iterator
from functools import partial

import grpc

from flowloom.control.p4runtime.cabling import Cabling
from flowloom.control.p4runtime.controller import Controller
from flowloom.control.p4runtime.echoes import Echoes
from flowloom.control.p4runtime.gnmi import PortReports
from flowloom.control.p4runtime.log import log
from flowloom.control.p4runtime.schema import Schema
from flowloom.control.p4runtime.switch import ECHO_COUNTER
from flowloom.control.p4runtime.workers import Work, Workers
from flowloom.engines.lab.link_state import LinkWatcher

_ECHOES_PER_LLDP = 3


class Senses:
    def __init__(
        self, controller: Controller, period: float, credentials: grpc.ChannelCredentials | None
    ) -> None:
        """Links are probed each `period` seconds, if that is not 0."""
        self._controller, self._period, self._credentials = controller, period, credentials
        self.watcher = LinkWatcher(controller.plane.fabric, controller)
        self._reports: dict[str, PortReports] = {}
        self.cabling = Cabling(controller, _ECHOES_PER_LLDP * period)
        controller.hosts.on_packet = self.cabling.hear
        self.workers = Workers(self._work)
        if period and not self.has_echoes:
            message = "This P4 program returns no echoes, so a silent link stays in use"
            log(logging.WARNING, None, message)

    @property
    def _schema(self) -> Schema:
        return next(iter(self._controller.sessions.switches.values())).schema

    @property
    def has_echoes(self) -> bool:
        return bool(self._period) and ECHO_COUNTER in self._schema.counters

    @property
    def seconds_to_judge(self) -> float:
        """Until a link that has never worked is found out."""
        return Echoes.seconds_to_judge(self._period) if self.has_echoes else 0.0

    def _work(self) -> Iterator[Work]:
        watcher, fabric = self.watcher, self._controller.plane.fabric
        if sys.platform == "linux":
            yield watcher.follow()
        for name, (address, _) in fabric.endpoints.items():
            reports = self._reports.setdefault(name, PortReports(name, self._credentials))
            yield reports.follow(address, set(fabric.ports[name]), partial(watcher.set_down, name))
        if self._period and self._schema.has_packet_io:
            yield self.cabling.run()
        if self.has_echoes:
            silent = watcher.links_with("silent")
            yield Echoes(self._controller, self._period, watcher.set_silent, silent).run()
