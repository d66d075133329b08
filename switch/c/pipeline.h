/* What Python calls. cffi reads this file too: keep it to declarations. */

struct count {
    uint64_t packets, bytes;
};

struct bucket {
    int64_t rate, burst;
    double used;
};

struct meter {
    struct bucket buckets[2]; /* committed; and peak, or excess */
    uint64_t time;
    int is_set, has_excess;
};

struct replica {
    uint32_t port, instance;
};

struct entry {
    struct entry *next;
    struct count count;
    uint64_t last_hit;
    int32_t priority;
    uint32_t action;
    uint64_t words[]; /* the key, the action's arguments, then any range's low and high ends */
};

#define TALLIES 64

/* What a quick build has yet to add to counters. Nothing waits for those, so they are fetched from
 * memory meanwhile. It settles them when they are half full, and its caller before Python runs. */
struct tallies {
    uint32_t count;
    struct tally {
        struct count *cell;
        uint64_t bytes;
    } all[TALLIES];
};

/* See branches.h. */
struct profile {
    uint64_t packets;
    uint64_t has_changed; /* a table has, since the tries were made */
    uint8_t taken[];
};

int pipeline_branch_count(void);

struct pipeline *pipeline_new(int tables, int arrays, int digests, uint32_t drop_port,
                              uint64_t seed, int wake_fd);
void pipeline_free(struct pipeline *);
int pipeline_process(struct pipeline *, struct packet *);
/* In place of that, in a quick build; and then without any other function. */
int pipeline_quick(struct pipeline *, struct packet *);
int pipeline_leave(struct pipeline *, struct packet *);
void pipeline_adopt(struct pipeline *);
/* For a PROFILED build, in place of the pipeline's own. */
void pipeline_set_profile(struct pipeline *, struct profile *);
void pipeline_make_tries(struct pipeline *);
/* Each packet through its own pipeline. Returns a bit for each that is to be sent. */
struct put_off;
uint32_t pipeline_interleave(struct pipeline *const *, struct packet *, uint32_t count,
                             struct put_off *unused);
int pipeline_process_locked(struct pipeline *, struct packet *);
void packet_free(struct packet *);
void *array_new(struct pipeline *, int array, size_t bytes);

/* Keys, masks and arguments are little-endian arrays of 64-bit words. */
int table_init(struct pipeline *, int table, int key_words, int data_words, int ranges);
void table_add_range(struct pipeline *, int table, int word, uint64_t mask);
struct entry *table_insert(struct pipeline *, int table, const char *words, const char *mask,
                           int32_t priority, uint32_t action);
/* The entry that was inserted so, in a table without ranges; or 0. */
struct entry *table_entry(struct pipeline *, int table, const char *words, const char *mask,
                          int32_t priority);
/* Without an entry, it changes the default action. */
void table_modify(struct pipeline *, int table, struct entry *, uint32_t action,
                  const char *arguments);
struct entry *table_default(struct pipeline *, int table);
void table_delete(struct pipeline *, int table, struct entry *, const char *mask);
/* Drops the table's entries, and takes any other pipeline's in their place, without a copy. Neither
 * may then change its table, until it has dropped them. */
int table_share(struct pipeline *, int table, struct pipeline *other);

/* Without replicas, a group is as good as absent. A `most_bytes` of 0 cuts no copy. */
int group_set(struct pipeline *, int is_session, uint32_t id, const struct replica *,
              uint32_t count, uint32_t most_bytes);

void digest_init(struct pipeline *, int digest, int words);
/* Forgets every sample, whether it turns the digest on or off. */
void digest_enable(struct pipeline *, int digest, int enabled);
/* Moves up to `most` unreported samples to `into`. Each is held back until it is forgotten. */
int digest_take(struct pipeline *, int digest, char *into, int most);
void digest_forget(struct pipeline *, int digest, const char *sample);
