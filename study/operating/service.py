"""A controller that is left running, and the changes that an operator can ask of it."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

import grpc

from flowloom.base.errors import BadInputError, FlowloomError
from flowloom.base.notes import collected_notes
from flowloom.base.tasks import alongside
from flowloom.control.p4runtime.client import Client
from flowloom.control.p4runtime.controller import Controller
from flowloom.control.p4runtime.drains import Drains, links_of, name_of, set_drained, still_there
from flowloom.control.p4runtime.log import log
from flowloom.control.p4runtime.switch import ManagedSwitch
from flowloom.control.stepping.control_plane import ControlPlane
from flowloom.study.checking.scenario import Scenario
from flowloom.study.operating.senses import Senses
from flowloom.study.operating.settings import Settings
from flowloom.topo.fabric import Fabric, Link
from flowloom.topo.failures import require_drainable
from flowloom.topo.paths import Hop

_PATIENCE_FOR_ECHOES = 2.0  # seconds more, on a busy machine
_Switches = Mapping[str, ManagedSwitch]


async def expect_answers(controller: Controller, seconds: float) -> None:
    try:
        await asyncio.wait_for(controller.all_answer(), seconds)
    except asyncio.TimeoutError:
        switches = controller.sessions.switches
        name = next(name for name in switches if name not in controller.answered)
        error, address = controller.last_errors.get(name), switches[name].client.endpoint.address
        if error is not None and error.code is not None:
            raise FlowloomError(
                f"{error}; check the switch's log, its device id and --p4"
            ) from None
        raise FlowloomError(
            f"{error or f'switch {name} could not be taken over on {address}'}; "
            "check its address and TLS settings, or raise --wait"
        ) from None


def _cable(link: Link) -> frozenset[Hop]:
    return frozenset([(link.a, link.a_port), (link.b, link.b_port)])


def _untried_links(old: Fabric, plane: ControlPlane) -> set[int]:
    """Those that are new between switches, unless some rack cannot do without them."""
    known, fabric = set(map(_cable, old.links)), plane.fabric
    new = {n for n, link in enumerate(fabric.links) if _cable(link) not in known}
    new = {n for n in new if fabric.links[n].a in fabric.ports}
    with suppress(BadInputError):
        require_drainable(fabric.with_rates(dict.fromkeys(plane.drained, 0.0)), new)
        return new
    return set()


async def _close(switches: _Switches) -> None:
    await asyncio.gather(*(switch.client.close() for switch in switches.values()))


def _apart(switches: _Switches, others: _Switches) -> _Switches:
    return {name: one for name, one in switches.items() if others.get(name) is not one}


class Service:
    def __init__(
        self,
        read: Callable[[], Scenario],
        share: str | None,
        election_id: int,
        credentials: grpc.ChannelCredentials | None,
        wait: float,
        echo: float,
    ) -> None:
        """`read` gives the scenario, now and at each reload. The switches that a reload adds have
        `wait` seconds to answer."""
        self._read, self._share, self._wait = read, share, wait
        self._election_id, self._credentials = election_id, credentials
        self.settings = settings = Settings.of(read(), share)
        self.drains, plane = Drains(settings.drained), settings.new_plane()
        set_drained(plane, self.drains.links(settings.fabric), 0.0)
        own, watched = self._switches(settings, {}, {})
        self.controller = Controller(plane, own)
        self.controller.sessions.watched = watched
        self.senses = Senses(self.controller, echo, credentials)
        self.reloads, self.failed_reloads = 0, 0
        self.reload_error: str | None = None
        self._changing = asyncio.Lock()

    def _switches(
        self, settings: Settings, own: _Switches, watched: _Switches
    ) -> tuple[_Switches, _Switches]:
        """Ours, and the others. One that we have already keeps its session."""
        found: dict[bool, dict[str, ManagedSwitch]] = {True: {}, False: {}}
        for name, endpoint in settings.fabric.endpoints.items():
            is_ours = name in settings.own
            switch = (own if is_ours else watched).get(name)
            if switch is None or switch.client.endpoint != endpoint:
                client = Client(name, endpoint, self._election_id, self._credentials)
                switch = ManagedSwitch(client, settings.schema)
                if not is_ours:
                    client.open()
            found[is_ours][name] = switch
        return found[True], found[False]

    async def run(self) -> None:
        """Until cancelled."""
        await alongside(self.controller.run(), self.senses.workers.run())

    async def close(self) -> None:
        await _close({**self.controller.sessions.switches, **self.controller.sessions.watched})

    async def reload(self) -> str:
        """Whatever is wrong with the files, the old settings go on."""
        async with self._changing:
            self.reloads += 1
            try:
                with collected_notes() as notes:
                    settings = await asyncio.to_thread(
                        lambda: Settings.of(self._read(), self._share)
                    )
                    self._check_successor(settings)
                    await self._change_to(settings)
            except (Exception, SystemExit) as error:  # a user's Python may raise anything
                refusal = error if isinstance(error, FlowloomError) else FlowloomError(repr(error))
                self.failed_reloads, self.reload_error = self.failed_reloads + 1, str(refusal)
                log(logging.ERROR, None, f"Not reloaded, so the old settings go on: {refusal}")
                raise refusal from None
            self.reload_error, fabric = None, settings.fabric
            for note in notes:
                log(logging.WARNING, None, note)
            return _told(
                f"Reloaded: {settings.choice.spec} runs on {len(fabric.switches):,} switches, "
                f"{len(fabric.hosts):,} hosts and {len(fabric.links):,} links"
            )

    def _check_successor(self, settings: Settings) -> None:
        if settings.schema.config.cookie != self.settings.schema.config.cookie:
            raise BadInputError(
                f"{settings.choice.spec} needs another P4 program, and loading that would lose "
                "packets; restart the controller to load it"
            )
        known = self.senses.cabling.mistakes(self.settings.fabric)
        # A host may have moved since it last spoke.
        for port, mistake in self.senses.cabling.mistakes(settings.fabric, of_hosts=False).items():
            if port not in known:
                raise BadInputError(f"{mistake}; correct the file, or move the cable first")
        names = {endpoint: name for name, endpoint in self.settings.fabric.endpoints.items()}
        for name, endpoint in settings.fabric.endpoints.items():
            if names.get(endpoint, name) != name:
                raise BadInputError(
                    f"{name} now has the address of {names[endpoint]}; correct it, or restart the "
                    "controller to rename a switch"
                )

    async def use_ecmp(self) -> str:
        """It reads no file but the P4 program's, so a bad edit cannot stand in its way."""
        async with self._changing:
            settings = await asyncio.to_thread(self.settings.with_scheduler, "ecmp")
            is_loaded = settings.schema.config.cookie != self.settings.schema.config.cookie
            await self._change_to(settings)
            if is_loaded:
                await expect_answers(self.controller, self._wait)
            self._require_every_switch("goes back to ECMP")
            loading = ", after a change of program that has lost packets" if is_loaded else ""
            return _told(f"ECMP runs until the next reload{loading}")

    async def _change_to(self, settings: Settings) -> None:
        controller, senses, fabric = self.controller, self.senses, settings.fabric
        sessions, watcher = controller.sessions, senses.watcher.successor(fabric)
        plane = await asyncio.to_thread(settings.new_plane)
        plane.require_working_schedulers()
        plane.change_links(0.0, watcher.rates())
        drains = self._drains_under(settings, plane.fabric)
        set_drained(plane, drains.links(fabric), 0.0)
        # A link that is in the file but does not work must not be given traffic meanwhile.
        untried = _untried_links(self.settings.fabric, plane) if senses.has_echoes else set()
        set_drained(plane, plane.drained | untried, 0.0)
        had = {**sessions.switches, **sessions.watched}
        own, watched = self._switches(settings, sessions.switches, sessions.watched)
        try:
            await self._prepare(Controller(plane, _apart(own, had)))
        except BaseException:
            await _close(_apart({**own, **watched}, had))
            raise
        await controller.settled()
        async with controller.writer.alone_on(sessions.switches):
            await senses.workers.stop()
        try:
            self.settings, self.drains, senses.watcher = settings, drains, watcher
            watcher.presume_silent(untried)
            plane.change_links(0.0, watcher.rates())
            await controller.adopt(plane, settings.schema, own, watched)
        finally:
            senses.workers.start()
        await controller.settled()
        await _close(_apart(had, {**own, **watched}))
        if untried:
            await self._put_in_use(untried)

    async def _put_in_use(self, untried: set[int]) -> None:
        """They have begun both silent and drained: an echo ends the one, and this the other."""
        senses, fabric = self.senses, self.settings.fabric
        with suppress(asyncio.TimeoutError):
            await asyncio.wait_for(self.controller.all_answer(), self._wait)
        await asyncio.sleep(senses.seconds_to_judge)
        deadline = time.monotonic() + _PATIENCE_FOR_ECHOES
        while untried & senses.watcher.links_with("silent") and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        for link in sorted(untried & senses.watcher.links_with("silent")):
            log(logging.WARNING, None, f"{name_of(link, fabric)} is silent, so routes avoid it")
        ports = (fabric.ports[switch].get(n) for switch, n in senses.cabling.mistakes(fabric))
        unfit = {
            link: "has a switch that is away" for link in untried if self._unreachable_end(link)
        }
        unfit |= {port.link: "is miswired" for port in ports if port and port.link in untried}
        for link, fault in sorted(unfit.items()):
            self.drains.add(target := name_of(link, fabric), fabric)
            log(logging.WARNING, None, f"{target} {fault}, so it stays drained")
        await self.controller.drain(self.drains.links(fabric))

    def _drains_under(self, settings: Settings, present: Fabric) -> Drains:
        """An edit of the file's drains begins or ends them, as a command does. A new one must
        leave paths in the `present` fabric, with its failures."""
        before, now = self.settings.drained, settings.drained
        kept = [one for one in self.drains.targets if one in now or one not in before]
        drains = Drains()
        for target in still_there(kept, settings.fabric):
            drains.add(target, settings.fabric)
        for target in (one for one in now if one not in before):
            drains.add(target, present)
        return drains

    async def _prepare(self, newcomers: Controller) -> None:
        """New switches are programmed before any route leads to them."""
        if newcomers.sessions.switches:
            await alongside(expect_answers(newcomers, self._wait), newcomers.run())

    def _unreachable_end(self, link: int) -> str | None:
        a, _, b, _, _ = self.settings.fabric.links[link]
        sessions = self.controller.sessions
        ours = (name for name in (a, b) if name in sessions.switches)
        return next((name for name in ours if sessions.role(name) == "unreachable"), None)

    def _require_every_switch(self, what: str) -> None:
        """But those that carry nothing: a drained switch may well be turned off."""
        sessions, routed = self.controller.sessions, self.controller.plane.paths.fabric
        for name in sessions.switches:
            is_in_use = any(port.rate for port in routed.ports[name].values())
            if is_in_use and sessions.role(name) == "unreachable":
                raise FlowloomError(
                    f"the other switches have changed, but {name} cannot be reached, so it {what} "
                    "only once it is back; `flowloom status` says why"
                )

    async def drain(self, target: str) -> str:
        async with self._changing:
            fabric = self.controller.plane.fabric
            self.drains.add(target, fabric)
            await self.controller.drain(self.drains.links(fabric))
            self._require_every_switch("follows the drain")
            return _told(f"{target} is drained")

    async def undrain(self, target: str) -> str:
        async with self._changing:
            fabric = self.controller.plane.fabric
            for name in filter(None, map(self._unreachable_end, sorted(links_of(target, fabric)))):
                raise FlowloomError(f"{name} cannot be reached to be given routes; start it first")
            if not self.drains.remove(target, fabric):
                drained = ", ".join(self.drains.targets)
                advice = f"undrain one of {drained}" if drained else "nothing is"
                raise BadInputError(f"{target} is not drained under that name; {advice}")
            await self.controller.drain(held := self.drains.links(fabric))
            self._require_every_switch("follows the change")
            if held & links_of(target, fabric):
                others = ", ".join(self.drains.targets)
                return _told(f"{target} is back, but for what is still drained: {others}")
            if failed := sum(not fabric.links[link].rate for link in links_of(target, fabric)):
                return _told(f"{target} is undrained, but {failed} of its links have failed")
            return _told(f"{target} is back in use")


def _told(news: str) -> str:
    log(logging.INFO, None, news)
    return news
