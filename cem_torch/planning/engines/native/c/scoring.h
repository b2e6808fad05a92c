/* From candidate plans to costs, as in scoring.py: particles, delay and risk. */

/* What one thread needs to draw a tile and roll it out. */
typedef struct {
    Fixed fixed;
    Moment now;
    Rollout rollouts[2 * TILE];
    vec actions[2 * TILE][DELAY + HORIZON][ACTIONS];
    vec costs[2 * TILE][PARTICLES], violations[2 * TILE];
    mask outside[2 * TILE];
    f32 white[NOISE_LENGTH][TILE], coloured[NOISE_LENGTH][TILE];
    Plans plans;
} Scratch;

#define CALM (-1) /* in place of a particle: the first one, with no noise */

/* Step t, counted from now. A particle's noise is the same for all candidates. */
static void set_moment(const Env *env, Moment *now, int t, int particle) {
    uint64_t key = env->memory->keys[1];
    vec *noise = now->noise;
    now->t = splat_i64(t);
    now->discount = splat(DISCOUNTED && t >= DELAY ? env->tables->discounts[t - DELAY] : 1);
    EACH(part, NOISES ? STATE_PARTS : 0) {
        int size = (int)env->tables->part_sizes[part];
        key = next_key(key ^ NOISE_STREAM);
        for (int i = 0; i < size; i += LANES) {
            uint32_t first = (uint32_t)(t * PARTICLES + particle) * (uint32_t)size + (uint32_t)i;
            f32 drawn = uniform(key, first), room;
            make_normal(&drawn, &room, 1);
            EACH(l, least_of(LANES, size - i)) *noise++ = splat(particle == CALM ? 0 : drawn[l]);
        }
    }
}

/* The action that last took effect (0), or one of those on their way. */
static vec recent_action(const Env *env, int i, int a) {
    const Tables *tables = env->tables;
    real step = env->memory->sent[SENT - 1 - DELAY + i][a];
    return splat(executed(tables, a, step, tables->low[a], tables->high[a]));
}

INLINE void clear_totals(Rollout *r, const Fixed *fixed) {
    r->cost = r->violation = splat(0);
    r->running = splat_bool(true);
    r->outside = fixed->outside;
}

/* Where a particle's rollouts start: after the actions on their way, for a model of one step. */
static void begin_rollout(const Env *env, Scratch *s, int particle, Rollout *r) {
    prepare(&s->fixed, env->call->tensors, env->index, particle == CALM ? 0 : particle);
    start(r, NULL, NULL, &s->fixed);
    clear_totals(r, &s->fixed);
    EACH(a, ACTIONS) r->previous[a] = recent_action(env, 0, a);
    EACH(t, SEQUENCE ? 0 : DELAY) {
        vec action[ACTIONS];
        EACH(a, ACTIONS) action[a] = recent_action(env, t + 1, a);
        set_moment(env, &s->now, t, particle);
        transition(r, action, &s->now, &s->fixed);
        clear_totals(r, &s->fixed);
    }
}

/* NaN and both infinities rank last. */
INLINE vec usable(vec scores) { return where(is_finite(scores), scores, splat(INFINITY)); }

/* The particles' costs as one. */
static vec risk_of(const Tables *tables, vec costs[PARTICLES]) {
    if (PARTICLES == 1) return costs[0];
    vec sum = splat(0), worst = splat(-INFINITY);
    EACH(p, PARTICLES) {
        costs[p] = usable(costs[p]);
        sum += costs[p];
        worst = at_least(worst, costs[p]);
    }
    if (!RISKS_TAIL) return RISKS_WORST ? worst : sum / PARTICLES;
    sum = splat(0);
    for (int p = 0; p < PARTICLES && tables->tail_shares[p] > 0; p++) {
        for (int q = p + 1; q < PARTICLES; q++) {
            vec larger = at_least(costs[p], costs[q]);
            costs[q] = at_most(costs[p], costs[q]);
            costs[p] = larger;
        }
        sum += costs[p] * tables->tail_shares[p];
    }
    return sum;
}

/* Score the first blocks of `actions`, into `costs[block][0]`, `violations` and `outside`.
 * They are one, or pairs that take turns at each step, so that the processor overlaps them. */
static void roll_out(const Env *env, Scratch *s, int blocks) {
    EACH(g, blocks) {
        s->violations[g] = splat(0);
        s->outside[g] = splat_bool(false);
        EACH(t, SEQUENCE ? DELAY : 0)
            EACH(a, ACTIONS) s->actions[g][t][a] = recent_action(env, t + 1, a);
    }
    EACH(particle, PARTICLES) {
        begin_rollout(env, s, particle, &s->rollouts[0]);
        for (int g = 1; g < blocks; g++) s->rollouts[g] = s->rollouts[0];
        for (int t = DELAY; t < (SEQUENCE ? 0 : DELAY + HORIZON); t++) {
            set_moment(env, &s->now, t, particle);
            if (blocks == 1) transition(s->rollouts, s->actions[0][t], &s->now, &s->fixed);
            for (int g = 0; g + 1 < blocks; g += 2)
                two_transitions(&s->rollouts[g], s->actions[g][t], s->actions[g + 1][t], &s->now,
                                &s->fixed);
        }
        EACH(g, blocks) {
            Rollout *r = &s->rollouts[g];
            finish(r, (vec *)s->actions[g], &s->now, &s->fixed);
            s->costs[g][particle] = where(r->outside, splat(NAN), r->cost);
            s->violations[g] = at_least(usable(r->violation), s->violations[g]);
            s->outside[g] |= r->outside;
        }
    }
    EACH(g, blocks) s->costs[g][0] = risk_of(env->tables, s->costs[g]);
}

/* The ith plan that the policy follows under the first particle's model. */
static void propose(Env *env, Scratch *s, int i) {
    if (i > 0 && !NOISY_POLICY) {
        memcpy(env->proposals[i], env->proposals[0], sizeof(Plan));
        return;
    }
    uint64_t key = next_key(env->memory->keys[0] ^ NOISE_STREAM);
    Rollout *r = &s->rollouts[0];
    vec step[ACTIONS], action[ACTIONS], (*steps)[ACTIONS] = s->actions[0];
    begin_rollout(env, s, CALM, r);
    EACH(a, ACTIONS) step[a] = splat(last_sent(env, a));
    EACH(t, HORIZON) {
        set_moment(env, &s->now, DELAY + t, CALM);
        EACH(a, NOISY_POLICY ? ACTIONS : 0) {
            f32 drawn = uniform(key, (uint32_t)((t * ACTIONS + a) * PROPOSALS + i)), room;
            make_normal(&drawn, &room, 1);
            s->now.policy_noise[a] = splat(drawn[0]);
        }
        policy(r, action, &s->now, &s->fixed);
        EACH(a, ACTIONS) {
            steps[t][a] = step[a] =
                allowed(env, a, splat(encode(env->tables, a, action[a][0])), step[a]);
            action[a] = action_of(env, a, step[a]);
        }
        transition(r, action, &s->now, &s->fixed);
    }
    EACH_NUMBER(k, a) env->proposals[i][k][a] = steps[step_of_knot(env, k)][a][0];
}
