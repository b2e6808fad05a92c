/* Refinement, as in refiner.py. */

typedef struct {
    Path best, trial; /* the best plan so far, and the one that the next step starts from */
    Paths paths;
    Plans knots;
    Gains gains;
    real ahead[REFINED][ACTIONS];
    real reach; /* the largest action that is trusted, as in trust.py */
    Expander expander;
    Algebra algebra;
} Refinement;

static void copy_lane(Rollout *to, int lane, const Rollout *from, int source) {
    EACH(i, REALS) to->x[i][lane] = from->x[i][source];
    EACH(i, INTEGERS) to->whole[i][lane] = from->whole[i][source];
    EACH(i, FLAGS) to->flag[i][lane] = from->flag[i][source];
    EACH(a, ACTIONS) to->previous[a][lane] = from->previous[a][source];
    to->running[lane] = from->running[source];
}

static void pick(const Env *env, Refinement *w, Path *path, int lane) {
    const Paths *paths = &w->paths;
    EACH(t, REFINED + 1) {
        EACH(i, POINT) path->points[t][i] = point_at(env, paths, t, i)[lane];
        if (t == REFINED) break;
        if (t % LANES == 0) path->along[t / LANES] = paths->along[0];
        copy_lane(&path->along[t / LANES], t % LANES, &paths->along[t], lane);
        EACH(a, ACTIONS) path->steps[t][a] = paths->steps[t][a][lane];
    }
    path->end = paths->along[0];
    copy_lane(&path->end, 0, &paths->along[REFINED], lane);
    get_plan(path->plan, TAPS ? w->knots : w->paths.steps, lane);
    path->cost = paths->cost[lane], path->violation = paths->violation[lane];
    path->is_held = false;
}

/* The costs of the block, with infinity for the plans that have an action beyond reach. */
static vec within_reach(Refinement *w, real reach) {
    vec costs = w->paths.cost, (*plans)[ACTIONS] = TAPS ? w->knots : w->paths.steps;
    EACH(k, UNBOUNDED ? KNOTS : 0)
        EACH(a, ACTIONS)
            costs =
                where(HOLDS(at_least(plans[k][a], -plans[k][a]) > reach), splat(INFINITY), costs);
    return costs;
}

/* The cheapest of those that break the limits least replaces the best so far, if it is better. */
static void keep_best(const Env *env, Refinement *w, vec costs, int count) {
    const Paths *paths = &w->paths;
    real least = w->best.cost < INFINITY ? w->best.violation : INFINITY;
    EACH(l, count)
        if (costs[l] < INFINITY && paths->violation[l] < least) least = paths->violation[l];
    real cost = w->best.violation <= AS_BROKEN * least ? w->best.cost : INFINITY;
    int best = -1;
    EACH(l, count)
        if (paths->violation[l] <= AS_BROKEN * least && costs[l] < cost) cost = costs[best = l];
    if (best >= 0) pick(env, w, &w->best, best);
}

static void follow_knots(const Env *env, Scratch *s, Refinement *w, Gains gains, vec share) {
    EACH(t, HORIZON)
        EACH(a, ACTIONS) w->paths.steps[t][a] = curve_at(env, w->knots, t, a);
    follow(env, s, &w->paths, gains, env->memory->path, share);
    judge(env, s, &w->paths);
}

/* A path that stays where it is, at rest. It is no rollout, so it cannot fall over. */
static void hold(const Env *env, Refinement *w) {
    Paths *paths = &w->paths;
    EACH(t, REFINED) {
        paths->along[t + 1] = paths->along[0];
        EACH(a, ACTIONS) {
            vec last = t ? paths->steps[t - 1][a] : splat(last_sent(env, a));
            paths->steps[t][a] = allowed(env, a, splat(env->tables->rest[a]), last);
            paths->along[t + 1].previous[a] = action_of(env, a, paths->steps[t][a]);
        }
    }
    pick(env, w, &w->trial, 0);
    w->trial.is_held = true;
}

/* Choose between the sampled plan, and the last one under its gains. */
static void begin_refining(const Env *env, Scratch *s, Refinement *w) {
    Paths *paths = &w->paths;
    const Range *range = &env->range;
    w->reach = TRUST_REACH;
    EACH_NUMBER(k, a) {
        w->reach = MOST(w->reach, TRUST_REACH * (real)fabs(env->memory->plan[k][a]));
        w->knots[k][a] = splat(env->last_plan[k][a]);
        w->knots[k][a][0] = env->memory->plan[k][a];
        w->knots[k][a] = clip(w->knots[k][a], splat(range->lowest[a]), splat(range->highest[a]));
    }
    vec share = splat(1);
    share[0] = 0;
    follow_knots(env, s, w, TAPS ? NULL : env->memory->gains, share);
    bool is_lost = env->memory->left == 0 || within_reach(w, w->reach)[1] == INFINITY;
    bool is_new =
        is_lost || (paths->cost[0] < paths->cost[1] && paths->violation[0] <= paths->violation[1]);
    pick(env, w, &w->best, 0);
    keep_best(env, w, paths->cost, is_lost ? 1 : 2);
    if (is_lost && !TAPS) hold(env, w);
    else pick(env, w, &w->trial, !is_new);
    memset(w->expander.prices, 0, sizeof w->expander.prices);
}

