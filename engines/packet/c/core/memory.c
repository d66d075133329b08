/* Aligned and large blocks of memory. */
#include <sys/mman.h>

#include "core/basics.h"

#define HUGE_PAGE (2 << 20)

void *aligned_zeroed(size_t bytes) {
    void *memory = aligned_alloc(CACHE_LINE, later(bytes + -bytes % CACHE_LINE, CACHE_LINE));
    if (!memory) abort();
    return memset(memory, 0, bytes);
}

void *on_huge_pages(size_t least_bytes) {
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
