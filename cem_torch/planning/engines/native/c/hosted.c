/* The planner as a library for Python to call. */

#define _POSIX_C_SOURCE 200809L
#include <time.h>

#include "settings.h"
#include "step.h"

static double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

size_t memory_bytes(void) { return sizeof(Memory); }

size_t workspace_bytes(int threads) { return WORKSPACE_BYTES(threads); }

int step(Call *call) {
    call->clock = call->seconds < INFINITY ? seconds_now : NULL;
    return plan_once(call);
}
