"""Random programs in BMv2's JSON, with random entries and frames for them. They need no p4c."""

import json
from pathlib import Path

from flowloom.switch.codegen.controls import is_plain_call
from flowloom.switch.pipeline import ActionCall, prefix_mask

SKELETON = Path(__file__).parents[1] / "programs" / "generated" / "selectors.json"
STANDARD = "standard_metadata"
TYPES = {
    "outer": {"kind": 3, "flag": 1, "label": 12, "address": 32, "port": 8, "life": 8, "sum": 16},
    "tag": {"value": 16},
    "inner": {"low": 5, "wide": 75},
    "scalars": {"bit": 1, "byte": 8, "word": 32, "bitmap": 100},
}
REGISTERS = {"narrow": 7, "middle": 33, "broad": 128}
KEYS = [
    [],
    [("exact", "outer", "port")],
    [("exact", STANDARD, "ingress_port")],
    [("exact", "outer", "address")],
    [("lpm", "outer", "address")],
    [("lpm", "outer", "label")],
    [("exact", "outer", "kind"), ("ternary", "scalars", "byte")],
]


def _node(kind, value):
    return {"type": kind, "value": value}


def _field(*names):
    return _node("field", list(names))


def _number(value):
    return _node("hexstr", hex(value))


def _operation(operator, left, right):
    return _node("expression", {"op": operator, "left": left, "right": right})


def _step(name, *parameters):
    return {"op": name, "parameters": list(parameters)}


class _Writer:
    """`egress` is "idle", "watching" (it reads its queue) or "rewriting" (the packet as well)."""

    def __init__(self, rng, egress):
        self.rng, self.egress, self.actions, self.counters = rng, egress, [], []

    def target(self, is_egress):
        may_rewrite = not is_egress or self.egress == "rewriting"
        header = self.rng.choice(list(TYPES)) if may_rewrite else "scalars"
        return _field(header, self.rng.choice(list(TYPES[header])))

    def source(self, is_egress):
        if is_egress and self.egress != "idle" and self.rng.random() < 0.5:
            names = ["deq_qdepth", "enq_qdepth", "deq_timedelta", "egress_port", "packet_length"]
            return _field(STANDARD, self.rng.choice(names))
        if is_egress and self.egress == "watching":
            return self.rng.choice([_field("scalars", "byte"), _field("outer", "label")])
        return self.target(False)

    def value(self, is_egress, parameters):
        rng = self.rng
        given = [_node("runtime_data", n) for n in range(parameters)]
        other = rng.choice([*given, *given, _number(rng.randrange(9)), self.source(is_egress)])
        if other["type"] == "runtime_data":
            other = _node("local", other["value"])
        return _operation(rng.choice("+-*&|^"), self.source(is_egress), other)

    def statement(self, is_egress, parameters):
        rng, target = self.rng, self.target(is_egress)
        value = self.value(is_egress, parameters)
        index = _operation("&", self.source(is_egress), _number(7))
        register = _node("register_array", rng.choice(list(REGISTERS)))
        steps = [
            _step("assign", target, value),
            _step("register_read", target, register, index),
            _step("register_write", register, index, value),
            _step("count", _node("counter_array", "indexed"), index),
            _step("modify_field_rng_uniform", target, _number(0), _number(3)),
        ] * 2
        if not is_egress or self.egress == "rewriting":
            header = _node("header", rng.choice(["tag", "inner"]))
            steps.append(_step(rng.choice(["add_header", "remove_header"]), header))
        if not is_egress:
            steps += [_step("assign", _field(STANDARD, "egress_spec"), index)] * 2
        return rng.choice(steps)

    def action(self, is_egress):
        widths = self.rng.choices([1, 8, 48, 100], k=self.rng.randrange(3))
        steps = [self.statement(is_egress, len(widths)) for _ in range(self.rng.randrange(1, 5))]
        if self.rng.random() < 0.03:
            steps.append(_step("mark_to_drop", _node("header", STANDARD)))
        number = len(self.actions)
        parameters = [{"name": f"p{n}", "bitwidth": width} for n, width in enumerate(widths)]
        action = {"name": f"a{number}", "id": number, "runtime_data": parameters}
        self.actions.append(action | {"primitives": steps})
        return self.actions[-1]

    def table(self, name, is_egress, onward):
        rng = self.rng
        key = rng.choice(KEYS if not is_egress or self.egress == "rewriting" else KEYS[::5])
        is_fixed, counts = not key and rng.random() < 0.5, bool(key) and rng.random() < 0.3
        actions = [self.action(is_egress) for _ in range(1 if is_fixed else 3)]
        if counts:
            self.counters.append({"name": f"of_{name}", "is_direct": True, "binding": name})
        ways = ["__HIT__", "__MISS__"] if rng.random() < 0.2 else [a["name"] for a in actions]
        data = ["0x1"] * len(actions[0]["runtime_data"])
        return {
            **{"name": name, "type": "simple", "with_counters": counts, "support_timeout": False},
            "key": [{"match_type": kind, "target": target} for kind, *target in key],
            "action_ids": [action["id"] for action in actions],
            "next_tables": {way: onward() for way in ways},
            "base_default_next": onward(),
            "default_entry": {
                **{"action_id": actions[0]["id"], "action_data": data},
                "action_entry_const": is_fixed,
            },
        }

    def control(self, name, size):
        rng, is_egress = self.rng, name == "egress"
        names, tables, conditions = [*(f"{name}{n}" for n in range(size)), None], [], []
        for n in range(size):

            def onward(later=names[n + 1 : n + 3]):
                return rng.choice(later)

            if n % 3 == 2:
                bits = _operation("&", self.source(is_egress), _number(rng.choice([1, 15])))
                condition = {"name": names[n], "expression": _operation("==", bits, _number(0))}
                conditions.append(condition | {"true_next": onward(), "false_next": onward()})
            else:
                tables.append(self.table(names[n], is_egress, onward))
        return {"name": name, "init_table": names[0], "tables": tables, "conditionals": conditions}


