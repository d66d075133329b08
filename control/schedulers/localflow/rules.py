"""SPLIT (section 5.1): from a flow's shares to its rule, and the choice of the bits for it."""

import math
from collections.abc import Mapping

from flowloom.control.dataplane import PSN_STEP, FlowKey
from flowloom.control.plan import FlowRule
from flowloom.control.scheduler import Context, Measurement
from flowloom.control.schedulers.localflow.bins import Shares
from flowloom.control.schedulers.localflow.links import splits_evenly
from flowloom.control.schedulers.localflow.options import (
    MOST_PRECISION,
    PRECISION,
    LocalFlowOptions,
)
from flowloom.control.schedulers.localflow.skew import Split
from flowloom.control.schedulers.localflow.splitting import (
    Tier,
    bits_to_choose,
    lowest_set_bit,
    sequence_bits,
    split_rule,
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


def is_acks(key: FlowKey, frame_bytes: float) -> bool:
    return frame_bytes < _ACK_FRAME_BYTES and key.is_sequenced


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
        self.flows = 1  # that the switch has now, bar streams of ACKs

    def _manner(self, paths: Paths, rack: str) -> tuple[bool, int]:
        """Whether flows to a rack go by count, and their precision. Failures can change both."""
        is_open = self._may_refine or self.by_count != self._may_count
        if not is_open or (not self._is_inexact and splits_evenly(paths, rack)):
            return self.by_count, self.precision
        links = len(paths.next_hops(self._switch, rack))
        finer = _precision_that_fits(links, min(self.flows, links**2))
        return True, finer if self._may_refine else self.precision

    def resolution(self, paths: Paths, rack: str) -> float:
        """The finest part of a flow that can be split off."""
        if (links := len(paths.next_hops(self._switch, rack))) < 2:
            return 1.0
        return 0.5 ** (bits_to_choose(links) + self._manner(paths, rack)[1])

    def rules(
        self, paths: Paths, wanted: Mapping[FlowKey, Shares], measured: Measurement
    ) -> tuple[dict[FlowKey, FlowRule], dict[FlowKey, Shares]]:
        """The rules, and the shares that they really give. The fastest flows come first, and
        those that the table has no room for are hashed."""
        is_new_map, self._paths = paths is not self._paths, paths
        known, self._splits, self.left_out = self._splits, {}, 0
        rules, room = {}, self._context.table_sizes.get("subflows", math.inf)
        for key in sorted(wanted, key=measured.flows.__getitem__, reverse=True):
            shares, split, rules[key] = wanted[key], known.get(key), HASHED
            if len(shares) - 1 > room:
                self.left_out += len(shares) - 1
                continue
            if split and measured.fresh:
                split.observe(measured.subflows.get(key))
            if split is None or shares is not split.shares or is_new_map:
                split = self._split(key, shares, split, measured.frame_bytes.get(key, math.inf))
            if len(split.rule.subflows) > room:
                self.left_out += len(split.rule.subflows)
                continue
            self._splits[key], rules[key] = split, split.rule
            room -= len(split.rule.subflows)
        return rules, {key: split.shares for key, split in self._splits.items()}

    def due(self) -> list[FlowKey]:
        """The flows whose subflows the next step should read."""
        is_measured = self._options.subflows == "measured"
        return [key for key, split in self._splits.items() if is_measured and split.is_due]

    def _split(self, key: FlowKey, shares: Shares, old: Split | None, frame_bytes: float) -> Split:
        paths = self._paths
        rack, acks = paths.fabric.host_by_address[key.dst].switch, is_acks(key, frame_bytes)
        by_count, precision = self._manner(paths, rack)
        by_count = by_count or acks or not key.is_sequenced
        lowest, finest = self._lowest_bit(key, acks, by_count, frame_bytes)
        even = bits_to_choose(len(paths.next_hops(self._switch, rack)))
        # A skewed flow may have to look further for bits that change.
        if by_count:
            bits = list(range(lowest, min(lowest + even + MOST_PRECISION, 32)))
        else:
            bits = sequence_bits(paths, self._switch, rack, lowest, MOST_PRECISION, finest)
        if old is None or (old.bits, old.by_count) != (bits, by_count):
            old = Split(bits, by_count, paths.fabric.frame_bytes)
        rule, real = split_rule(shares, bits[: even + precision], 0.0, by_count)
        old.aim_at(real, rule)
        return old

    def _lowest_bit(
        self, key: FlowKey, acks: bool, by_count: bool, frame_bytes: float
    ) -> tuple[int, Tier]:
        """The lowest bit that a flow is split on, and the tier that has it."""
        flowlet, frame = self._options.flowlet, self._paths.fabric.frame_bytes
        payload = frame - self._paths.fabric.header_bytes
        step = frame if by_count else payload
        if acks:
            return bits_to_choose(_ACK_FLOWLET), "last"
        if key.is_roce and not by_count:
            # A PSN counts packets, so their size does not matter.
            if isinstance(flowlet, str):
                return lowest_set_bit(PSN_STEP), "first"
            return PSN_STEP.bit_length() - 1 + bits_to_choose(-(-flowlet // payload)), "last"
        if flowlet == "segment" and _FULL * frame <= frame_bytes <= frame:
            return lowest_set_bit(step), "first"
        return bits_to_choose(step if isinstance(flowlet, str) else flowlet), "last"
