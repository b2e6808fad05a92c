/* A plan in time, as in timeline.py: its steps, what may be sent, and the shift. */

INLINE real encode(const Tables *tables, int a, real action) {
    action = CHOICES ? OF_LIBM(trunc)(action) : action;
    return (clamp(action, tables->low[a], tables->high[a]) - tables->origin[a]) / tables->unit[a];
}

INLINE vec decode(const Tables *tables, int a, vec step, real low, real high) {
    vec action = clip(step * tables->unit[a] + tables->origin[a], splat(low), splat(high));
    return WHOLE_ACTIONS ? OF_REAL(round)(action) : action;
}

/* The same for an action that is returned, in which rest is exact. */
static real executed(const Tables *tables, int a, real step, real low, real high) {
    if (!CHOICES && step == tables->rest[a]) return clamp(tables->rest_action[a], low, high);
    return decode(tables, a, splat(step), low, high)[0];
}

/* The step nearest to `wanted` that keeps max_change after `last`, unless the bounds forbid. */
INLINE vec limited(const Tables *tables, int a, vec wanted, vec last, real lowest, real highest) {
    wanted = clip(wanted, splat(lowest), splat(highest));
    if (!LIMITS_CHANGE) return wanted;
    wanted = clip(wanted, last + tables->fall[a], last + tables->rise[a]);
    return clip(wanted, splat(lowest), splat(highest));
}

INLINE vec allowed(const Env *env, int a, vec wanted, vec last) {
    return limited(env->tables, a, wanted, last, env->range.lowest[a], env->range.highest[a]);
}

INLINE vec action_of(const Env *env, int a, vec step) {
    return decode(env->tables, a, step, env->range.low[a], env->range.high[a]);
}

INLINE real last_sent(const Env *env, int a) { return env->memory->sent[SENT - 1][a]; }

/* Where the spline's tables hold this tap of step t. */
INLINE int tap_at(const Env *env, int tap, int t) {
    return (tap * SPACING + (int)(env->memory->clock % SPACING)) * HORIZON + t;
}

INLINE vec curve_at(const Env *env, Plans knots, int t, int a) {
    if (!TAPS) return knots[t][a];
    vec base = knots[env->tables->tap_knots[tap_at(env, 0, t)]][a], value = base;
    for (int tap = 1; tap < TAPS; tap++) {
        int at = tap_at(env, tap, t);
        value += (knots[env->tables->tap_knots[at]][a] - base) * env->tables->tap_weights[at];
    }
    return value;
}

/* The step of the horizon that is nearest to a knot. */
INLINE int step_of_knot(const Env *env, int k) {
    int t = k * SPACING - (int)(env->memory->clock % SPACING);
    return t < 0 ? 0 : least_of(t, HORIZON - 1);
}

static void actions_of(const Env *env, Plans knots, vec (*actions)[ACTIONS]) {
    EACH(a, ACTIONS) {
        vec step = splat(last_sent(env, a));
        EACH(t, HORIZON) {
            vec wanted = curve_at(env, knots, t, a);
            step = LIMITS_CHANGE ? allowed(env, a, wanted, step) : wanted;
            actions[t][a] = action_of(env, a, step);
        }
    }
}

static void splat_plan(Plans block, Plan plan) {
    EACH_NUMBER(k, a) block[k][a] = splat(plan[k][a]);
}

/* Search anew from a step that is held throughout. */
static void restart(const Tables *tables, Memory *memory, const real *held) {
    EACH_NUMBER(k, a) {
        memory->plan[k][a] = memory->mean[k][a] = held[a];
        memory->std[k][a] = tables->std[a];
        memory->move[k][a] = 0;
        EACH(i, KEPT) memory->kept[i][k][a] = held[a];
        EACH(c, CHOICES)
            memory->probs[k][a][c] = blend(tables->even[a * CHOICES + c], c == held[a], (real)0.01);
    }
    memset(memory->gains, 0, sizeof memory->gains);
    memset(memory->path, 0, sizeof memory->path);
}

