"""What one `-s` names, and the scheduler instances that it makes on a fabric."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

from flowloom.base.errors import BadInputError
from flowloom.base.spec import Parameters
from flowloom.control.plan import Marking, Needs, Plan
from flowloom.control.scheduler import CentralScheduler, Context, LocalScheduler, Steers
from flowloom.control.stepping.guard import check_needs, setting_up
from flowloom.p4src.build import CompiledProgram
from flowloom.topo.paths import Paths

_Part = TypeVar("_Part", Needs, Plan)
SchedulerClass = type[LocalScheduler] | type[CentralScheduler]
Instance = LocalScheduler | CentralScheduler


class Balancer(NamedTuple):
    """A host balancer's C, and the macros that its options set."""

    path: Path
    source: str
    macros: tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class Choice:
    """What one `-s` names: a scheduler with its options, or two that run together."""

    spec: str
    parts: tuple[tuple[SchedulerClass, Parameters], ...]
    program: CompiledProgram | None = None  # its own, in place of the run's
    balancer: Balancer | None = None
    on: Mapping[int, str] = dataclasses.field(default_factory=dict, hash=False)  # by part, its on=

    def require_no_balancer(self) -> None:
        """Wherever the hosts are real, or are the user's."""
        if self.balancer is not None:
            raise BadInputError(
                f"{self.spec} chooses each packet's entropy, and Linux has no call that changes a "
                "connection's IPv4 ports (its own PLB changes IPv6's flow label); "
                "use flowloom run --engine packet"
            )

    def instances(
        self, part: int, paths: Paths, context: Context
    ) -> Iterator[tuple[Instance, Sequence[str]]]:
        """Each with the switches that it runs on."""
        (kind, options), switches = self.parts[part], paths.fabric.switches
        if part in self.on:
            switches = paths.fabric.select_switches(self.on[part])
        if issubclass(kind, LocalScheduler):
            yield from ((kind(options, paths, context, switch), (switch,)) for switch in switches)
        else:
            yield kind(options, paths, context), switches

    def samples(self, paths: Paths, context: Context) -> list[Instance]:
        """One instance of each part, set up: enough to learn its needs or hear it refuse."""
        samples, paths = [], Paths(paths.fabric.bundled) if paths.fabric.lags else paths
        for part, (kind, _) in enumerate(self.parts):
            with setting_up(kind):
                samples.append(next(self.instances(part, paths, context))[0])
                samples[-1].setup()
                check_needs(samples[-1].needs())
        return samples

    def derived(self, paths: Paths, context: Context) -> list[Mapping[str, float | str]]:
        """For each part, the options that it works out from the fabric."""
        samples = self.samples(paths, replace(context, marking=self.marking(paths, context)))
        return [sample.derived() for sample in samples]

    def balancer_in(self, paths: Paths, context: Context) -> Balancer | None:
        """With macros for the options that its class works out, too."""
        if self.balancer is None:
            return None
        parts = zip(self.parts, self.derived(paths, context), strict=True)
        derived = {
            key.upper(): value
            for (kind, _), values in parts
            for key, value in values.items()
            if Steers.ENTROPY in kind.steers and not isinstance(value, str)
        }
        return self.balancer._replace(macros=tuple((derived | dict(self.balancer.macros)).items()))

    @property
    def idle_advice(self) -> str:
        return ". ".join(kind.idle_advice for kind, _ in self.parts if kind.idle_advice)

    def marking(self, paths: Paths, context: Context) -> Marking | None:
        return merged([sample.needs() for sample in self.samples(paths, context)], Needs()).marking


def merged(parts: Sequence[_Part], blank: _Part) -> _Part:
    """Companions set different fields, so each field comes from whichever has set it."""
    if len(parts) == 1:
        return parts[0]
    changes = {
        field.name: getattr(part, field.name)
        for part in parts
        for field in dataclasses.fields(blank)
        if getattr(part, field.name) != getattr(blank, field.name)
    }
    return replace(blank, **changes)
