/* Rollouts of the first particle's model, with no noise, under gains. As in nominal.py. */

typedef real Gains[REFINED][ACTIONS][SOME(POINT)];
typedef real Points[REFINED][SOME(POINT)];

/* A block of plans, with where they lead. */
typedef struct {
    Steps steps;
    Rollout along[REFINED + 1];
    vec cost, violation;
} Paths;

/* Number i of the point at step t: the state's numbers, and then the step before. */
INLINE vec point_at(const Env *env, const Paths *paths, int t, int i) {
    if (i < REALS) return paths->along[t].x[i];
    return t ? paths->steps[t - 1][i - REALS] : splat(last_sent(env, i - REALS));
}

/* Roll out the steps that `paths` holds, each corrected by its lane's share of the gains. */
static void follow(const Env *env, Scratch *s, Paths *paths, Gains gains, Points points,
                   vec share) {
    Rollout *r = paths->along;
    vec action[ACTIONS];
    begin_rollout(env, s, CALM, r);
    EACH(t, REFINED) {
        EACH(a, ACTIONS) {
            vec change = {0}, last = t ? paths->steps[t - 1][a] : splat(last_sent(env, a));
            EACH(i, gains ? POINT : 0)
                change += gains[t][a][i] * (point_at(env, paths, t, i) - points[t][i]);
            change = where(is_finite(change), share * change, splat(0));
            paths->steps[t][a] = allowed(env, a, paths->steps[t][a] + change, last);
            action[a] = action_of(env, a, paths->steps[t][a]);
        }
        set_moment(env, &s->now, DELAY + t, CALM);
        r[t + 1] = r[t];
        transition(&r[t + 1], action, &s->now, &s->fixed);
    }
    Rollout end = r[REFINED];
    finish(&end, action, &s->now, &s->fixed);
    paths->cost = where(end.outside, splat(NAN), end.cost);
    paths->violation = end.violation;
}

/* Their costs and violations as they count: with every particle, and infinite if unusable. */
static void judge(const Env *env, Scratch *s, Paths *paths) {
    if (!IS_CERTAIN) {
        EACH(t, HORIZON)
            EACH(a, ACTIONS) s->actions[0][DELAY + t][a] = action_of(env, a, paths->steps[t][a]);
        roll_out(env, s, 1);
        paths->cost = s->costs[0][0], paths->violation = s->violations[0];
    }
    paths->violation = usable(paths->violation);
    paths->cost = where(is_finite(paths->violation), usable(paths->cost), splat(INFINITY));
}

/* The plan from the present state, with as much of its gains as keeps the constraint. Its first
 * step goes into `step`, and the result is whether all of it keeps the constraint. */
static bool follow_plan(const Env *env, Scratch *s, Paths *paths, real step[ACTIONS]) {
    Memory *memory = env->memory;
    real(*steps)[ACTIONS] = (real(*)[ACTIONS])s->actions[1], least = INFINITY;
    bool keeps = true;
    planned(env, s->plans, NULL, HORIZON, steps);
    for (int first = 0; first < (CONSTRAINED && REFINES > 0 ? SHARES : 1); first += LANES) {
        EACH(t, HORIZON)
            EACH(a, ACTIONS) paths->steps[t][a] = splat(steps[t][a]);
        follow(env, s, paths, memory->gains, memory->path, load(env->tables->shares + first));
        vec broken = usable(paths->along[least_of((int)memory->left, REFINED)].violation);
        if (CONSTRAINED) judge(env, s, paths);
        EACH(l, least_of(LANES, SHARES - first)) {
            if (first + l > 0 && !((real)AS_BROKEN * broken[l] < least)) continue;
            least = broken[l], keeps = paths->violation[l] <= 0;
            EACH(a, ACTIONS) step[a] = paths->steps[0][a][l];
        }
    }
    return keeps;
}
