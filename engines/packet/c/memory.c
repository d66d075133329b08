/* Large arrays, and the pool of packets. */
#include <sys/mman.h>

#include "batches.h"

#define HUGE_PAGE (2 << 20)

void *aligned_zeroed(size_t bytes) {
    void *memory = aligned_alloc(LINE, bytes);
    if (!memory) abort();
    return memset(memory, 0, bytes);
}

static void *on_huge_pages(size_t least_bytes) {
    const size_t bytes = (least_bytes / HUGE_PAGE + 1) * HUGE_PAGE;
    void *array = aligned_alloc(HUGE_PAGE, bytes);
    if (!array) abort();
#ifdef MADV_HUGEPAGE
    madvise(array, bytes, MADV_HUGEPAGE);
#endif
    return array;
}

void *large_array(size_t count, size_t size) {
    return memset(on_huge_pages(count * size), 0, count * size);
}

/* The room takes no memory until a cell in it is first used. */
static void make_room_for_cells(struct simulator *sim) {
    sim->cell_room = 2 * sim->cell_count + 1024;
    struct cell *cells = on_huge_pages(sim->cell_room * sizeof *cells);
    await_helpers(sim->batches);
    if (sim->cell_count) memcpy(cells, sim->switching.cells, sim->cell_count * sizeof *cells);
    free(sim->switching.cells);
    sim->switching.cells = cells;
    if (sim->lines) sim->places = resized(sim->places, sim->cell_room * sizeof *sim->places);
}

struct cell *new_cell(struct simulator *sim) {
    if (unlikely(sim->free_cell == NONE)) {
        if (sim->cell_count == sim->cell_room) make_room_for_cells(sim);
        return cell_at(sim, sim->cell_count++);
    }
    struct cell *cell = cell_at(sim, sim->free_cell);
    sim->free_cell = cell->subflow;
    return cell;
}
