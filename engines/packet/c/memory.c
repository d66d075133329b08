/* Large arrays, and the pool of packets. */
#include <sys/mman.h>

#include "batches.h"

#define HUGE_PAGE (2 << 20)

void *aligned_zeroed(size_t bytes) {
    void *memory = aligned_alloc(LINE, bytes);
    if (!memory) abort();
    return memset(memory, 0, bytes);
}

void *large_array(size_t count, size_t size) {
    const size_t bytes = (count * size / HUGE_PAGE + 1) * HUGE_PAGE;
    void *array = aligned_alloc(HUGE_PAGE, bytes);
    if (!array) abort();
#ifdef MADV_HUGEPAGE
    madvise(array, bytes, MADV_HUGEPAGE);
#endif
    return memset(array, 0, count * size);
}

static void add_cells(struct simulator *sim) {
    const u32 old = sim->cell_count;
    sim->cell_count = 2 * old + 1024;
    struct cell *cells = large_array(sim->cell_count, sizeof *cells);
    await_helpers(sim->batches);
    if (old) memcpy(cells, sim->switching.cells, (size_t)old * sizeof *cells);
    free(sim->switching.cells);
    sim->switching.cells = cells;
    if (sim->lines) sim->places = resized(sim->places, sim->cell_count * sizeof *sim->places);
    for (u32 n = old; n < sim->cell_count; n++)
        cells[n].subflow = n + 1 < sim->cell_count ? n + 1 : NONE;
    sim->free_cell = old;
}

struct cell *new_cell(struct simulator *sim) {
    if (unlikely(sim->free_cell == NONE)) add_cells(sim);
    struct cell *cell = cell_at(sim, sim->free_cell);
    sim->free_cell = cell->subflow;
    return cell;
}