/* Add the margins to the constraint's limits, and set the bounds and any rate limits. */
static void set_limits(const Env *env, Expansion *e, const Path *path) {
    double largest[SOME(LIMITS)] = {0};
    EACH(t, REFINED)
        EACH(r, LIMITS) largest[r] = MOST(largest[r], fabs(e->limits[t][r][0]));
    EACH(t, REFINED) {
        EACH(r, LIMITS) {
            double *row = e->limits[t][r], size = largest[r];
            EACH(i, POINT) size += fabs(row[1 + i] * path->points[t][i]);
            EACH(a, ACTIONS) size += fabs(row[Y + a]) * (1 + fabs(path->steps[t][a]));
            row[0] += MARGIN * least_of(t + 1, 4) * size;
        }
        EACH(a, ACTIONS)
            EACH(side, ROWS - LIMITS > 2 * ACTIONS ? 4 : 2) {
                double *row = e->limits[t][LIMITS + side * ACTIONS + a], sign = side % 2 ? -1 : 1;
                double value = path->steps[t][a], edge;
                if (side < 2) {
                    edge = (side ? env->range.lowest : env->range.highest)[a];
                } else {
                    edge = (side % 2 ? env->tables->fall : env->tables->rise)[a];
                    value -= t ? path->steps[t - 1][a] : last_sent(env, a);
                    row[Y - ACTIONS + a] = -sign;
                }
                row[0] = fmax(sign * (value - edge), -FARTHEST), row[Y + a] = sign;
            }
    }
}

/* Find the step from `w->trial`, and return the violation that it foresees. */
static double find_step(const Env *env, Scratch *s, Refinement *w) {
    Expansion *e = &w->expander.expansion;
    Algebra *work = &w->algebra;
    double foreseen = 0;
    expand(env, s, &w->expander, &w->trial);
    set_limits(env, e, &w->trial);
    if (UNKNOWNS > 0) find_effects(env, work, e);
    within_limits(work, e);
    bool is_priced = work->is_stiff;
    EACH(t, is_priced ? REFINED : 0)
        EACH(r, LIMITS) is_priced &= work->limits[t][r].price < work->limits[t][r].rest;
    EACH(t, REFINED) {
        const double *z = work->best.offsets[t];
        EACH(r, LIMITS) {
            foreseen += fmax(dot(e->limits[t][r], z, Z), 0);
            w->expander.prices[t][r] = is_priced ? (real)work->limits[t][r].price : 0;
        }
        /* A step on its bound is pushed a little past it, and has no gain. */
        EACH(a, ACTIONS) {
            const double *policy = work->best.policy[t][a];
            int side = (z[Y + a] + e->limits[t][LIMITS + a][0] > -AT_BOUND) -
                       (e->limits[t][LIMITS + ACTIONS + a][0] - z[Y + a] > -AT_BOUND);
            w->ahead[t][a] =
                (real)finite_or_zero((real)(side ? z[Y + a] + 2 * AT_BOUND * side : policy[0]));
            EACH(i, POINT) w->gains[t][a][i] = side ? 0 : (real)finite_or_zero((real)policy[1 + i]);
        }
    }
    return foreseen;
}

/* Roll out a block of the lengths of that step. */
static void try_lengths(const Env *env, Scratch *s, Refinement *w, int first) {
    vec lengths = load(env->tables->lengths + first);
    if (UNKNOWNS > 0) {
        EACH(i, UNKNOWNS) {
            int k = i / ACTIONS, a = i % ACTIONS;
            vec change = (real)finite_or_zero(w->algebra.best.knots[1 + i]) * lengths;
            w->knots[k][a] = clip(w->trial.plan[k][a] + change, splat(env->range.lowest[a]),
                                  splat(env->range.highest[a]));
        }
        follow_knots(env, s, w, NULL, lengths);
        return;
    }
    EACH(t, REFINED)
        EACH(a, ACTIONS) w->paths.steps[t][a] = w->trial.steps[t][a] + w->ahead[t][a] * lengths;
    follow(env, s, &w->paths, w->gains, w->trial.points, splat(1));
    judge(env, s, &w->paths);
}

/* Whether the cost along that step is the parabola that the step was computed from. */
static bool is_parabola(const Env *env, Scratch *s, Refinement *w) {
    real costs[LENGTHS], error = 0;
    EACH(i, LENGTHS) {
        if (i % LANES == 0) try_lengths(env, s, w, i);
        costs[i] = w->paths.cost[i % LANES];
        if (env->tables->parabola[i] != 0) error += env->tables->parabola[i] * costs[i];
    }
    return fabs(error) < TRUST_TOLERANCE * fabs(costs[0] - costs[LENGTHS - 1]);
}

static void refine(Env *env, Scratch *s, Refinement *w) {
    Memory *memory = env->memory;
    EACH(attempt, 1 + RETRIES) {
        double foreseen = find_step(env, s, w);
        real reach = !UNBOUNDED || is_parabola(env, s, w) ? INFINITY : w->reach;
        /* The first block comes last, so that the whole step is at hand. */
        for (int first = (LENGTHS - 1) / LANES * LANES; first >= 0; first -= LANES) {
            try_lengths(env, s, w, first);
            keep_best(env, w, within_reach(w, reach), least_of(LANES, LENGTHS - first));
        }
        if (!(w->paths.violation[0] > AS_BROKEN * foreseen && w->paths.cost[0] < INFINITY)) break;
        pick(env, w, &w->trial, 0);
    }
    w->trial = w->best;
    if (w->best.cost == INFINITY) return;
    env->has_found = true;
    if (memcmp(memory->plan, w->best.plan, sizeof(Plan))) {
        memcpy(memory->plan, w->best.plan, sizeof(Plan));
        memcpy(memory->mean, memory->plan, sizeof(Plan));
        memcpy(memory->kept[0], memory->plan, sizeof(Plan));
    }
    memcpy(memory->path, w->best.points, sizeof memory->path);
    memcpy(memory->gains, w->gains, sizeof memory->gains);
}
