/* Arrays that grow as needed. Beside each, its owner has a `size_t` with `_room` after the name. */
#pragma once
#include "allocation.h"

#define room_for(owner, array, count)                                                              \
    do {                                                                                           \
        if (unlikely((size_t)(count) > (owner)->array##_room)) {                                   \
            (owner)->array##_room = 2 * (size_t)(count);                                           \
            (owner)->array =                                                                       \
                resized((owner)->array, (owner)->array##_room * sizeof *(owner)->array);           \
        }                                                                                          \
    } while (0)
