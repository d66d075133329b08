"""The controller alone, for switches that were started elsewhere."""

import asyncio
import logging
import shlex
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import NamedTuple, NoReturn

import grpc

from flowloom.base.errors import BadInputError, FlowloomError
from flowloom.base.notes import collected_notes
from flowloom.base.tasks import alongside
from flowloom.base.tls import read_certificates, read_key_pair
from flowloom.control.p4runtime.log import LOG, LineFormat, log
from flowloom.study.checking.scenario import Scenario
from flowloom.study.operating.commands import Message, taking_commands
from flowloom.study.operating.monitor import Monitor
from flowloom.study.operating.service import Service, expect_answers
from flowloom.study.operating.status import describe
from flowloom.topo.fabric import DEFAULT_MTU

_ECHO_SECONDS, _WAIT_SECONDS = 0.25, 30.0


class Tls(NamedTuple):
    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None

    def credentials(self) -> grpc.ChannelCredentials | None:
        if not any(self):
            return None
        if self.ca is None or (self.cert is None) != (self.key is None):
            raise BadInputError("TLS needs --ca, and --cert and --key together or not at all")
        key, cert = read_key_pair(self.cert, self.key) if self.cert and self.key else (None, None)
        return grpc.ssl_channel_credentials(read_certificates(self.ca), key, cert)


@contextmanager
def _logging_to_stdout(verbose: bool) -> Iterator[None]:
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(LineFormat())
    LOG.addHandler(handler)
    LOG.setLevel(logging.DEBUG if verbose else logging.INFO)
    try:
        yield
    finally:
        LOG.removeHandler(handler)


def _event_for(number: signal.Signals) -> asyncio.Event:
    event = asyncio.Event()
    with suppress(RuntimeError):  # only the main thread hears signals
        asyncio.get_running_loop().add_signal_handler(number, event.set)
    return event


async def _reload_at(hang_up: asyncio.Event, service: Service) -> NoReturn:
    while True:
        await hang_up.wait()
        hang_up.clear()
        with suppress(FlowloomError):  # it is in the log
            await service.reload()


async def _obey(service: Service, monitor: Monitor, verb: str, target: str) -> Message:
    if verb == "endpoints":
        known = service.settings.fabric.endpoints
        return {"all": list(known.values()), "own": [known[name] for name in service.settings.own]}
    if verb == "status":
        status = await monitor.measured_status()
        return {"text": describe(status), "status": asdict(status)}
    if verb in ("drain", "undrain"):
        return {"text": await (service.drain if verb == "drain" else service.undrain)(target)}
    return {"text": await {"reload": service.reload, "ecmp": service.use_ecmp}[verb]()}


def _ecmp_command(service: Service, share: str | None, tls: Tls) -> str:
    scenario = service.settings.scenario
    mtu = None if scenario.mtu == DEFAULT_MTU else scenario.mtu
    flags = {"topo": scenario.topo, "switches": share, "p4": scenario.p4, "mtu": mtu}
    flags |= tls._asdict()
    words = [f"--{flag} {shlex.quote(str(value))}" for flag, value in flags.items() if value]
    words += [f"--fail {shlex.quote(target)}:drain" for target in service.drains.targets]
    return " ".join(["flowloom ecmp", *words])


async def _greet(service: Service, seconds: float) -> None:
    await expect_answers(service.controller, seconds)
    log(logging.INFO, None, f"All {len(service.settings.own)} switches have answered")


async def control(
    scenario: Scenario,
    election_id: int,
    tls: Tls,
    wait: float,
    verbose: bool,
    echo: float = 0.0,
    *,
    reread: Callable[[], Scenario] | None = None,
    share: str | None = None,
    metrics: tuple[str, int] | None = None,
) -> None:
    """Until SIGTERM, or until the scenario's duration has passed, if it has one.

    Links are tested each `echo` seconds, if that is not 0. `reread` gives the scenario again for a
    reload. `share` names the switches to control, and `metrics` an address to serve them on.
    """
    hang_up, stop = _event_for(signal.SIGHUP), _event_for(signal.SIGTERM)
    async with AsyncExitStack() as stack:
        stack.enter_context(_logging_to_stdout(verbose))
        with collected_notes() as notes:
            read = reread or (lambda: scenario)
            service = Service(read, share, election_id, tls.credentials(), wait, echo)
        stack.push_async_callback(service.close)
        monitor, publishing = Monitor(service), []
        await stack.enter_async_context(taking_commands(partial(_obey, service, monitor)))
        if metrics is not None:
            from flowloom.study.operating.metrics import Metrics

            served = Metrics(monitor.status())
            stack.enter_context(served.served_on(*metrics))
            monitor.on_step, publishing = served.note_step, [monitor.publish(served.take)]
        for note in notes:
            log(logging.WARNING, None, note)
        stack.callback(lambda: monitor.say_what_stays(_ecmp_command(service, share, tls)))
        if scenario.duration:
            asyncio.get_running_loop().call_later(scenario.duration, stop.set)
        await alongside(
            stop.wait(),
            service.run(),
            _greet(service, min(wait, 0.99 * (scenario.duration or 2 * wait))),
            _reload_at(hang_up, service),
            monitor.name_faults(),
            *publishing,
        )


async def install_ecmp(scenario: Scenario, share: str, election_id: int, tls: Tls) -> None:
    """On switches that have no controller. It stays until it knows which links work."""
    service = Service(lambda: scenario, share, election_id, tls.credentials(), 0.0, _ECHO_SECONDS)

    async def done() -> None:
        await expect_answers(service.controller, _WAIT_SECONDS)
        await asyncio.sleep(max(service.senses.seconds_to_judge, _ECHO_SECONDS))
        controller = service.controller
        await controller.writer.sync(service.settings.own)
        for name in service.settings.own:
            if controller.sessions.role(name) == "standby":
                raise FlowloomError(
                    f"switch {name} has a controller with a higher election id; run `flowloom "
                    "ecmp` where that runs, or stop it"
                )
            controller.sessions.require_online(name)
        if controller.writer.last_refusal is not None:
            raise controller.writer.last_refusal

    try:
        await alongside(done(), service.run())
    finally:
        await service.close()
