/* What Python calls. cffi reads this file too: keep it to declarations. */

#define PORT_NUMBERS 512

/* A port with a rate has a drop-tail queue, for programs that can tell. Times are in ns. */
struct port_queue {
    double per_byte; /* 0 leaves the queueing to the kernel */
    uint32_t limit, depth;
    uint64_t free_at;
    struct parked *head, *tail;
    struct node *node;
    struct port_queue *next_busy; /* while it has a head */
};

struct output {
    int fd;                      /* 0 where there is no port */
    int pcap_in_fd, pcap_out_fd; /* 0 unless recording */
    int sent_count_fd;           /* the interface's tx_packets, if it marks */
    int is_cpu;                  /* it alone takes a frame that came in cut short */
    uint64_t taken;              /* likewise, with those that wait in the kernel */
    struct port_queue queue;
};

/* One switch. */
struct node {
    process_function process;
    struct pipeline *pipeline;
    int has_queues;
    uint32_t mark_depth; /* waiting packets from which it marks ECN; 0 if it does not */
    struct output ports[PORT_NUMBERS];
};

struct input {
    struct node *node;
    uint32_t port;
};

struct worker;

/* `inputs` is indexed by interface index. */
struct worker *worker_start(int ring_fd, void *frames, uint32_t frame_bytes, uint32_t frame_count,
                            struct input *inputs, uint32_t input_count);
void worker_stop(struct worker *);
void worker_set_inputs(struct worker *, struct input *inputs, uint32_t input_count);
/* Once it returns, the node's old pipeline is no longer in use. */
void worker_attach(struct worker *, struct node *, process_function, struct pipeline *);
void worker_inject(struct worker *, struct node *, uint32_t port, const char *data,
                   uint32_t length);
/* A `per_byte` of 0 takes the queue away. */
void worker_set_queue(struct worker *, struct node *, uint32_t port, double per_byte,
                      uint32_t limit);
