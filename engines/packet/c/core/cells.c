#include "core/cells.h"

_Static_assert(sizeof(struct cell) == 2 * CACHE_LINE, "a third line would slow every host");

static void make_room_for_cells(struct cells *cells) {
    cells->room = 2 * cells->count + 1024;
    struct cell *all = on_huge_pages(cells->room * sizeof *all);
    if (cells->count) memcpy(all, cells->all, cells->count * sizeof *all);
    free(cells->all);
    cells->all = all;
}

HOT struct cell *new_cell(struct cells *cells) {
    if (unlikely(cells->first_free == NONE)) {
        if (cells->count == cells->room) make_room_for_cells(cells);
        return cells->all + cells->count++;
    }
    struct cell *cell = cells->all + cells->first_free;
    cells->first_free = cell->next_free;
    return cell;
}
