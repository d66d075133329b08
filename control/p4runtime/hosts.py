"""What a controller does for real hosts: it answers what their switches pass on, and finds them."""

import asyncio
from collections.abc import Callable, Iterable
from typing import NoReturn

from flowloom.control.dataplane import REPORTED_DROPS, PacketIn, PacketOut
from flowloom.control.entries.tables import Tables
from flowloom.control.p4runtime.switch import ManagedSwitch
from flowloom.control.p4runtime.writer import Writer
from flowloom.control.responders.gateway import Gateway
from flowloom.control.stepping.control_plane import ControlPlane

# Seconds between questions to a host that has not answered. They double from the one to the other.
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 16.0


async def _send(switch: ManagedSwitch, packets: Iterable[PacketOut]) -> None:
    for packet in packets:
        await switch.send_packet(*packet)


class HostService:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        # For an experiment, which the simulators must match: no ICMP errors and no questions.
        self.is_quiet = False
        self.on_packet: Callable[[str, PacketIn], None] = lambda switch, packet: None
        self.follow(writer.plane)

    def follow(self, plane: ControlPlane) -> None:
        self._gateway = Gateway(plane.fabric, plane.table_sizes)

    def tables(self, name: str, planned: Tables) -> Tables:
        tables = self._gateway.tables(name, planned, self._writer.plane.paths)
        if not (self.is_quiet and "punts" in tables):
            return tables
        punts = {
            key: one for key, one in tables["punts"].items() if key[0][0] not in REPORTED_DROPS
        }
        return {**tables, "punts": punts}

    def resume(self, switch: ManagedSwitch) -> None:
        self._gateway.resume(switch.client.name, switch.installed)

    async def answer(self, switch: ManagedSwitch, packets: Iterable[PacketIn]) -> None:
        name = switch.client.name
        for packet in packets:
            self.on_packet(name, packet)
            answer = self._gateway.answer(name, packet)
            if answer.has_learned:
                await self._writer.sync([name])
            await _send(switch, answer.packets)

    async def only_answer(self, switch: ManagedSwitch) -> NoReturn:
        """While no scheduler runs."""
        while True:
            await self.answer(switch, (await switch.next_report()).packets)

    async def inquire(self, switch: ManagedSwitch) -> None:
        """Until each of its hosts has been heard."""
        pause = _FIRST_PAUSE
        while not self.is_quiet and (questions := self._gateway.inquiries(switch.client.name)):
            await _send(switch, questions)
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
