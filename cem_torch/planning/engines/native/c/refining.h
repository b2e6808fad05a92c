/* One step of refinement, as in refiner.py. Derivatives are taken with a step in each lane. */

#define LENGTH_BLOCKS PARTS(LENGTHS, LANES)

typedef struct {
    Rollout along[PARTS(REFINED, LANES)], end; /* the plan's rollout, with step t in lane t */
    real points[REFINED][SOME(POINT)], steps[REFINED][ACTIONS];
    Row policies[REACHES][REFINED][ACTIONS];
    real knot_changes[REACHES][UNKNOWNS];
    Plans candidates[REFINES ? LENGTH_BLOCKS : 1];
    vec hessian[VARIABLES][VARIABLES], turned[VARIABLES][VARIABLES], axes[VARIABLES][VARIABLES];
    Slopes slopes;
    Expansion expansion;
    Algebra algebra;
} Refinement;

static void copy_lane(Rollout *to, int lane, const Rollout *from) {
    EACH(i, REALS) to->x[i][lane] = from->x[i][0];
    EACH(i, INTEGERS) to->whole[i][lane] = from->whole[i][0];
    EACH(i, FLAGS) to->flag[i][lane] = from->flag[i][0];
    EACH(a, ACTIONS) to->previous[a][lane] = from->previous[a][0];
    to->running[lane] = from->running[0];
}

/* Number i of a point: the state's numbers, and then the step before. */
INLINE vec point_of(const Rollout *r, const vec *last, int i) {
    return i < REALS ? r->x[i] : last[i - REALS];
}

/* Roll the plan out under the first particle's model, with no noise. */
static void follow_plan(const Env *env, Scratch *s, Refinement *w) {
    vec step[ACTIONS], action[ACTIONS];
    splat_plan(s->plans, env->memory->plan);
    begin_rollout(env, s, CALM, &w->end);
    EACH(a, ACTIONS) step[a] = splat(last_sent(env, a));
    EACH(t, REFINED) {
        if (t % LANES == 0) w->along[t / LANES] = w->end;
        copy_lane(&w->along[t / LANES], t % LANES, &w->end);
        EACH(i, POINT) w->points[t][i] = point_of(&w->end, step, i)[0];
        EACH(a, ACTIONS) {
            step[a] = allowed(env, a, curve_at(env, s->plans, t, a), step[a]);
            action[a] = action_of(env, a, step[a]);
            w->steps[t][a] = step[a][0];
        }
        set_moment(env, &s->now, DELAY + t, CALM);
        transition(&w->end, action, &s->now, &s->fixed);
    }
}

/* Exactly at its goal, a squared norm shows no curvature. */
INLINE vec nudged(vec x) { return x + EPSILON * (1 + OF_REAL(abs)(x)); }

/* Expand one function about `r`, whose first `lanes` are steps that go into `costs` and `motions`.
 */
static void expand(const Env *env, Scratch *s, Refinement *w, Rollout *r, vec *action, int lanes,
                   Row (*costs)[Z], Row (*motions)[Y]) {
    Slopes *d = s->now.slopes = &w->slopes;
    real scales[VARIABLES]; /* of each variable in the model's own units */
    EACH(i, REALS) r->x[i] = nudged(r->x[i]);
    EACH(j, VARIABLES) scales[j] = j < REALS ? 1 : env->tables->unit[(j - REALS) % ACTIONS];
    EACH(j, VARIABLES) {
        EACH(i, VARIABLES) d->direction[i] = splat(i == j ? scales[j] : 0);
        (motions ? transition_slopes : finish_slopes)(r, action, &s->now, &s->fixed);
        EACH(i, VARIABLES) w->hessian[i][j] = d->curvature[i] * scales[i];
        EACH(l, motions ? lanes : 0)
            EACH(i, REALS) motions[l][1 + i][1 + j] = finite_or_zero(d->motion[i][l]);
    }
    EACH(i, VARIABLES)
        EACH(j, i + 1) {
            vec mean = w->hessian[i][j] / 2 + w->hessian[j][i] / 2;
            w->hessian[i][j] = w->hessian[j][i] = where(is_finite(mean), mean, splat(0));
        }
    make_convex(w->hessian, w->turned, w->axes);
    EACH(l, lanes)
        EACH(i, VARIABLES) {
            costs[l][0][1 + i] = costs[l][1 + i][0] = finite_or_zero(d->gradient[i][l] * scales[i]);
            EACH(j, VARIABLES) costs[l][1 + i][1 + j] = w->hessian[i][j][l];
        }
}

