/* From memory to candidate plans, as in search/sampling. */

#define GIVEN (KEPT + SAMPLES_MEAN + PROPOSALS) /* the first samples, which are not drawn */

static real centre_of(const Memory *memory, int k, int a) {
    int likeliest = 0;
    if (!CHOICES) return memory->mean[k][a];
    EACH(c, CHOICES)
        if (memory->probs[k][a][c] > memory->probs[k][a][likeliest]) likeliest = c;
    return (real)likeliest;
}

/* What all the samples of an iteration share. */
static void begin_population(Population *p, Env *env, int count) {
    const Tables *tables = env->tables;
    const Memory *memory = env->memory;
    p->env = env;
    p->count = count;
    p->pairs = PARTS(count, 2);
    p->blocks = PARTS(p->pairs, LANES);
    EACH_NUMBER(k, a) {
        real below = 0, chance = tables->std[a] * (1 - STD_WEIGHT);
        p->centre[k][a] = centre_of(memory, k, a);
        EACH(c, CHOICES)
            p->edges[k][a][c] = below +=
                blend(memory->probs[k][a][c], tables->even[a * CHOICES + c], chance);
        EACH(edit, ADAPTS ? 2 : 0) {
            real change = 0;
            EACH(i, NEIGHBOURS) {
                real neighbour = memory->mean[tables->neighbours[k * NEIGHBOURS + i]][a];
                change +=
                    (neighbour - memory->mean[k][a]) * tables->edit_weights[edit * NEIGHBOURS + i];
            }
            p->edits[edit][k][a] = change;
        }
    }
}

/* A block's part of one row of a table with a column for each sample. */
INLINE vec columns(const real *table, int row, int first) {
    return load(table + (size_t)row * COLUMNS + first);
}

/* Action a of a block of samples of a Box, from standard normals for each knot. */
INLINE void draw_positions(const Population *p, Plans block, int first, int a, f32 (*normals)[TILE],
                           int g, real sign) {
    const Tables *tables = p->env->tables;
    const Memory *memory = p->env->memory;
    const Range *range = &p->env->range;
    vec low = splat(range->loose_low[a]), high = splat(range->loose_high[a]);
    vec scale = splat(sign), stride = {0}, smoothed = {0}, delayed = {0};
    if (STRIDES) stride = columns(tables->strides, 0, first);
    if (ADAPTS) {
        int turn = (int)(((int64_t)memory->keys[0] >> 33) % ACTIONS),
            row = (a + turn + ACTIONS) % ACTIONS;
        scale *= memory->std[0][a] * columns(tables->own_axes, row, first) +
                 range->width[a] * columns(tables->wide_axes, row, first);
        smoothed = columns(tables->edit_amounts, 0, first);
        delayed = columns(tables->edit_amounts, 1, first);
    }
    const real *envelopes = tables->envelopes;
    EACH(k, KNOTS) {
        vec noise = __builtin_convertvector(normals[k * ACTION_BLOCK][g], vec);
        if (ENVELOPED) noise *= columns(envelopes, k, first);
        vec x = memory->mean[k][a] + noise * (ADAPTS ? scale : scale * memory->std[k][a]);
        if (STRIDES) x += stride * memory->move[k][a];
        if (ADAPTS) x = x + smoothed * p->edits[0][k][a] + delayed * p->edits[1][k][a];
        block[k][a] = clip(x, low, high);
    }
}

/* The same for choices. An envelope draws the edges between them toward the likeliest. */
INLINE void draw_choices(const Population *p, Plans block, int first, int a, f32 (*normals)[TILE],
                         int g, real sign) {
    const Range *range = &p->env->range;
    EACH(k, KNOTS) {
        f32 error = erf_f32(normals[k * ACTION_BLOCK][g] * (float)(sign * 0.70710678118654752));
        vec place = __builtin_convertvector(0.5f + 0.5f * error, vec), choice = {0},
            scale = splat(1);
        if (ENVELOPED) scale = OF_REAL(sqrt)(columns(p->env->tables->envelopes, k, first));
        EACH(c, CHOICES - 1) {
            real edge = p->edges[k][a][c], certain = p->centre[k][a] <= c;
            choice +=
                where(HOLDS(edge - (edge - certain) * (1 - scale) <= place), splat(1), splat(0));
        }
        block[k][a] = clip(choice, splat(range->loose_low[a]), splat(range->loose_high[a]));
    }
}

