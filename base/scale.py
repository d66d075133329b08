"""Every default time and size, as a multiple of the round trip, a packet's time or their ratio.

A fabric that is a hundred times as fast then runs the same experiment in a hundredth of the time.
docs/scale.md gives the reasons. A change here needs a new scenario format.
"""

import math
from dataclasses import dataclass

LINK_DELAY = 1e-6  # of a real cable and the switch at its end
LINUX_MIN_RTO = 0.2
REAL_LATENCY, REAL_INTERVAL = 1e-3, 10e-3  # about the best of a controller on a switch's CPU
SHORTEST_P4_TIME = 4e-6  # its clock counts whole microseconds

# With less in flight than TCP's first window, a fabric is only its queues.
LEAST_PACKETS_IN_FLIGHT = 10
# A rate measured over fewer packets than this is mostly noise.
PACKETS_PER_INTERVAL = 100
_REAL_READING_PER_SWITCH = 250e-6
LEAST_MARKED_QUEUE = 100  # packets, with marks at a fifth of them, as in DCTCP's paper
# RoCE cannot bear reordering, so a flowlet's gap outlasts a queue that marks every packet.
ROUND_TRIPS_PER_ROCE_GAP = 4
_LEAST_ELEPHANT = 100_000


def _tidy(value: float, digits: int = 9) -> float:
    """Runs print these, so the arithmetic's noise is taken off."""
    return float(f"{value:.{digits}g}")


@dataclass(frozen=True)
class Scale:
    """The default times and sizes of one fabric, in seconds, packets and bytes.

    Where a method takes `papers`, that is the value that the scheme's paper used.
    """

    rate: float  # of the hosts' links
    frame_bytes: int
    delays: float  # out and back across the empty fabric; 0 if they are not known
    has_real_controller: bool = False  # which does not speed up with the links

    @property
    def packet_time(self) -> float:
        return 8 * self.frame_bytes / self.rate

    @property
    def round_trip(self) -> float:
        """The unit of the other times."""
        return _tidy(max(self.delays, LEAST_PACKETS_IN_FLIGHT * self.packet_time))

    @property
    def packets_in_flight(self) -> int:
        """The bandwidth-delay product."""
        return math.ceil(_tidy(self.round_trip / self.packet_time, 6))

    # Switches and hosts.

    def queue(self, marks_ecn: bool) -> int:
        """Marks come at a fifth of a queue, so at one bandwidth-delay product."""
        packets = self.packets_in_flight
        return max(5 * packets, LEAST_MARKED_QUEUE) if marks_ecn else 2 * packets

    def min_rto(self, queue: int) -> float:
        """Five round trips that each meet a full queue."""
        return _tidy(min(5 * (self.round_trip + queue * self.packet_time), LINUX_MIN_RTO))

    def on_p4_clock(self, round_trips: float, papers: float) -> float:
        """A flowlet's gap, a load's window or a probe's period."""
        if self.has_real_controller and not self.delays:
            return papers
        return _tidy(max(round_trips * self.round_trip, SHORTEST_P4_TIME))

    def flowlet_gap(self, papers: float, is_roce: bool = False) -> float:
        """A round trip, or on RoCE several."""
        return self.on_p4_clock(ROUND_TRIPS_PER_ROCE_GAP if is_roce else 1, papers)

    @property
    def pause_after_timeout(self) -> float:
        """For which a host balancer shuns new paths. REPS's 10 ms are this, on its own fabric."""
        return _tidy(1000 * self.round_trip)

    @property
    def elephant(self) -> int:
        """The bytes at which a flow is well past slow start."""
        return max(5 * self.packets_in_flight * self.frame_bytes, _LEAST_ELEPHANT)

    # Controllers.

    @property
    def latency(self) -> float:
        """From a switch's news to its rules."""
        return REAL_LATENCY if self.has_real_controller else min(self.round_trip, REAL_LATENCY)

    def local_interval(self, papers: float) -> float:
        """Between the steps of a scheduler that reads its own switch."""
        own = papers if self.has_real_controller else min(10 * self.round_trip, papers)
        return self._measurable(own)

    def central_interval(self, round_trips: int, switches: int, papers: float) -> float:
        """Between readings of the whole fabric. With no `round_trips`, it is the paper's."""
        if self.has_real_controller:
            own = max(round_trips * self.delays or papers, _REAL_READING_PER_SWITCH * switches)
        else:
            own = round_trips * self.round_trip or papers
        return self._measurable(min(own, papers))

    def _measurable(self, interval: float) -> float:
        return _tidy(max(interval, PACKETS_PER_INTERVAL * self.packet_time))

    def idle(self, interval: float, papers: float) -> float:
        """The silence after which a flow's rules go."""
        return papers if self.has_real_controller else _tidy(min(10 * interval, papers))

    # The lengths of a simulated run.

    def duration(self, mean_flow_bytes: float = 0.0) -> float:
        """Of traffic that goes on for ever: a hundred local steps, and time for each host to send
        200 flows of the mean size."""
        return _tidy(max(1000 * self.round_trip, 200 * 8 * mean_flow_bytes / self.rate), 2)

    def time_limit(self, sending: float, min_rto: float) -> float:
        """Of flows that end, whose busiest host needs `sending` seconds at its full rate. It leaves
        room for a link at 1%, and for TCP's longest back-off."""
        return _tidy(100 * sending + min(2000 * min_rto, 100 * LINUX_MIN_RTO), 2)

    def drain(self, duration: float, min_rto: float) -> float:
        """Time for the largest flow of the published distributions, or several lost SYNs."""
        return _tidy(max(3 * duration, 1e6 * self.packet_time, 50 * min_rto), 2)