def _state(header, *onward):
    """`outer.kind` says what follows."""
    transitions = [
        {"type": "hexstr", "value": hex(kind), "mask": None, "next_state": state}
        for kind, state in onward
    ]
    return {
        **{"name": header, "parser_ops": [_step("extract", _node("regular", header))]},
        **{"transition_key": [_field("outer", "kind")], "transitions": transitions},
    }


def random_program(rng, egress):
    program, writer = json.loads(SKELETON.read_text()), _Writer(rng, egress)
    program["header_types"] = [
        *(one for one in program["header_types"] if one["name"] == STANDARD),
        *({"name": name, "fields": [*map(list, own.items())]} for name, own in TYPES.items()),
    ]
    program["headers"] = [
        {"name": name, "id": n, "header_type": name, "metadata": name in (STANDARD, "scalars")}
        for n, name in enumerate([STANDARD, *TYPES])
    ]
    states = [_state("outer", (1, "tag"), (2, "inner"), (3, "tag")), _state("tag", (3, "inner"))]
    program["parsers"] = [{"init_state": "outer", "parse_states": [*states, _state("inner")]}]
    program["deparsers"] = [{"order": ["outer", "tag", "inner"]}]
    program["pipelines"] = [writer.control("ingress", 12), writer.control("egress", 3)]
    summed = [_field("outer", name) for name in TYPES["outer"] if name != "sum"]
    program["calculations"] = [{"name": "sum", "algo": "csum16", "input": summed}]
    program["checksums"] = [{"type": "generic", "target": ["outer", "sum"], "calculation": "sum"}]
    program["register_arrays"] = [
        {"name": name, "size": 7, "bitwidth": width} for name, width in REGISTERS.items()
    ]
    program["counter_arrays"] = [{"name": "indexed", "is_direct": False, "size": 7}]
    program["counter_arrays"] += writer.counters
    return json.dumps(program | {"actions": writer.actions, "field_lists": []}).encode()


def _likely(rng, width):
    """Few bits are set, so that keys often match."""
    return sum(1 << bit for bit in {0, 1, width // 2, width - 1} if rng.random() < 0.4) % 2**width


def random_change(rng, program):
    """A table, a match or None for its default, and a call."""
    table = rng.choice([one for one in program.tables.values() if not is_plain_call(one)])
    action = rng.randrange(len(table.actions))
    widths = table.actions[action].parameters.widths
    call = ActionCall(action, [rng.getrandbits(min(w, rng.choice([4, w]))) for w in widths])
    match = []
    for part in table.key:
        width = part.field.width
        length = width if part.kind == "exact" else rng.randrange(width + 1)
        mask = prefix_mask(width, length)
        match.append((_likely(rng, width) & mask, mask))
    return table, tuple(match) if match and rng.random() < 0.9 else None, call


def random_frame(rng):
    outer = rng.randrange(4)
    for width in list(TYPES["outer"].values())[1:]:
        outer = outer << width | _likely(rng, width)
    return (outer.to_bytes(10, "big") + rng.randbytes(20))[: rng.choice([9, 11, 22, *[30] * 9])]
