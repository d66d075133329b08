/* The threads that help the main one. Each has a shard, and spins between its tasks. */
#include <sched.h>
#include <signal.h>
#include <time.h>

#include "simulator/rooms.h"

#define SPINS_BEFORE_YIELDING 4096
/* A helper that has lost its core holds everything up, so they are left out for some calls. */
#define MOST_STALLED_SHARE 0.3
#define CALLS_WITHOUT_HELP 8

static void spin(void) {
#if defined __x86_64__
    __builtin_ia32_pause();
#elif defined __aarch64__
    __asm__ volatile("yield");
#endif
}

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec * 1e-9;
}

/* Whether it was still on offer. */
static int take_task(struct shard *shard) {
    if (!__atomic_load_n(&shard->is_offered, __ATOMIC_RELAXED) ||
        !__atomic_exchange_n(&shard->is_offered, 0, __ATOMIC_ACQUIRE))
        return 0;
    do_task(shard, shard->task);
    __atomic_store_n(&shard->answer.is_done, 1, __ATOMIC_RELEASE);
    return 1;
}

static void *help(void *argument) {
    struct shard *shard = argument;
    const u32 *is_over = &shard->sim->crew.is_over;
    for (u32 idle = 0; !__atomic_load_n(is_over, __ATOMIC_RELAXED); idle++) {
        if (take_task(shard)) idle = 0;
        idle < SPINS_BEFORE_YIELDING ? spin() : (void)sched_yield();
    }
    return 0;
}

/* Python's own thread is to hear every signal. Without a thread, the main one does its work. */
static void summon_helpers(struct simulator *sim) {
    struct crew *crew = &sim->crew;
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    crew->is_over = 0;
    while (crew->helper_count + 1 < sim->shard_count &&
           !pthread_create(crew->helpers + crew->helper_count, 0, help,
                           sim->shards + crew->helper_count + 1))
        crew->helper_count++;
    pthread_sigmask(SIG_SETMASK, &before, 0);
    crew->began = seconds();
    crew->stalled = 0;
}

static void await_answer(struct crew *crew, struct shard *shard) {
    for (u32 spins = 0; !__atomic_load_n(&shard->answer.is_done, __ATOMIC_ACQUIRE);) {
        if (spins++ < SPINS_BEFORE_YIELDING) {
            spin();
            continue;
        }
        const double began = seconds();
        sched_yield();
        crew->stalled += seconds() - began;
    }
}

void do_everywhere(struct simulator *sim, struct task task, int is_worth_sharing) {
    struct crew *crew = &sim->crew;
    struct shard *first = sim->shards, *end = first + sim->shard_count;
    if (!is_worth_sharing || crew->calls_alone || sim->shard_count == 1) {
        FOR_EACH_SHARD(shard, sim) do_task(shard, task);
        return;
    }
    if (!crew->helper_count) summon_helpers(sim);
    for (struct shard *shard = first + 1; shard < end; shard++) {
        shard->task = task;
        __atomic_store_n(&shard->answer.is_done, 0, __ATOMIC_RELAXED);
        __atomic_store_n(&shard->is_offered, 1, __ATOMIC_RELEASE);
    }
    do_task(first, task);
    for (struct shard *shard = first + 1; shard < end; shard++) take_task(shard);
    for (struct shard *shard = first + 1; shard < end; shard++) await_answer(crew, shard);
}

void dismiss_helpers(struct simulator *sim) {
    struct crew *crew = &sim->crew;
    crew->calls_alone -= crew->calls_alone > 0;
    if (!crew->helper_count) return;
    if (crew->stalled > MOST_STALLED_SHARE * (seconds() - crew->began))
        crew->calls_alone = CALLS_WITHOUT_HELP;
    __atomic_store_n(&crew->is_over, 1, __ATOMIC_RELAXED);
    while (crew->helper_count) pthread_join(crew->helpers[--crew->helper_count], 0);
}
