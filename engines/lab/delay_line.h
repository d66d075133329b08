/* What Python calls. cffi reads this file too: keep it to declarations. */

struct delay_line {
    uint64_t delay_ns, late_ns;   /* Python sets these */
    uint64_t frames, late_frames; /* and reads these */
};

/* Never returns. `partners` maps an interface's index to the one that its frames leave by. */
void delay_line_run(volatile struct delay_line *, int fd, void *frames, uint32_t frame_bytes,
                    uint32_t frame_count, const int *partners, uint32_t partner_count);
