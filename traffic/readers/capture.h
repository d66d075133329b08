/* What Python calls. cffi reads this file too: keep it to declarations. */

#define MOST_INTERFACES 1024

/* An IP packet. An IPv6 address is a hash with the top bit set. */
struct record {
    double time;
    uint64_t flow, src, dst; /* `flow` is a hash of the five-tuple */
    uint32_t wire_bytes, payload_bytes;
    uint16_t src_port, dst_port;
    uint8_t protocol;
};

struct reader {
    int started, is_pcapng, swapped, is_damaged;
    uint32_t link_type; /* of the last packet */
    uint32_t interface_count, record_count;
    uint64_t packets, understood;
    double time; /* of the last packet, for a block that has none */
    struct {
        uint32_t link_type;
        double tick, offset;
    } interfaces[MOST_INTERFACES];
};

/* Reads whole packets into `records`, which has room for one per 16 bytes. Returns the bytes used.
 */
size_t read_packets(struct reader *, const char *data, size_t length, struct record *records);
