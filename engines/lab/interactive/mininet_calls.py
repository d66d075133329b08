"""Mininet's calls that change a network, for the prompt's `py`. Its own would change nothing here,
or would cut a host off, so each is carried out in the lab's way or refused with what to use."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

from flowloom.base.errors import BadInputError
from flowloom.base.tools import last_words
from flowloom.control.p4runtime.drains import name_of
from flowloom.engines.lab.interactive.link_conditions import LinkConditions
from flowloom.engines.lab.network import Network

ChangeLinks = Callable[[str, str], None]  # takes a target and a state, as `--fail` does
_FIXED = "the lab's nodes and links are fixed; give --topo a file that has what you want"
_ADDRESSED = "routes follow the topology's addresses; give the host its ip in the file of --topo"
_OF_NETWORK = (
    *("addHost", "addSwitch", "addLink", "addNAT", "addController", "build", "configHosts"),
    *("delHost", "delSwitch", "delNode", "delLink", "delLinkBetween"),
)
_ELSEWHERE = {
    "ip": _ADDRESSED,
    "delay": "start the lab with --rtt, or give the link a delay in the file of --topo",
    "max_queue_size": "start the lab with --queue, or give the link a queue in the file of --topo",
}


def _refuse(call: str, advice: str, *arguments: object, **options: object) -> NoReturn:
    raise BadInputError(f"{call} cannot be used here: {advice}")


def _forbid(owner: Any, advice: str, *calls: str) -> None:
    for call in calls:
        setattr(owner, call, partial(_refuse, call, advice))


def _ip(node: Any, *words: str) -> None:
    _, errors, status = node.pexec(["ip", *words])
    if status:
        raise BadInputError(f"ip {' '.join(words)}: {last_words(errors)}")


def _set_mac(interface: Any, mac: str) -> None:
    _ip(interface.node, "link", "set", "dev", interface.name, "address", mac)
    interface.updateAddr()


def _configure(change: Callable[[str], None], interface: Any, **options: object) -> str:
    """A link changes in both directions."""
    for option in options.keys() - {"bw", "loss", "mac"}:
        _refuse(f"config({option}=...)", _ELSEWHERE.get(option, "it takes bw, loss and mac"))
    if "mac" in options:
        interface.setMAC(options.pop("mac"))
    forms = {"bw": "{}Mbps", "loss": "loss={}%"}
    if not (state := ",".join(forms[option].format(value) for option, value in options.items())):
        return ""
    change(state)
    return f"{interface.link} is at {state}, in both directions"


def _ifconfig(change: Callable[[str], None], *words: str) -> None:
    if words not in (("up",), ("down",)):
        _refuse("ifconfig", "it takes only up or down; run ip on the node for anything else")
    change(words[0])


def _interfaces(network: Network, number: int) -> list[Any]:
    a, a_port, b, b_port, _ = network.fabric.links[number]
    return [network.node(a).intfs[a_port], network.node(b).intfs[b_port]]


def adapt_to_lab(network: Network, change: ChangeLinks) -> None:
    fabric, mininet = network.fabric, network.mininet
    names = {label: name for name, label in fabric.labels.items()}
    _forbid(mininet, _FIXED, *_OF_NETWORK)
    _forbid(mininet, "the lab runs until you type exit", "start", "stop")
    _forbid(mininet, "each host asks its gateway by ARP", "staticArp")
    mininet.configLinkStatus = lambda a, b, state: change(
        f"{names.get(a, a)}-{names.get(b, b)}", state
    )
    for name in fabric.switches:
        switch = network.node(name)
        switch.start = lambda controllers=(), name=name: change(name, "up")
        switch.stop = lambda deleteIntfs=False, name=name: change(name, "down")
    for node in mininet.values():
        _forbid(node, "call config on one of its interfaces, or run ip on it", "config")
        _forbid(node, _FIXED, "addIntf", "deleteIntfs", "linkTo")
        _forbid(node, "run ip on the node", "setARP", "setHostRoute", "setDefaultRoute")
    for number in range(len(fabric.links)):
        own = partial(change, name_of(number, fabric))
        for end in _interfaces(network, number):
            end.config, end.ifconfig = partial(_configure, own, end), partial(_ifconfig, own)
            end.setMAC = partial(_set_mac, end)
            _forbid(end, _ADDRESSED, "setIP")
            _forbid(end, _FIXED, "delete", "rename")
            if names[end.node.name] in fabric.ports:
                _forbid(end, "the controller gives a switch's ports their addresses", "setMAC")


def show_faults(network: Network, links: LinkConditions) -> None:
    """In each interface's `status`, which `links` prints."""
    for number in range(len(network.fabric.links)):
        for side, end in enumerate(_interfaces(network, number)):
            states = links.states(2 * number + side)
            end.fault = ",".join(one.upper() if one.isalpha() else one for one in states)