static void expand_plan(const Env *env, Scratch *s, Refinement *w) {
    Expansion *e = &w->expansion;
    vec action[ACTIONS] = {{0}};
    memset(e, 0, sizeof *e);
    for (int first = 0; first < REFINED; first += LANES) {
        int lanes = least_of(LANES, REFINED - first);
        EACH(l, LANES) {
            int t = l < lanes ? first + l : first;
            s->now.t[l] = DELAY + t;
            s->now.discount[l] = DISCOUNTED ? env->tables->discounts[t] : 1;
            EACH(a, ACTIONS) action[a][l] = action_of(env, a, nudged(splat(w->steps[t][a])))[0];
        }
        expand(env, s, w, &w->along[first / LANES], action, lanes, e->costs + first,
               e->motions + first);
    }
    EACH(t, REFINED) {
        e->motions[t][0][0] = 1;
        EACH(a, POINT - REALS) e->motions[t][1 + REALS + a][Y + a] = 1;
    }
    expand(env, s, w, &w->end, action, 1, &e->final, NULL);
}

static void find_policies(const Env *env, Refinement *w, int reach) {
    memcpy(w->algebra.value, w->expansion.final, sizeof w->algebra.value);
    for (int t = REFINED - 1; t >= 0; t--) {
        Room room;
        EACH(a, ACTIONS) {
            real step = w->steps[t][a], before = t ? w->steps[t - 1][a] : last_sent(env, a);
            real below = env->range.lowest[a] - step, above = env->range.highest[a] - step;
            real fall = LIMITS_CHANGE ? before + env->tables->fall[a] - step : -INFINITY;
            real rise = LIMITS_CHANGE ? before + env->tables->rise[a] - step : INFINITY;
            room.fall_is_limited[a] = fall > below;
            room.rise_is_limited[a] = rise < above;
            room.below[a] = clamp(fall, below, 0);
            room.above[a] = clamp(rise, 0, above);
        }
        step_back(&w->algebra, &w->expansion, t, &room, env->tables->reaches[reach],
                  w->policies[reach][t]);
    }
}

/* For each candidate of a block, the number of its own reach: `first`, or else `second`. */
INLINE vec by_reach(int block, real first, real second) {
    mask is_first = {0};
    EACH(l, LANES) is_first[l] = -(block * LANES + l < LENGTHS / REACHES);
    return where(is_first, splat(first), splat(second));
}

/* A block of candidates that take their lengths of the Riccati step, corrected by the gains. */
static void follow_policies(const Env *env, Scratch *s, Refinement *w, int block, vec lengths) {
    vec(*steps)[ACTIONS] = w->candidates[block];
    Rollout *r = &s->rollouts[0];
    vec last[ACTIONS], action[ACTIONS];
    begin_rollout(env, s, CALM, r);
    EACH(a, ACTIONS) last[a] = splat(last_sent(env, a));
    EACH(t, least_of(REFINED, KNOTS)) {
        EACH(a, ACTIONS) {
            const real *own = w->policies[0][t][a], *damped = w->policies[1][t][a];
            vec correction = {0};
            EACH(i, POINT)
                correction += by_reach(block, own[1 + i], damped[1 + i]) *
                              (point_of(r, last, i) - w->points[t][i]);
            correction = where(is_finite(correction), correction, splat(0));
            steps[t][a] = allowed(
                env, a, w->steps[t][a] + by_reach(block, own[0], damped[0]) * lengths + correction,
                last[a]);
        }
        EACH(a, ACTIONS) action[a] = action_of(env, a, last[a] = steps[t][a]);
        set_moment(env, &s->now, DELAY + t, CALM);
        transition(r, action, &s->now, &s->fixed);
    }
}

