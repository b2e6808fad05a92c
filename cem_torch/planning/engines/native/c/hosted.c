/* The planner as a library for Python to call. */

#include "clock.h"
#include "settings.h"
#include "step.h"

size_t memory_bytes(void) { return sizeof(Memory); }

size_t workspace_bytes(int threads, int envs) { return WORKSPACE_BYTES(threads, envs); }

int step(Call *call) {
    call->clock = call->seconds < INFINITY ? seconds_now : NULL;
    return plan_once(call);
}

/* One call of the model for each row, for check.py, which describes the columns. */
void try_model(const Call *call, bool finishes, double *row, int rows, int columns) {
    Scratch *s = &workspace_of(call).workers[0].scratch;
    Rollout *r = s->rollouts;
    vec *actions = s->actions[0][0];
    for (; rows > 0; rows--, row += columns) {
        const double *in = row + 4;
        double *out = row;
        prepare(&s->fixed, call->tensors, (int)row[0], (int)row[1]);
        clear_totals(r, &s->fixed);
        s->now.t = splat_i64((int64_t)row[2]);
        s->now.discount = splat((real)row[3]);
        EACH(i, REALS) r->x[i] = splat((real)*in++);
        EACH(i, INTEGERS) r->whole[i] = splat_i64((int64_t)*in++);
        EACH(i, FLAGS) r->flag[i] = splat_bool(*in++ != 0);
        EACH(a, ACTIONS) r->previous[a] = splat((real)*in++);
        EACH(i, (SEQUENCE ? DELAY + HORIZON : !finishes) * ACTIONS) actions[i] = splat((real)*in++);
        EACH(i, finishes ? 0 : NOISES) s->now.noise[i] = splat((real)*in++);
        (finishes ? finish : transition)(r, actions, &s->now, &s->fixed);
        *out++ = r->cost[0], *out++ = r->violation[0], *out++ = r->running[0] != 0;
        EACH(i, REALS) *out++ = r->x[i][0];
        EACH(i, INTEGERS) *out++ = (double)r->whole[i][0];
        EACH(i, FLAGS) *out++ = r->flag[i][0] != 0;
    }
}
