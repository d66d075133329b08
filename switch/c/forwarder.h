/* What Python calls. cffi reads this file too: keep it to declarations. */

#define PORT_NUMBERS 512

struct output {
    int fd;                      /* 0 where there is no port */
    int pcap_in_fd, pcap_out_fd; /* 0 unless recording */
};

/* One switch. */
struct node {
    process_function process;
    struct pipeline *pipeline;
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
/* Once it returns, the node's old pipeline is no longer in use. */
void worker_attach(struct worker *, struct node *, process_function, struct pipeline *);
void worker_inject(struct worker *, struct node *, uint32_t port, const char *data,
                   uint32_t length);
