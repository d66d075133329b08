/* Large arrays, and the pool of packets. */
#include <sys/mman.h>

#include "network.h"

#define HUGE_PAGE (2 << 20)

void *large_array(size_t count, size_t size) {
    const size_t bytes = (count * size / HUGE_PAGE + 1) * HUGE_PAGE;
    void *array = aligned_alloc(HUGE_PAGE, bytes);
    if (!array) abort();
#ifdef MADV_HUGEPAGE
    madvise(array, bytes, MADV_HUGEPAGE);
#endif
    return memset(array, 0, count * size);
}

struct cell *new_cell(struct simulator *sim) {
    if (unlikely(sim->free_cell == NONE)) {
        u32 old = sim->cell_count;
        sim->cell_count = 2 * old + 1024;
        struct cell *cells = large_array(sim->cell_count, sizeof *cells);
        if (old) memcpy(cells, sim->cells, (size_t)old * sizeof *cells);
        free(sim->cells);
        sim->cells = cells;
        for (u32 n = old; n < sim->cell_count; n++)
            cells[n].link = n + 1 < sim->cell_count ? n + 1 : NONE;
        sim->free_cell = old;
    }
    struct cell *cell = sim->cells + sim->free_cell;
    sim->free_cell = cell->link;
    return cell;
}
