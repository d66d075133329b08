"""The table diff: only what changed, and make before break."""

from hypothesis import given
from hypothesis import strategies as st

from flowloom.control.dataplane import FlowKey, Metaflow
from flowloom.control.entries.groups import in_turn
from flowloom.control.entries.limits import limits_of
from flowloom.control.entries.routes import port_entries, route_entries, weighted_entries
from flowloom.control.entries.rules import flow_entries, metaflow_entries
from flowloom.control.entries.tables import Change, applied, diff
from flowloom.control.plan import FlowRule, MetaflowRule, Plan
from flowloom.control.schedulers.localflow.splitting import patterns
from flowloom.engines.packet.switch import PipelineSwitch
from flowloom.p4src.build import current_program
from flowloom.testing.fabric import Sender, compiled_program
from flowloom.topo.generators import load_fabric
from flowloom.topo.paths import Paths

FABRIC = load_fabric("leafspine:leaves=2,spines=4,hosts=1")
LIMITS = limits_of(current_program().p4info_path)
UPLINKS = (2, 3, 4, 5)
SENDERS = [Sender(FABRIC, "h0", "h1", sport=1000 + n) for n in range(4)]
ports = st.sampled_from(UPLINKS)
weights = st.dictionaries(ports, st.integers(1, 4), min_size=1)


@st.composite
def splits(draw, bits):
    drawn = draw(weights)
    return patterns({port: w / sum(drawn.values()) for port, w in drawn.items()}, bits, 0)


@st.composite
def states(draw):
    flows = {}
    for sender in draw(st.sets(st.sampled_from(SENDERS))):
        flows[sender.key] = FlowRule(draw(ports), tuple(draw(splits([11, 12]))[1:]))
    dst = SENDERS[0].key.dst
    pieces = draw(st.one_of(st.just([]), splits([0, 1])))
    metaflows = {Metaflow(dst, value, mask): MetaflowRule(port) for value, mask, port in pieces}
    group = draw(st.integers(0, 1))
    plan = Plan(
        groups={group: in_turn(draw(st.lists(ports, min_size=1, max_size=2)))},
        group_of={"l1": group},
        weights=draw(st.one_of(st.just({}), st.fixed_dictionaries({"l1": weights}))),
    )
    return {
        **port_entries(FABRIC, "l0"),
        **route_entries(Paths(FABRIC), "l0", plan, False, LIMITS),
        "weighted_groups": weighted_entries(Paths(FABRIC), "l0", plan),
        **flow_entries(flows, UPLINKS),
        **metaflow_entries(metaflows, UPLINKS),
    }


def nonempty(tables):
    return {name: dict(entries) for name, entries in tables.items() if entries}


@given(states(), states())
def test_the_diff_reaches_the_wanted_state_and_touches_nothing_else(old, new):
    updates = [update for batch in diff(old, new) for update in batch]
    assert nonempty(applied(old, updates)) == nonempty(new)
    for change, table, key, action in updates:
        assert old[table].get(key) != action
        assert (key in old[table]) == (change != Change.INSERT), "deleting would lose the counter"
    assert not any(diff(new, new))


def dangling(tables, old, new):
    """Rules that lack what they lean on in both the old state and the new."""
    for key, (action, arguments) in tables["routes"].items():
        if action == "to_group":
            for rows in ("first_rows", "second_rows"):
                if any(((arguments[0], row), 0) not in tables[rows] for row in range(64)):
                    yield key
            ranges = [m[1] for m, _ in tables["weighted_groups"] if m[0] == arguments[4]]
            if arguments[4] and len({n for a, b in ranges for n in range(a, b + 1)}) < 1024:
                yield key
    for key, action in tables["flows"].items():
        owners = [state for state in (old, new) if state["flows"].get(key) == action]
        needs = [{k for k in state["subflows"] if k[0][:5] == key[0]} for state in owners]
        if not any(needed <= tables["subflows"].keys() for needed in needs):
            yield key
    if old["metaflows"] and new["metaflows"]:
        bits = [match[1] for match, _ in tables["metaflows"]]
        yield from (port for port in range(4) if not any(port & m == v for v, m in bits))


@given(states(), states(), st.randoms(use_true_random=True))
def test_make_before_break_however_a_switch_orders_a_batch(old, new, rng):
    switch, installed = PipelineSwitch(compiled_program()), old
    for batch in diff({}, old):
        switch.write(batch)
    for batch in diff(old, new):
        rng.shuffle(batch)
        for number, update in enumerate(batch):
            switch.write([update])
            installed = applied(installed, [update])
            if "rows" not in update.table or number % 32 == 0:
                assert not list(dangling(installed, old, new))
                assert all(
                    switch.pipeline.process(1, s.next_frame())[0] in UPLINKS for s in SENDERS
                )


@given(states(), states())
def test_a_switch_without_handles_on_its_subflows_forwards_alike(old, new):
    switches = [PipelineSwitch(compiled_program(), reads_subflows=one) for one in (True, False)]
    frames = [sender.next_frame() for sender in SENDERS for _ in range(16)]
    for switch in switches:
        for batch in (*diff({}, old), *diff(old, new)):
            switch.write(batch)
    with_handles, without = ([s.pipeline.process(1, f) for f in frames] for s in switches)
    assert without == with_handles


def test_a_flows_first_hop_is_written_after_the_rest_of_its_path():
    key = SENDERS[0].key
    wanted = flow_entries({key: FlowRule(2)}, UPLINKS)

    def stage(local_addresses):
        return [bool(batch) for batch in diff({}, wanted, local_addresses)].index(True)

    assert stage({key.src}) > stage(set())


def test_live_ports_need_only_say_what_they_contain():
    class Even:
        def __contains__(self, port):
            return port % 2 == 0

    rules = {FlowKey(1, 2, 6, 3, port): FlowRule(port) for port in (2, 3)}
    actions = flow_entries(rules, Even())["flows"].values()
    assert [name for name, _ in actions] == ["pin_flow", "watch_flow"]
