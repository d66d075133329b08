"""All that a controller reads from its flags and files, checked before any switch is touched."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from flowloom.base.errors import BadInputError
from flowloom.base.notes import assume, name_unused
from flowloom.control.p4runtime.controller import require_live_support, shortest_interval
from flowloom.control.p4runtime.drains import Drains
from flowloom.control.p4runtime.schema import Schema
from flowloom.control.responders.gateway import Gateway
from flowloom.control.scheduler import CentralScheduler, Context
from flowloom.control.schedulers import parse_choice
from flowloom.control.stepping.control_plane import Choice, ControlPlane
from flowloom.engines.interface import default_round_trip
from flowloom.engines.links import real_round_trip
from flowloom.p4src.build import find_program
from flowloom.study.checking.scenario import Scenario, load_scenario, read_values
from flowloom.topo.fabric import Fabric
from flowloom.topo.generators import load_fabric

DEFAULT_SCHEDULER = "localflow"
_USED_KEYS = (
    *("format", "topo", "schedulers", "rate", "rtt", "mtu"),
    *("p4", "tables", "seed", "fail", "duration"),
)


def read_scenario(file: Path | None, flags: Mapping[str, object]) -> Scenario:
    """A flag that is not None outranks the file."""
    in_file = read_values(file) if file else {}
    given = {key: value for key, value in flags.items() if value is not None}
    name_unused(file, (key for key in in_file if key not in _USED_KEYS))
    if both := ", ".join(key for key in in_file if key in given):
        assume(f"{file}: flags override its {both}")
    if "topo" not in given | in_file:
        raise BadInputError("give --topo FILE, or a scenario file that names a topo")
    default = {} if "schedulers" in in_file else {"schedulers": DEFAULT_SCHEDULER}
    return load_scenario(file, default | given)


def parse_listen_address(text: str) -> tuple[str, int]:
    host, _, port = text.strip().rpartition(":")
    if not (port.isascii() and port.isdecimal() and int(port) < 2**16):
        raise BadInputError(f"--metrics: cannot read {text!r}; give a port like 9302, or HOST:PORT")
    return host.strip("[]") or "127.0.0.1", int(port)


def addressed_fabric(topo: str) -> Fabric:
    fabric = load_fabric(topo)
    for host in (host for host in fabric.hosts if host.switch in fabric.nics):
        raise BadInputError(
            f"{host.name} has several links, and a controller cannot program a real host's NIC; "
            "list each of its ports as a host of its own"
        )
    for name in (name for name in fabric.switches if name not in fabric.endpoints):
        raise BadInputError(
            f"switch {name} has no address; give --topo a file that has one for each"
        )
    if len(set(fabric.endpoints.values())) < len(fabric.endpoints):
        raise BadInputError("two switches have one address and device id; give each its own")
    return fabric


def _drain_targets(scenario: Scenario, fabric: Fabric) -> list[str]:
    drains = Drains()
    for text in scenario.fail:
        target, _, state = text.partition(":")
        if state.strip().lower() != "drain" or "@" in target:
            raise BadInputError(
                f"a controller cannot make the failure {text!r}; it takes only drains without a "
                "time, like s1:drain"
            )
        drains.add(target.strip(), fabric)
    return drains.targets


def _require_local(choice: Choice) -> None:
    for kind in (kind for kind, _ in choice.parts if issubclass(kind, CentralScheduler)):
        raise BadInputError(
            f"{choice.spec} has the central scheduler {kind.__name__}, which needs every switch in "
            "one controller; leave out --switches, or use a local one such as localflow"
        )


@dataclass(frozen=True)
class Settings:
    scenario: Scenario
    fabric: Fabric
    choice: Choice
    schema: Schema
    own: tuple[str, ...]  # the switches that this controller writes to
    drained: list[str]

    @classmethod
    def of(cls, scenario: Scenario, share: str | None) -> "Settings":
        """`share` names this controller's switches, if others have the rest."""
        fabric = replace(addressed_fabric(scenario.topo), mtu=scenario.mtu)
        if isinstance(scenario.rate, float):
            fabric = fabric.scaled_to(scenario.rate)
        if len(scenario.schedulers) > 1:
            raise BadInputError(
                f"a controller runs one scheduler, not {len(scenario.schedulers)}; name one"
            )
        choice = parse_choice(scenario.schedulers[0])
        choice.require_no_balancer()
        own = fabric.switches if share is None else fabric.select_switches(share)
        if len(own) < len(fabric.switches):
            _require_local(choice)
        schema = Schema(choice.program or find_program(scenario.engine_options.p4))
        require_live_support(choice.spec, schema.limits)
        return cls(scenario, fabric, choice, schema, own, _drain_targets(scenario, fabric))

    def with_scheduler(self, spec: str) -> "Settings":
        choice = parse_choice(spec)
        if self.choice.program is None:
            return replace(self, choice=choice)
        program = find_program(self.scenario.engine_options.p4)
        return replace(self, choice=choice, schema=Schema(program))

    def new_plane(self) -> ControlPlane:
        scenario, fabric = self.scenario, self.fabric
        usual = max(default_round_trip(fabric.host_rate), real_round_trip(fabric))
        context = Context(
            scenario.seed,
            shortest_interval(fabric, len(self.own)),
            usual if scenario.rtt is None else scenario.rtt,
            table_sizes=scenario.table_sizes,
        )
        plane = ControlPlane(self.choice, fabric, context, self.schema.limits)
        Gateway(fabric, plane.table_sizes)  # it refuses addresses that the program cannot serve
        return plane
