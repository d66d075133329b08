"""The schedulers, and the specs that name them."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, cast

from flowloom.base.errors import BadInputError
from flowloom.base.spec import (
    Parameters,
    is_file_spec,
    join_spec,
    name_in,
    parse_file_spec,
    parse_spec,
    split_combined,
)
from flowloom.base.text import MAX_SMALL_FILE_BYTES, read_text
from flowloom.control.scheduler import HostBalancer
from flowloom.control.schedulers import plugins
from flowloom.control.stepping.control_plane import Balancer, Choice, SchedulerClass
from flowloom.control.stepping.guard import source_of
from flowloom.p4src.build import CompiledProgram, find_program

# Each is imported only when it is named.
SCHEDULERS = {
    "ecmp": "ecmp:Ecmp",
    "wcmp": "wcmp:Wcmp",
    "scatter": "scatter:Scatter",
    "letflow": "letflow:LetFlow",
    "localflow": "localflow.scheduler:LocalFlow",
    "dahu": "dahu.scheduler:Dahu",
    "hedera": "hedera.scheduler:Hedera",
    "micetrap": "micetrap:MiceTrap",
    "mincost": "mincost:MinCost",
}
# These bring their own P4, so they run neither on the flow engine nor on Tofino.
WITH_OWN_P4 = {
    "drill": "drill.scheduler:Drill",
    "adaptive": "adaptive.scheduler:Adaptive",
    "conga": "conga.scheduler:Conga",
    "hula": "hula.scheduler:Hula",
    "conweave": "conweave.scheduler:ConWeave",
    "ugal": "ugal.scheduler:Ugal",
}
# These act in the hosts, packet by packet, so they run only on the packet engine.
HOST_BALANCERS = {
    "spray": "spray.scheduler:Spray",
    "reps": "reps.scheduler:Reps",
    "bitmap": "bitmap.scheduler:Bitmap",
    "plb": "plb.scheduler:Plb",
    "presto": "presto.scheduler:Presto",
    "clove": "clove.scheduler:Clove",
}
_BUILT_IN = SCHEDULERS | WITH_OWN_P4 | HOST_BALANCERS
# By the option that names it instead, the attribute in which a class names a file.
_OWN_FILES = {"p4": "program", "balancer": "balancer"}


class _NamedChoice(Choice):
    def __reduce__(self) -> tuple[Callable[..., Choice], tuple[str, CompiledProgram | None]]:
        """Another process loads a user's file for itself, but need not compile its program."""
        return _choice_with, (self.spec, self.program)


def names_a_file(part: str) -> bool:
    return is_file_spec(part, _BUILT_IN) and part.partition(":")[0] not in plugins.installed()


def _find(part: str) -> tuple[str, SchedulerClass, dict[str, str]]:
    if names_a_file(part):
        path, values = parse_file_spec(part)
        if path.suffix == ".c":
            return path.name, plugins.from_balancer_file(path), values
        return path.name, plugins.from_file(path, values.pop("class", None)), values
    is_built_in = name_in(part) in _BUILT_IN
    known = _BUILT_IN if is_built_in else {**_BUILT_IN, **dict.fromkeys(plugins.installed(), "")}
    name, place, values = parse_spec(part, "scheduler", known)
    if not is_built_in:
        return name, plugins.from_entry_point(name), values
    module, _, class_name = place.partition(":")
    return name, getattr(importlib.import_module(f"{__name__}.{module}"), class_name), values


def with_options(spec: str, options: Sequence[Mapping[str, float | str]]) -> str:
    """The spec with more options for each of its parts. Those that it gives already stay."""
    parts = []
    for part, more in zip(split_combined(spec), options, strict=True):
        name, given = parse_file_spec(part)
        parts.append(
            join_spec(name, {**{k: str(v) for k, v in more.items()}, **given}) if more else part
        )
    return "+".join(parts)


def _file_of(kind: SchedulerClass, attribute: str) -> Path | None:
    """What a class names lies beside the file that it is defined in."""
    if (name := getattr(kind, attribute)) is None:
        return None
    owner = next(base for base in kind.__mro__ if attribute in vars(base))
    return Path(source_of(owner).parent / name)