static void set_range(Env *env) {
    const Tables *tables = env->tables;
    const Call *call = env->call;
    Range *range = &env->range;
    EACH(a, ACTIONS) {
        real low = range->low[a] = call->low ? call->low[env->index * ACTIONS + a] : tables->low[a];
        real high = range->high[a] =
            call->low ? call->high[env->index * ACTIONS + a] : tables->high[a];
        real lowest = range->lowest[a] = call->low ? encode(tables, a, low) : tables->lowest[a];
        real highest = range->highest[a] = call->low ? encode(tables, a, high) : tables->highest[a];
        real slack = call->low ? OVERSHOOT * clamp(highest - lowest, 0, 2) : 0;
        range->loose_low[a] = clamp(lowest - slack, tables->lowest[a], INFINITY);
        range->loose_high[a] = clamp(highest + slack, -INFINITY, tables->highest[a]);
        range->width[a] =
            tables->std[a] * (call->low ? clamp((highest - lowest) / 2, NARROWEST, 1) : 1);
    }
}

/* Move the mean toward what followed the past moments that were most like this one. */
static void recall(Env *env) {
    Memory *memory = env->memory;
    int lead = (HORIZON + 1) / 2, count = 0;
    Ranked nearest[MATCHES + 1];
    EACH(start, SENT - lead - HORIZON + 1) {
        if (SENT - start > memory->clock) continue;
        real gap = 0;
        EACH(t, lead)
            EACH(a, ACTIONS) {
                real difference = memory->sent[start + t][a] - memory->sent[SENT - lead + t][a];
                gap += difference * difference;
            }
        int place = count;
        for (; place > 0 && gap < nearest[place - 1].score; place--)
            nearest[place] = nearest[place - 1];
        nearest[place] = (Ranked){gap, start};
        count = least_of(count + 1, MATCHES);
    }
    if (count < MATCHES) return;
    EACH_NUMBER(k, a) {
        real sum = 0;
        EACH(i, MATCHES) sum += memory->sent[nearest[i].sample + lead + step_of_knot(env, k)][a];
        memory->mean[k][a] = blend(memory->mean[k][a], RECALL_GAIN * (sum / MATCHES), RECALL);
    }
}

/* After any search: who has no plan left rests. */
static void conclude(Env *env) {
    Memory *memory = env->memory;
    if (env->is_due) memory->left = env->has_found ? HORIZON : RESTS_ON_FAILURE ? 0 : memory->left;
    if (memory->left == 0) restart(env->tables, memory, env->tables->rest);
}

/* The plan's first steps, of which the very first may be given. One that a search failed to renew
 * ends at rest. */
static void planned(const Env *env, Plans scratch, const real *first, int count,
                    real (*steps)[ACTIONS]) {
    int64_t left = env->memory->left, end = left <= HORIZON - REPLAN_EVERY ? left : HORIZON;
    splat_plan(scratch, env->memory->plan);
    EACH(a, ACTIONS) {
        vec step = splat(last_sent(env, a));
        EACH(t, count) {
            vec wanted = t < end ? curve_at(env, scratch, t, a) : splat(env->tables->rest[a]);
            step = allowed(env, a, first && t == 0 ? splat(first[a]) : wanted, step);
            steps[t][a] = step[0];
        }
    }
}

/* Drop the first row of an array, and hold the last. */
#define SHIFT(rows) memmove((rows), (char *)(rows) + sizeof *(rows), sizeof(rows) - sizeof *(rows))

/* The memory one step later, once `step` has been sent. */
static void advance(Env *env, const real *step) {
    Memory *memory = env->memory;
    if ((memory->clock + 1) % SPACING == 0) {
        SHIFT(memory->mean);
        SHIFT(memory->std);
        SHIFT(memory->probs);
        SHIFT(memory->plan);
        SHIFT(memory->move);
        EACH(i, KEPT) SHIFT(memory->kept[i]);
    }
    SHIFT(memory->gains);
    SHIFT(memory->path);
    SHIFT(memory->sent);
    memcpy(memory->sent[SENT - 1], step, sizeof memory->sent[0]);
    memory->clock += 1;
    memory->left -= memory->left > 0;
    memory->assumed = 0;
}
