/* A trace: what is to be recorded, and the records. Python owns the arrays, and cffi reads this
 * file too. engines/tracing.py has the same layout. */

enum trace_event {
    /* A packet at a port, or at the far end of its link. */
    TRACE_SENT,
    TRACE_DROPPED,
    TRACE_TRIMMED,
    TRACE_LOST_IN_SILENCE,
    TRACE_LINK_DOWN,
    TRACE_DROPPED_BY_PROGRAM,
    /* A sender, after its congestion control has heard. The last four are as `enum cause`. */
    TRACE_ACK,
    TRACE_MARK,
    TRACE_GAP,
    TRACE_TRIM,
    TRACE_TIMEOUT,
    /* The flow engine's: a flow's rate and bottleneck, a link of its paths, and a link's load. */
    TRACE_RATE,
    TRACE_HOP,
    TRACE_LOAD,
    /* A link's port obeys PFC; a sender's own timer has run out; a packet leaves a held queue. */
    TRACE_PAUSED,
    TRACE_RESUMED,
    TRACE_TIMER,
    TRACE_HELD
};

enum trace_flag { TRACE_IS_RESENT = 1, TRACE_IS_MARKED = 2, TRACE_IS_HEADER = 4 };

#define TRACE_SAMPLES 4

struct trace_record {
    double time;
    /* Of a packet: when it began to leave, had left, and arrives. Of a sender: its window, rate and
     * round trip. In the flow engine: a rate or a share, and the link's own rate. Of a
     * held packet: when it is released. */
    double values[3];
    uint32_t flow, end, link, segment, stamp;
    uint32_t ahead[TRACE_SAMPLES]; /* the flows that had the link at even steps of its wait */
    uint16_t bytes, depth, entropy;
    uint8_t event, kind, flags;
};

struct trace_frame {
    uint32_t record, length;
    uint8_t headers[92];
};

struct trace {
    double from, until;
    const uint8_t *flows, *links; /* whether each is chosen */
    struct trace_record *records;
    struct trace_frame *frames; /* on the chosen links, if they are captured */
    uint32_t room, record_count, frame_count;
    double full_at; /* when a record first found no room; negative before that */
};