static void find_candidates(const Env *env, Scratch *s, Refinement *w) {
    const Range *range = &env->range;
    real(*plan)[ACTIONS] = env->memory->plan;
    if (REFINES > 0 && TAPS > 0) {
        Room room = {0};
        EACH(i, UNKNOWNS) {
            int a = i % ACTIONS;
            real knot = clamp(plan[i / ACTIONS][a], range->lowest[a], range->highest[a]);
            room.below[i] = range->lowest[a] - knot;
            room.above[i] = range->highest[a] - knot;
        }
        condense(env, &w->algebra, &w->expansion);
        EACH(reach, REACHES) {
            bounded(&w->algebra, (real *)(w->algebra.condensed + 1), WIDTH(1 + UNKNOWNS), UNKNOWNS,
                    1, &room, env->tables->reaches[reach], KNOT_PASSES);
            EACH(i, UNKNOWNS) w->knot_changes[reach][i] = finite_or_zero(w->algebra.system[i][0]);
        }
    }
    EACH(b, REFINES ? LENGTH_BLOCKS : 0) {
        vec lengths = load(env->tables->lengths + b * LANES);
        if (!TAPS) follow_policies(env, s, w, b, lengths);
        EACH(i, TAPS ? UNKNOWNS : 0) {
            int k = i / ACTIONS, a = i % ACTIONS;
            vec low = splat(range->lowest[a]), high = splat(range->highest[a]);
            vec change = by_reach(b, w->knot_changes[0][i], w->knot_changes[1][i]) * lengths;
            w->candidates[b][k][a] = clip(clip(splat(plan[k][a]), low, high) + change, low, high);
        }
    }
}

static void refine(Env *env, Scratch *s, Refinement *w) {
    Memory *memory = env->memory;
    real scores[WIDTH(LENGTHS)], violations[WIDTH(LENGTHS)];
    int best = 0;
    follow_plan(env, s, w);
    expand_plan(env, s, w);
    EACH(reach, TAPS ? 1 : REACHES) find_policies(env, w, reach);
    find_candidates(env, s, w);
    EACH(b, REFINES ? LENGTH_BLOCKS : 0) {
        actions_of(env, w->candidates[b], s->actions[0] + DELAY);
        roll_out(env, s, 1);
        store(scores + b * LANES, usable(s->costs[0][0]), LANES);
        store(violations + b * LANES, s->violations[0], LANES);
    }
    if (REFINES > 0 && CONSTRAINED) put_feasible_first(scores, violations, LENGTHS);
    EACH(i, REFINES ? LENGTHS : 0)
        if (scores[i] < scores[best]) best = i;
    if (best) {
        get_plan(memory->plan, w->candidates[best / LANES], best % LANES);
        memcpy(memory->mean, memory->plan, sizeof(Plan));
        memcpy(memory->kept[0], memory->plan, sizeof(Plan));
        follow_plan(env, s, w);
    }
    EACH(t, REFINED)
        EACH(i, REFINES ? REALS : 0) {
            memory->path[t][i] = w->points[t][i];
            EACH(a, ACTIONS) memory->gains[t][a][i] = w->policies[0][t][a][1 + i];
        }
}

/* What the gains add to the plan's next step, for where the state really is. */
static void find_correction(const Env *env, Scratch *s, real correction[ACTIONS]) {
    const Memory *memory = env->memory;
    begin_rollout(env, s, CALM, &s->rollouts[0]);
    EACH(a, ACTIONS) {
        real sum = 0;
        EACH(i, REFINES ? REALS : 0)
            sum += memory->gains[0][a][i] * (s->rollouts[0].x[i][0] - memory->path[0][i]);
        correction[a] = finite_or_zero(sum);
    }
}
