"""The P4 tutorials' topology.json and p4-utils' p4app.json. Their commands are never read."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flowloom.base.errors import BadInputError
from flowloom.base.text import blaming, whole_number
from flowloom.topo.fabric import Endpoint
from flowloom.topo.readers.draft import Draft

# Mininet leaves a link without a rate unshaped, so it should not be the bottleneck here either.
_UNRATED = 10.0
# Each tool counts up from these: its first gRPC port and device id.
_TUTORIALS, _P4_UTILS = (50051, 0), (9559, 1)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values = dict(pairs)
    if len(values) < len(pairs):
        names = [name for name, _ in pairs]
        repeated = next(name for name in values if names.count(name) > 1)
        raise ValueError(f"the key {repeated!r} stands twice; keep one")
    return values


def _keys(value: object, what: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{what} is not an object; write it in braces")
    return {key.lower(): item for key, item in value.items()}


def _nodes(topology: Mapping[str, Any], kind: str) -> dict[str, dict[str, Any]]:
    """Early tutorials list only the names."""
    listed = topology.get(kind)
    if isinstance(listed, list) and all(isinstance(name, str) for name in listed):
        return _without_repeats([(name, {}) for name in listed])
    if not isinstance(listed, dict):
        raise ValueError(f'it has no "{kind}"; give hosts, switches and links')
    return {name: _keys(options or {}, name) for name, options in listed.items()}


def _end(draft: Draft, text: str, port: object) -> tuple[str, int | None]:
    named = re.fullmatch(r"(.+)-p(\d+)", text, re.I)
    if named and text not in draft.hosts and text not in draft.switches:
        text, port = named.groups()
    return text, None if port is None else whole_number(str(port), "a port")


def _add_link(draft: Draft, link: object, defaults: Mapping[str, Any]) -> None:
    if not (isinstance(link, list) and 2 <= len(link) <= 4):
        raise ValueError('it is not a link; write it like ["h1", "s1-p1"]')
    if len(link) == 3 and isinstance(link[2], dict):
        options = {**defaults, **_keys(link[2], "its third item")}
    else:
        options = {**defaults, **dict(zip(("delay", "bw"), link[2:], strict=False))}
    ends = [_end(draft, str(link[n]), options.get(f"port{n + 1}")) for n in (0, 1)]
    megabits = options.get("bw")
    if megabits is not None and not re.fullmatch(r"[\d.]+(e[+-]?\d+)?", str(megabits)):
        raise ValueError(f"{megabits!r} is not a bandwidth; write Mbps as a number")
    rate = None if megabits is None else 1e6 * float(str(megabits))
    draft.connect(ends[0][0], ends[1][0], rate, ends[0][1], ends[1][1])
    draft.has_delays |= bool(re.search("[1-9]", str(options.get("delay"))))
    for side, (name, _) in enumerate(ends, 1):
        if name in draft.hosts:
            ip = _keys(options.get(f"params{side}", {}), f"params{side}").get("ip")
            draft.set_addresses(name, ip, options.get(f"addr{side}"))


def _number_of(name: str) -> int | None:
    numbered = re.fullmatch(r"[hs]([1-9]\d{0,2})", name, re.I)
    return int(numbered[1]) if numbered and int(numbered[1]) < 255 else None


def _assign_addresses(draft: Draft, strategy: str) -> None:
    """As p4-utils does, for nodes that are named by number."""
    forms = {"l2": "10.0.0.{host}", "mixed": "10.0.{switch}.{host}", "l3": "10.{switch}.{host}.2"}
    for name, switch in draft.switch_of.items():
        numbers = {"host": _number_of(name), "switch": _number_of(switch)}
        if strategy in forms and all(numbers.values()) and draft.hosts[name] is None:
            draft.set_addresses(name, forms[strategy].format(**numbers))


def _fill(draft: Draft, document: Mapping[str, Any]) -> None:
    is_p4_utils = "topology" in document
    topology = _keys(document.get("topology", document), "topology")
    for name, options in _nodes(topology, "hosts").items():
        draft.add_host(
            name, None if options.get("ip") == "auto" else options.get("ip"), options.get("mac")
        )
    first_port, first_id = _P4_UTILS if is_p4_utils else _TUTORIALS
    for index, (name, options) in enumerate(_nodes(topology, "switches").items()):
        draft.add_switch(name)
        number = (_number_of(name) if is_p4_utils else None) or first_id + index
        port = whole_number(str(options.get("grpc_port", first_port + number - first_id)), "a port")
        device_id = whole_number(str(options.get("device_id", number)), "a device id")
        draft.endpoints[name] = Endpoint(f"127.0.0.1:{port}", device_id)
    defaults = {
        key: topology[f"default_{key}"] for key in ("bw", "delay") if f"default_{key}" in topology
    }
    defaults |= _keys(topology.get("default", {}), "default")
    if not isinstance(links := topology.get("links"), list):
        raise ValueError('it has no "links"; give hosts, switches and links')
    for number, link in enumerate(links, 1):
        with blaming(f"link {number}"):
            _add_link(draft, link, defaults)
    _assign_addresses(draft, str(topology.get("assignment_strategy")).lower())


def read(text: str, path: Path) -> Draft:
    draft = Draft(path, _UNRATED)
    try:
        uncommented = re.sub(r"(?m)^[ \t]*(#|//).*", "", text)
        document = json.loads(uncommented, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise BadInputError(f"{path}:{error.lineno}: {error.msg}; mend the JSON") from None
    except RecursionError:
        raise BadInputError(f"{path} is nested too deeply; give a topology") from None
    except ValueError as error:
        raise BadInputError(f"{path}: {error}") from None
    with blaming(path):
        _fill(draft, _keys(document, "the file"))
    return draft
