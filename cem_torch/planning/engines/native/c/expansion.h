/* A path's derivatives, as in expansion.py. They are taken with a step in each lane. */

/* One plan, with where it leads. */
typedef struct {
    Rollout along[PARTS(REFINED, LANES)], end; /* with step t in lane t */
    real points[REFINED + 1][SOME(POINT)], steps[REFINED][ACTIONS];
    Plan plan;
    real cost, violation;
    bool is_held; /* it stays where it is, and is no rollout */
} Path;

typedef struct {
    vec hessian[VARIABLES][VARIABLES], turned[VARIABLES][VARIABLES], axes[VARIABLES][VARIABLES];
    Slopes slopes;
    real prices[REFINED][SOME(LIMITS)];
    Expansion expansion;
} Expander;

/* Take the negative curvature out of symmetric matrices, one in each lane, by Jacobi rotations. */
static void make_convex(vec (*matrix)[VARIABLES], vec (*turned)[VARIABLES],
                        vec (*axes)[VARIABLES]) {
    bool has_turned = true;
    EACH(i, VARIABLES)
        EACH(j, VARIABLES) turned[i][j] = matrix[i][j], axes[i][j] = splat(i == j);
    for (int sweep = 0; has_turned && sweep < 12; sweep++) {
        has_turned = false;
        EACH(q, VARIABLES)
            EACH(p, q) {
                vec across = turned[p][q], pp = turned[p][p], qq = turned[q][q];
                vec size = OF_REAL(abs)(pp) + OF_REAL(abs)(qq);
                mask turns = HOLDS(OF_REAL(abs)(across) > EPSILON * size + (real)1e-18);
                if (!any(turns)) continue;
                has_turned = true;
                vec tangent = OF_REAL(jacobi_tangent)(pp, qq, across, turns);
                vec cosine = 1 / OF_REAL(sqrt)(1 + tangent * tangent), sine = tangent * cosine;
                EACH(k, VARIABLES) {
                    vec a = turned[p][k], b = turned[q][k], u = axes[p][k], v = axes[q][k];
                    turned[p][k] = cosine * a - sine * b, turned[q][k] = sine * a + cosine * b;
                    axes[p][k] = cosine * u - sine * v, axes[q][k] = sine * u + cosine * v;
                }
                turned[p][p] = pp - tangent * across, turned[q][q] = qq + tangent * across;
                turned[p][q] = turned[q][p] = splat(0);
                EACH(k, VARIABLES) turned[k][p] = turned[p][k], turned[k][q] = turned[q][k];
            }
    }
    EACH(k, VARIABLES) {
        vec concave = at_most(turned[k][k], splat(0));
        if (any(HOLDS(concave < 0)))
            EACH(i, VARIABLES)
                EACH(j, VARIABLES) matrix[i][j] -= concave * axes[k][i] * axes[k][j];
    }
}

/* Exactly at its goal, a squared norm shows no curvature. */
INLINE vec nudged(vec x) { return x + EPSILON * (1 + OF_REAL(abs)(x)); }

/* Expand the transitions from step `first` on, one in each of `lanes`; or with none, the finish. */
static void expand_block(const Env *env, Scratch *s, Expander *w, Rollout r, vec *action, int first,
                         int lanes) {
    Slopes *d = s->now.slopes = &w->slopes;
    Expansion *e = &w->expansion;
    real scales[VARIABLES]; /* of each variable in the model's own units */
    EACH(i, REALS) r.x[i] = nudged(r.x[i]);
    EACH(j, VARIABLES) scales[j] = j < REALS ? 1 : env->tables->unit[(j - REALS) % ACTIONS];
    EACH(j, VARIABLES) {
        EACH(i, VARIABLES) d->direction[i] = splat(i == j ? scales[j] : 0);
        (lanes ? transition_slopes : finish_slopes)(&r, action, &s->now, &s->fixed);
        EACH(i, VARIABLES) w->hessian[i][j] = d->curvature[i] * scales[i];
        EACH(l, lanes) {
            EACH(i, REALS) e->motions[first + l][1 + i][1 + j] = finite_or_zero(d->motion[i][l]);
            EACH(i, r.running[l] ? LIMITS : 0) {
                real value = d->values[REALS + i][l];
                e->limits[first + l][i][0] = fabs(value) < INFINITY ? value : -1;
                e->limits[first + l][i][1 + j] = finite_or_zero(d->motion[REALS + i][l]);
            }
        }
    }
    EACH(i, VARIABLES)
        EACH(j, i + 1) {
            vec mean = w->hessian[i][j] / 2 + w->hessian[j][i] / 2;
            w->hessian[i][j] = w->hessian[j][i] = where(is_finite(mean), mean, splat(0));
        }
    make_convex(w->hessian, w->turned, w->axes);
    EACH(l, lanes ? lanes : 1) {
        Row *cost = lanes ? e->costs[first + l] : e->final;
        EACH(i, VARIABLES) {
            cost[0][1 + i] = cost[1 + i][0] = finite_or_zero(d->gradient[i][l] * scales[i]);
            EACH(j, VARIABLES) cost[1 + i][1 + j] = w->hessian[i][j][l];
        }
    }
}

static void expand(const Env *env, Scratch *s, Expander *w, const Path *path) {
    Expansion *e = &w->expansion;
    vec action[ACTIONS] = {{0}};
    memset(e, 0, sizeof *e);
    prepare(&s->fixed, env->call->tensors, env->index, 0);
    set_moment(env, &s->now, DELAY, CALM);
    for (int first = 0; first < REFINED; first += LANES) {
        int lanes = least_of(LANES, REFINED - first);
        EACH(l, LANES) {
            int t = l < lanes ? first + l : first;
            s->now.t[l] = DELAY + t;
            s->now.discount[l] = DISCOUNTED ? env->tables->discounts[t] : 1;
            EACH(a, ACTIONS) action[a][l] = action_of(env, a, nudged(splat(path->steps[t][a])))[0];
            EACH(i, LIMITS) w->slopes.prices[i][l] = w->prices[t][i];
        }
        expand_block(env, s, w, path->along[first / LANES], action, first, lanes);
        EACH(l, path->is_held ? lanes : 0)
            EACH(i, REFINES ? REALS : 0)
                e->motions[first + l][1 + i][0] =
                    finite_or_zero(w->slopes.values[i][l] - path->points[first + l + 1][i]);
    }
    EACH(t, REFINED) {
        e->motions[t][0][0] = 1;
        EACH(a, POINT - REALS) e->motions[t][1 + REALS + a][Y + a] = 1;
    }
    expand_block(env, s, w, path->end, action, 0, 0);
}
