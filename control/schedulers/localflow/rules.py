"""SPLIT (section 5.1): from a flow's shares to its rule, and the choice of the bits for it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from flowloom.control.dataplane import PSN_STEP, ROCE_PORT, FlowKey
from flowloom.control.plan import FlowRule
from flowloom.control.scheduler import Context, Measurement
from flowloom.control.schedulers.localflow.bins import Shares
from flowloom.control.schedulers.localflow.links import splits_evenly
from flowloom.control.schedulers.localflow.options import (
    MOST_PRECISION,
    PRECISION,
    LocalFlowOptions,
)
from flowloom.control.schedulers.localflow.skew import Layout, Split
from flowloom.control.schedulers.localflow.splitting import (
    Tier,
    bits_to_choose,
    cutter,
    lowest_set_bit,
    sequence_bits,
    widest_inexact_choice,
)
from flowloom.topo.paths import Paths

HASHED = FlowRule()
_FULL = 0.95  # of a frame: a flow whose frames average this sends hardly any but full ones
# A flow of smaller frames is a stream of ACKs. TCP's sequence number then stands still.
_ACK_FRAME_BYTES, _ACK_FLOWLET = 128, 64
# A segment that waits for longer than this is sent again, and by its sequence number it joins the
# same queue. That link then carries more than its share, and stays full.
_MOST_QUEUED_ROUND_TRIPS = 3
# A flow is held to its most overloaded link, so thirds must be good to a few parts in a thousand.
_FINEST_PRECISION = 7
_SUBFLOW_RULES = 4096  # as in p4src/shared/sizes.p4


class _Manner(NamedTuple):
    """Of the flows to a rack. Failures can change it."""

    by_count: bool
    even: int  # the bits for an even split
    precision: int


def acks_among(frame_bytes: Mapping[FlowKey, float]) -> set[FlowKey]:
    small = (key for key, size in frame_bytes.items() if size < _ACK_FRAME_BYTES)
    return {key for key in small if key.is_sequenced}


def _precision_that_fits(links: int, flows: int) -> int:
    """A link's part of each flow takes a rule for every second bit."""
    return max(PRECISION, min(2 * _SUBFLOW_RULES // (links * flows) - 1, _FINEST_PRECISION))


class Splitter:
    """Keeps the rules of one switch's split flows."""

    def __init__(
        self, options: LocalFlowOptions, paths: Paths, context: Context, switch: str
    ) -> None:
        self._options, self._context, self._switch = options, context, switch
        self._paths, self._splits = paths, dict[FlowKey, Split]()
        self.left_out = 0  # rules that the table had no room for, in the last step
        fabric, given = paths.fabric, options.model_fields_set
        self._hosts, self._frame_bytes = fabric.host_by_address, fabric.frame_bytes
        wait = context.queue * 8 * fabric.frame_bytes / fabric.busy_host_rate
        is_long = 0 < _MOST_QUEUED_ROUND_TRIPS * context.round_trip < wait
        # Each tier has its own sequence bits, so what is left over from a third goes in long runs.
        inexact = widest_inexact_choice(paths)
        self._may_count = options.split == "counter" or "split" not in given
        self.by_count = self._may_count and (options.split == "counter" or is_long or inexact > 0)
        self._may_refine = self._may_count and "precision" not in given
        self.precision, self._is_inexact = options.precision, inexact > 0
        # A permutation brings a switch as many flows as the square of its links.
        if (
            self._may_refine
            and inexact
            and _precision_that_fits(inexact, inexact**2) == _FINEST_PRECISION
        ):
            self.precision, self._may_refine = _FINEST_PRECISION, False
        self._flows = 1
        # By rack. They hold until the paths change, or the number of flows if that has a say.
        self._manners: dict[str, _Manner] = {}
        self._layouts: dict[tuple[str, int, bool, bool, bool], Layout] = {}
        self._follows_flows = self._is_new_map = False

    def expect(self, paths: Paths, flows: int) -> None:
        """`flows` is how many the switch has now, bar streams of ACKs."""
        self._is_new_map |= paths is not self._paths
        if self._is_new_map or (self._follows_flows and flows != self._flows):
            self._manners, self._layouts, self._follows_flows = {}, {}, False
        self._paths, self._flows = paths, flows

    def _manner(self, rack: str) -> _Manner:
        if (known := self._manners.get(rack)) is not None:
            return known
        links = len(self._paths.next_hops(self._switch, rack))
        by_count, precision = self.by_count, self.precision
        is_open = self._may_refine or self.by_count != self._may_count
        if is_open and (self._is_inexact or not splits_evenly(self._paths, rack)):
            by_count = True
            if self._may_refine:
                self._follows_flows = True
                precision = _precision_that_fits(links, min(self._flows, links**2))
        self._manners[rack] = _Manner(by_count, bits_to_choose(links), precision)
        return self._manners[rack]

    def resolution(self, rack: str) -> float:
        """The finest part of a flow that can be split off."""
        _, even, precision = self._manner(rack)
        return 0.5 ** (even + precision) if even else 1.0

    def rules(
        self, placed: dict[FlowKey, Shares], measured: Measurement
    ) -> dict[FlowKey, FlowRule]:
        """Also corrects `placed` to the shares that they really give. The fastest flows come
        first, and those that the table has no room for are hashed."""
        is_new_map, self._is_new_map = self._is_new_map, False
        known, self._splits, self.left_out = self._splits, {}, 0
        rules, room = {}, self._context.table_sizes.get("subflows", math.inf)
        for key in sorted(placed, key=measured.flows.__getitem__, reverse=True):
            if (size := len(shares := placed[key]) - 1) <= room:
                if (split := known.get(key)) and measured.fresh:
                    split.observe(measured.subflows.get(key))
                if split is None or shares is not split.shares or is_new_map:
                    split = self._split(key, shares, split, measured.frame_bytes.get(key, math.inf))
                if (size := len(split.rule.subflows)) <= room:
                    self._splits[key], rules[key], placed[key] = split, split.rule, split.shares
                    room -= size
                    continue
            rules[key] = HASHED
            self.left_out += size
        return rules

    def due(self) -> list[FlowKey]:
        """The flows whose subflows the next step should read."""
        splits = self._splits if self._options.subflows == "measured" else {}
        return [key for key, split in splits.items() if split.is_due()]

    def _split(self, key: FlowKey, shares: Shares, old: Split | None, frame_bytes: float) -> Split:
        _, address, protocol, _, port = key
        rack, frame = self._hosts[address].switch, self._frame_bytes
        is_small, is_full = frame_bytes < _ACK_FRAME_BYTES, _FULL * frame <= frame_bytes <= frame
        kind = rack, protocol, port == ROCE_PORT, is_small, is_full
        if (layout := self._layouts.get(kind)) is None:
            acks = is_small and key.is_sequenced
            layout = self._layouts[kind] = self._layout(key, rack, acks, is_full)
        rule, real = layout.cutter.rule(shares, layout.by_count)
        if old is None or (old.layout is not layout and old.layout[:2] != layout[:2]):
            return Split(layout, real, rule)
        old.aim_at(real, rule)
        return old

    def _layout(self, key: FlowKey, rack: str, acks: bool, is_full: bool) -> Layout:
        by_count, even, precision = self._manner(rack)
        by_count = by_count or acks or not key.is_sequenced
        lowest, finest = self._lowest_bit(key, acks, by_count, is_full)
        # A skewed flow may have to look further for bits that change.
        if by_count:
            bits = tuple(range(lowest, min(lowest + even + MOST_PRECISION, 32)))
        else:
            paths, switch = self._paths, self._switch
            bits = tuple(sequence_bits(paths, switch, rack, lowest, MOST_PRECISION, finest))
        return Layout(bits, by_count, self._frame_bytes, cutter(bits[: even + precision]))

    def _lowest_bit(
        self, key: FlowKey, acks: bool, by_count: bool, is_full: bool
    ) -> tuple[int, Tier]:
        """The lowest bit that a flow is split on, and the tier that has it."""
        flowlet, frame = self._options.flowlet, self._frame_bytes
        payload = frame - self._paths.fabric.header_bytes
        step = frame if by_count else payload
        if acks:
            return bits_to_choose(_ACK_FLOWLET), "last"
        if key.is_roce and not by_count:
            # A PSN counts packets, so their size does not matter.
            if isinstance(flowlet, str):
                return lowest_set_bit(PSN_STEP), "first"
            return PSN_STEP.bit_length() - 1 + bits_to_choose(-(-flowlet // payload)), "last"
        if flowlet == "segment" and is_full:
            return lowest_set_bit(step), "first"
        return bits_to_choose(step if isinstance(flowlet, str) else flowlet), "last"