def program_of(kind: SchedulerClass) -> Path | None:
    return _file_of(kind, "program")


def own_files(kind: SchedulerClass, values: dict[str, str]) -> dict[str, Path]:
    """By option, what the spec names, which leaves `values`; or else what the class does."""
    found = {}
    for option, attribute in _OWN_FILES.items():
        is_given = option in values and option not in kind.Options.model_fields
        if path := Path(values.pop(option)) if is_given else _file_of(kind, attribute):
            found[option] = path
    return found


def with_own_program(spec: str) -> str:
    """The spec, with an option for each file of P4 or C that a user's Python names."""
    parts = split_combined(spec)
    if not any(map(names_a_file, parts)):
        return spec
    more: list[dict[str, str]] = [{} for _ in parts]
    for part, options in zip(parts, more, strict=True):
        # A file that cannot be loaded is refused when it is run.
        with suppress(BadInputError):
            if names_a_file(part) and parse_file_spec(part)[0].suffix != ".c":
                options |= {key: str(path) for key, path in own_files(*_find(part)[1:]).items()}
    return with_options(spec, more)


def _balancer(path: Path, options: Parameters) -> Balancer:
    numbers = {key.upper(): value for key, value in options if isinstance(value, int | float)}
    return Balancer(path, read_text(path, MAX_SMALL_FILE_BYTES), tuple(numbers.items()))


class _Parts(NamedTuple):
    parts: tuple[tuple[SchedulerClass, Parameters], ...]
    p4: Path | None
    balancer: Balancer | None
    on: Mapping[int, str]


def _parts(spec: str) -> _Parts:
    parts: dict[str, tuple[SchedulerClass, Parameters]] = {}
    sources, balancers = set(), dict[str, Balancer]()
    on: dict[int, str] = {}
    for part in split_combined(spec):
        name, kind, values = _find(part)
        files = own_files(kind, values)
        if "on" in values and "on" not in kind.Options.model_fields:
            on[len(parts)] = values.pop("on")
            if "balancer" in files:
                raise BadInputError(f"{name} runs in the hosts, not on switches; leave out on=")
        if "balancer" in files and (other := next(iter(balancers), None)):
            raise BadInputError(
                f"{other} and {name} would both choose the entropy; compare them with "
                f"-s {other} -s {name}"
            )
        for other, (other_kind, _) in parts.items():
            if kind.steers & other_kind.steers:
                raise BadInputError(
                    f"{other} and {name} would steer the same packets; compare them with "
                    f"-s {other} -s {name}, or pair one for elephants with one for the rest, "
                    "like hedera+micetrap"
                )
        options = kind.Options.checked(name, values)
        chosen = cast(SchedulerClass, kind.chosen_by(options))
        sources.add(files.get("p4") or program_of(chosen))
        parts[name] = chosen, options
        if "balancer" in files:
            balancers[name] = _balancer(files["balancer"], parts[name][1])
        elif issubclass(kind, HostBalancer):
            raise BadInputError(f'{name} names no C file; give its class balancer = "FILE.c"')
    if len(sources := sources - {None}) > 1:
        raise BadInputError(f"the parts of {spec} name two P4 programs; give them the same one")
    if on and sources:
        raise BadInputError(
            f"{spec} has a P4 program of its own, which every switch must run; leave out on="
        )
    source, balancer = next(iter(sources), None), next(iter(balancers.values()), None)
    return _Parts(tuple(parts.values()), source, balancer, on)


def _choice_with(spec: str, program: CompiledProgram | None) -> Choice:
    parts, _, balancer, on = _parts(spec)
    return _NamedChoice(spec, parts, program, balancer, on)


def parse_choice(spec: str) -> Choice:
    """Reads `localflow:delta=0.01` or `mine.py:key=value`, or several such specs joined by `+`.

    It compiles a P4 program that the scheduler or its `p4` option names.
    """
    parts, source, balancer, on = _parts(spec)
    return _NamedChoice(spec, parts, None if source is None else find_program(source), balancer, on)
