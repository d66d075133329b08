"""p4c's STF cases, run on the compiled pipeline in this process."""

import re
from collections import defaultdict

from flowloom.switch.pipeline import ActionCall, Pipeline, ffi, prefix_mask

# They ask the switch something, and expect nothing of the answer.
_IDLE = ("wait", "mirroring_get", "meter_get_rates", "register_read")


def _named(things, name):
    """A case may leave out the controls that a name lies in."""
    name = re.sub(r"\$(\d+)", r"[\1]", name).replace(".$valid$", ".valid")
    plain = {known.replace(".$valid$", ".valid"): value for known, value in things.items()}
    return (
        plain[name]
        if name in plain
        else next(v for k, v in plain.items() if k.endswith(f".{name}"))
    )


def _match(part, text):
    width = part.field.width
    if "/" in text:
        value, length = text.split("/")
        return int(value, 0), prefix_mask(width, int(length))
    if "&&&" in text or "->" in text:
        return tuple(int(half, 0) for half in re.split("&&&|->", text))
    value, digit = int(text.replace("*", "0"), 0), "f" if text.startswith("0x") else "1"
    wild = (
        int(text[:2] + re.sub(r"[^*]", "0", text[2:]).replace("*", digit), 0) if "*" in text else 0
    )
    return (value, value) if part.kind == "range" else (value, (1 << width) - 1 & ~wild)


def _call(table, name, arguments):
    index = _named({action.name: n for n, action in enumerate(table.actions)}, name)
    given = dict(re.findall(r"(\w+)\s*:\s*(\w+)", arguments))
    return ActionCall(index, [int(given[p], 0) for p in table.actions[index].parameter_names])


class Case:
    def __init__(self, compiled):
        self.pipeline = Pipeline(compiled)
        self.sent, self.expected = defaultdict(list), defaultdict(list)
        self._nodes, self._groups, self._time = [], defaultdict(list), 0

    def run(self, text):
        for line in text.splitlines():
            command, _, rest = " ".join(line.partition("#")[0].split()).partition(" ")
            if command and command not in _IDLE:
                getattr(self, command.lower())(rest)

    def mismatches(self):
        """`*` is any digit. A frame may be longer than expected, unless that ends in `$`."""
        for port in {*self.sent, *self.expected}:
            sent, expected = self.sent[port], self.expected[port]
            patterns = [pattern.replace("*", ".") for pattern in expected]
            if expected != [""] and (
                len(sent) != len(expected) or not all(map(re.match, patterns, sent))
            ):
                yield port, sent, expected

    def packet(self, rest):
        port, *digits = rest.split()
        self._time += 1000
        for out, frame in self.pipeline.process_all(
            int(port), bytes.fromhex("".join(digits)), self._time
        ):
            self.sent[out].append(frame.hex())

    def expect(self, rest):
        port, *digits = rest.lower().split()
        self.expected[int(port)].append("".join(digits))

    def add(self, rest):
        words, action, arguments = re.fullmatch(r"(.*) ([\w.]+) ?\((.*)\).*", rest).groups()
        name, *words = words.split()
        table = _named(self.pipeline.program.tables, name)
        priority = int(words.pop(0)) if words and words[0].isdecimal() else 0
        places = {part.name: n for n, part in enumerate(table.key)}
        match = [(0, 0)] * len(table.key)
        for key, value in (word.rsplit(":", 1) for word in words):
            place = _named(places, key)
            match[place] = _match(table.key[place], value)
        self.pipeline.insert(table, match, priority, _call(table, action, arguments))

    def setdefault(self, rest):
        name, action, arguments = re.fullmatch(r"(\S+) ([\w.]+) ?\((.*)\)", rest).groups()
        table = _named(self.pipeline.program.tables, name)
        self.pipeline.modify(table, None, _call(table, action, arguments))

    def mc_mgrp_create(self, rest):
        self._groups[int(rest)] = []

    def mc_node_create(self, rest):
        instance, *ports = map(int, rest.split())
        self._nodes.append([(port, instance) for port in ports])

    def mc_node_associate(self, rest):
        group, node = map(int, rest.split())
        self._groups[group] += self._nodes[node]
        self.pipeline.set_group(False, group, self._groups[group])

    def mirroring_add(self, rest):
        session, port = map(int, rest.split())
        self.pipeline.set_group(True, session, [(port, 0)])

    def mirroring_add_mc(self, rest):
        session, group = map(int, rest.split())
        self.pipeline.set_group(True, session, self._groups[group])

    def _register(self, name):
        register = _named(self.pipeline.program.registers, name)
        cells = ffi.cast(
            "uint32_t *" if register.width <= 32 else "uint64_t *",
            _named(self.pipeline.registers, name),
        )
        return cells, register.size

    def register_write(self, rest):
        name, index, value = rest.split()
        self._register(name)[0][int(index)] = int(value, 0)

    def register_reset(self, rest):
        cells, size = self._register(rest)
        cells[0:size] = [0] * size

    def meter_set_rates(self, rest):
        name, index, *rates = rest.split()
        pairs = [pair.split(":") for pair in rates]
        buckets = [(round(float(rate) * 1e6), int(burst), 0) for rate, burst in pairs]
        _named(self.pipeline.meters, name)[int(index)] = (buckets, 0, 1)

    def meter_array_set_rates(self, rest):
        name, rates = rest.split(" ", 1)
        for index in range(_named(self.pipeline.program.meters, name).size):
            self.meter_set_rates(f"{name} {index} {rates}")
