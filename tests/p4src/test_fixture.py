"""The `switch` fixture, as a newcomer meets it."""

import re
from collections import Counter

import pytest

from flowloom.base.errors import BadInputError
from flowloom.control.p4runtime.schema import Schema
from flowloom.p4src.build import current_program
from flowloom.testing.packets import flow_key, tcp
from support.manual import ROOT


def test_a_barred_members_flows_spread_over_all_the_others(switch):
    switch.route([3, 4, 5], members=[3, 4, 5, 6])
    first = bytes(tcp())
    flows = [first[:34] + sport.to_bytes(2, "big") + first[36:] for sport in range(1000, 2200)]
    used = Counter(port for port, _ in switch.exchange(flows))
    # Four standard deviations of 1,200 draws.
    assert used == pytest.approx({3: 400, 4: 400, 5: 400}, abs=65)


def test_it_carries_jumbo_frames_and_names_its_limit(switch):
    switch.route([3])
    assert [len(switch.send(tcp(size=size))[1]) for size in (1461, 8960)] == [1515, 9014]
    with pytest.raises(BadInputError, match="20,054 bytes cannot be sent; give it 14 to 9,230"):
        switch.send(tcp(size=20_000))


def test_a_wrong_entry_is_told_what_would_be_right(dataplanes):
    switch = dataplanes("embedded")
    for entry, words in (
        (("flow", flow_key(), "pin_flow", 4), "no table 'flow'; choose from .*flows"),
        (("flows", flow_key(), "pin", 4), "choose from watch_flow(elephant), pin_flow(port), "),
        (("flows", flow_key(), "split_flow", 4), "split_flow(port, by_count) takes 2 arguments"),
        (("flows", flow_key(), "pin_flow", 256), "port is a number of 8 bits, not 256"),
        (("flows", [1, 2], "pin_flow", 4), "on [src, dst, protocol, src_port, dst_port], not"),
        (("routes", [1], "to_port", 4), "routes matches on [(dst, length)]"),
        (("routes", [("10.0.9.0", 24)], "to_port", 4), "routes matches on [(dst, length)]"),
    ):
        with pytest.raises(BadInputError, match=re.escape(words).replace(r"\.\*", ".*")):
            switch.add(*entry)


def test_the_manual_lists_every_table_with_its_actions_signatures():
    schema, manual = Schema(current_program()), (ROOT / "docs" / "dataplane.md").read_text()
    for table in schema.tables:
        (row,) = re.findall(rf"(?m)^\| (?:`\w+`, )?`{table}`.*", manual)
        for action in set(schema.actions_of(table)) - {"load_group"}:
            assert f"`{schema.signature(action)}`" in row
