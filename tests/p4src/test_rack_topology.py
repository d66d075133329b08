"""What a topology file says of real hosts."""

from ipaddress import ip_address

import pytest

from flowloom.base.errors import BadInputError
from flowloom.control.addresses import host_ipv6, switch_ipv4, switch_ipv6
from flowloom.control.responders.gateway import Gateway
from flowloom.topo.generators import load_fabric

SIZES = {"routes": 4096, "punts": 16, "ipv6_destinations": 4096}


def read(tmp_path, a="", b="", s="", top=""):
    (tmp_path / "rack.toml").write_text(
        f'{top}\nrate = "1Gbps"\nlinks = [["a", "s"], ["b", "t"], ["s", "t"]]\n'
        f"hosts = {{ a = {{ {a} }}, b = {{ {b} }} }}\nswitches = {{ s = {{ {s} }}, t = {{}} }}\n"
    )
    return load_fabric(str(tmp_path / "rack.toml"))


def test_given_addresses_are_kept_and_the_rest_keep_clear_of_them(tmp_path):
    fabric = read(
        tmp_path,
        a='ip = "198.18.0.2/24", ipv6 = "2001:db8::5/64", gateway = "198.18.0.3", vlan = 7',
        s='ip = "192.0.2.1"',
        top='hash = "vxlan"',
    )
    found = [host_ipv6(fabric, "a"), host_ipv6(fabric, "b"), switch_ipv6(fabric, "s")]
    wanted = ["2001:db8::5", "fd00::10.0.0.1", "fd00::192.0.2.1", "198.18.0.4"]
    assert [*found, switch_ipv4(fabric, "t")] == [int(ip_address(one)) for one in wanted]
    assert (fabric.vlans, fabric.hashes) == ({"a": 7}, {"vxlan"})


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"a": "vlan = 4095"}, "give 1 to 4094"),
        ({"a": 'ipv6 = "10.0.0.1"'}, "write it like 2001:db8"),
        ({"a": 'ipv6 = "fe80::5"'}, "is not routed"),
        ({"a": 'ipv6 = "fd01::1"', "s": 'ipv6 = "fd01::1"'}, "a and s both have fd01::1"),
        ({"a": 'ip = "10.0.0.1"', "s": 'ip = "10.0.0.1"'}, "a and s both have 10.0.0.1"),
        ({"a": 'gateway = "10.0.0.1"', "b": 'ip = "10.0.0.1"'}, "gateway is the address of b"),
        ({"a": 'ipv6 = "fd00::10.1.1.1"', "b": 'ip = "10.1.1.1"'}, "that b has by default"),
        ({"top": 'hash = ["vxlna"]'}, "vxlan"),
    ],
)
def test_a_mistake_is_named(tmp_path, given, words):
    with pytest.raises(BadInputError, match=words):
        Gateway(read(tmp_path, **given), SIZES)