/* Put in the kept plans, the mean and the proposals, and keep max_change where a plan can. */
static void complete_block(Population *p, Plans block, int first) {
    Env *env = p->env;
    const Range *range = &env->range;
    EACH(n, first < GIVEN ? GIVEN : 0) {
        if (n < first || n >= first + LANES) continue;
        real(*plan)[ACTIONS] = p->centre;
        if (n < KEPT) plan = env->memory->kept[n];
        if (PROPOSALS > 0 && n >= KEPT + SAMPLES_MEAN)
            plan = env->proposals[n - KEPT - SAMPLES_MEAN];
        EACH_NUMBER(k, a)
            block[k][a][n - first] = clamp(plan[k][a], range->loose_low[a], range->loose_high[a]);
    }
    EACH(a, LIMITS_CHANGE && !TAPS ? ACTIONS : 0) {
        vec step = splat(last_sent(env, a));
        EACH(k, KNOTS)
            block[k][a] = step = limited(env->tables, a, block[k][a], step, range->loose_low[a],
                                         range->loose_high[a]);
    }
}

/* MPPI's term that pulls actions toward rest. */
static vec control_cost(const Env *env, Plans block) {
    const Memory *memory = env->memory;
    vec sum = {0};
    EACH_NUMBER(k, a) {
        real mean = memory->mean[k][a], std = memory->std[k][a];
        sum += CONTROL_COST * (mean - env->tables->rest[a]) / (std * std) * (block[k][a] - mean);
    }
    return sum;
}

/* Draw the samples of one tile, and score them. */
static void try_tile(Population *p, Scratch *s, int tile) {
    const Env *env = p->env;
    int base = tile * TILE, blocks = least_of(TILE, p->blocks - base);
    uint64_t key = env->memory->keys[0];
    EACH(a, REAL_ACTIONS) {
        EACH(k, NOISE_LENGTH)
            EACH(g, TILE) {
                uint32_t row = (uint32_t)(k * REAL_ACTIONS + a) * (uint32_t)p->pairs;
                s->white[k][g] = uniform(key, row + (uint32_t)((base + g) * LANES));
            }
        make_normal((f32 *)s->white, (f32 *)s->coloured, NOISE_LENGTH * TILE);
        if (COLOURED) colour(env->tables, s->white, s->coloured);
        EACH(half, 2)
            EACH(g, blocks) {
                vec(*block)[ACTIONS] = p->samples[half * p->blocks + base + g];
                f32(*normals)[TILE] = COLOURED ? s->coloured : s->white;
                int first = first_of_block(p, half, base + g);
                EACH(i, ACTION_BLOCK) {
                    int place = i * REAL_ACTIONS + a;
                    real sign = half ? -1 : 1;
                    if (CHOICES) draw_choices(p, block, first, place, normals + i, g, sign);
                    else draw_positions(p, block, first, place, normals + i, g, sign);
                }
            }
    }
    EACH(half, 2)
        EACH(g, blocks) {
            vec(*block)[ACTIONS] = p->samples[half * p->blocks + base + g];
            complete_block(p, block, first_of_block(p, half, base + g));
            actions_of(env, block, s->actions[half * blocks + g] + DELAY);
        }
    roll_out(env, s, 2 * blocks);
    p->was_outside[tile] = false;
    EACH(half, 2)
        EACH(g, blocks) {
            int first = first_of_block(p, half, base + g), count = left_in_block(p, half, base + g);
            int rolled = half * blocks + g;
            vec score = s->costs[rolled][0];
            store(p->cost + first, score, count);
            if (CONTROL_COST > 0)
                score += control_cost(env, p->samples[half * p->blocks + base + g]);
            store(p->score + first, usable(score), count);
            if (CONSTRAINED) store(p->violation + first, s->violations[rolled], count);
            if (any(s->outside[rolled]))
                EACH(l, least_of(LANES, count)) p->was_outside[tile] |= s->outside[rolled][l] != 0;
        }
}
