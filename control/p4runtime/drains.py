"""The switches and links that an operator has drained, by the names that `--fail` takes."""

from collections.abc import Iterable, Set
from contextlib import suppress

from flowloom.base.errors import BadInputError
from flowloom.control.stepping.control_plane import ControlPlane
from flowloom.topo.fabric import Fabric
from flowloom.topo.failures import parse_failure, require_drainable


def links_of(target: str, fabric: Fabric) -> frozenset[int]:
    if not target.strip() or {"@", ":"} & set(target):
        raise BadInputError(f"cannot read {target!r}; name a switch like s1, or a link like l0-s1")
    return frozenset(parse_failure(target, fabric).links)


def name_of(link: int, fabric: Fabric) -> str:
    a, _, b, _, _ = fabric.links[link]
    parallel = sorted(port.link for port in fabric.ports[b].values() if port.peer == a)
    return f"{a}-{b}" + f"#{parallel.index(link) + 1}" * (len(parallel) > 1)


def still_there(targets: Iterable[str], fabric: Fabric) -> list[str]:
    """A switch is often drained so that it can be taken out of the topology."""
    kept = []
    for target in targets:
        with suppress(BadInputError):
            links_of(target, fabric)
            kept.append(target)
    return kept


def set_drained(plane: ControlPlane, links: Set[int], time: float) -> None:
    """The plane's wishes change in one step: it is a `Transition` that orders the writes."""
    for changed, is_drained in ((plane.drained - links, False), (links - plane.drained, True)):
        for _ in plane.drain(lambda: time, changed, is_drained):
            pass


class Drains:
    """A link stays drained for as long as any target holds it."""

    def __init__(self, targets: Iterable[str] = ()) -> None:
        self.targets = list(dict.fromkeys(targets))

    def links(self, fabric: Fabric) -> set[int]:
        return {link for target in self.targets for link in links_of(target, fabric)}

    def add(self, target: str, fabric: Fabric) -> None:
        own = links_of(target, fabric)
        require_drainable(fabric.with_rates(dict.fromkeys(self.links(fabric), 0.0)), own)
        if all(links_of(other, fabric) != own for other in self.targets):
            self.targets.append(target)

    def remove(self, target: str, fabric: Fabric) -> bool:
        """Returns whether it was drained, under this name or another of the same links."""
        own, before = links_of(target, fabric), self.targets
        self.targets = [other for other in before if links_of(other, fabric) != own]
        return self.targets != before
