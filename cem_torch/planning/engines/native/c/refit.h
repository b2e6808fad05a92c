/* From costs back to memory, as in step.py: weigh, fit, smooth. */

/* Rank feasible samples by score, and the rest after them by violation. */
static void put_feasible_first(real *score, const real *violation, int count) {
    real bound = INFINITY, least = INFINITY, best = INFINITY, worst = -INFINITY;
    EACH(n, count) {
        if (violation[n] == INFINITY) score[n] = INFINITY;
        if (score[n] < INFINITY && violation[n] < bound) bound = violation[n];
    }
    EACH(n, count) {
        if (score[n] == INFINITY) continue;
        if (violation[n] > bound) least = violation[n] < least ? violation[n] : least;
        else best = score[n] < best ? score[n] : best, worst = score[n] > worst ? score[n] : worst;
    }
    real margin = 1000 * (worst - best + OF_LIBM(fabs)(worst) + TEMPERATURE) + (real)1e-20;
    real offset = 1 - OF_LIBM(log)(least);
    EACH(n, count) {
        if (score[n] < INFINITY && violation[n] > bound)
            score[n] = worst + margin * (offset + OF_LIBM(log)(violation[n]));
    }
}

/* With no branch, which sorting would mispredict half of the time. */
INLINE bool precedes(Ranked a, Ranked b) {
    return (a.score < b.score) | ((a.score == b.score) & (a.sample < b.sample));
}

/* Quicksort that puts only the places from `first` up to `end` in order. */
static void rank(Ranked *items, int count, int first, int end) {
    while (count > 1 && first < count && end > 0) {
        /* Any pivot would do. This one is not thrown by runs or by mirrored halves. */
        int chosen = (int)((int64_t)count * 3 / 7), below = 0;
        Ranked pivot = items[chosen];
        items[chosen] = items[count - 1];
        EACH(i, count - 1) {
            Ranked item = items[i];
            items[i] = items[below];
            items[below] = item;
            below += precedes(item, pivot);
        }
        items[count - 1] = items[below];
        items[below] = pivot;
        int above = count - below - 1; /* The shorter side recurses, which bounds the stack. */
        if (above <= below) {
            rank(items + below + 1, above, first - below - 1, end - below - 1);
            count = below;
        } else {
            rank(items, below, first, end);
            items += below + 1, count = above, first -= below + 1, end -= below + 1;
        }
    }
}

/* The least and the greatest finite score, and whether any score is above the least.
 * It leaves infinities behind the last score. */
static bool find_extremes(Population *p, real *lowest, real *highest) {
    vec lows = splat(INFINITY), highs = -lows, tops = -lows;
    EACH(l, LANES) p->score[p->count + l] = p->score[0];
    for (int n = 0; n < p->count; n += LANES) {
        vec scores = load(p->score + n);
        lows = at_most(lows, scores), tops = at_least(tops, scores);
        highs = at_least(highs, -usable(-scores));
    }
    *lowest = INFINITY, *highest = -INFINITY;
    EACH(l, LANES) {
        p->score[p->count + l] = INFINITY;
        *lowest = lows[l] < *lowest ? lows[l] : *lowest;
        *highest = highs[l] > *highest ? highs[l] : *highest;
    }
    return any(HOLDS(tops > *lowest));
}

/* Put the places from `first` up to `end` of `ranking` in order. Counting is far quicker than
 * sorting, so a bisection first finds a bound that leaves out most of the other samples. */
static void rank_samples(Population *p, int first, int end, real lowest, real highest) {
    real bound = INFINITY;
    for (int round = 0, within = p->count; round < 16 && within > end + end / 8 + 1; round++) {
        real middle = lowest + (highest - lowest) / 3;
        mask tally = {0};
        for (int n = 0; n < p->count; n += LANES) tally -= HOLDS(load(p->score + n) <= middle);
        int below = 0;
        EACH(l, LANES) below += (int)tally[l];
        if (below >= end) bound = highest = middle, within = below;
        else lowest = middle;
    }
    int count = 0;
    EACH(n, p->count) {
        p->ranking[count] = (Ranked){p->score[n], n};
        count += p->score[n] <= bound;
    }
    rank(p->ranking, count, first, end);
}

/* exp(-gaps / temperature), and 0 before its square could become subnormal, which is slow. */
INLINE vec soft_weight(vec gaps, real coldness) {
    vec exponent = gaps * -coldness;
    return where(HOLDS(exponent > -40), OF_REAL(safe_exp)(at_least(exponent, splat(-40))),
                 splat(0));
}

/* The temperature that gives the gaps in `weight` an effective sample size of `size`. */
static real temperature_for(const Population *p, int count, real unit, real size) {
    real position = 0, last = 0;
    EACH(point, 12) {
        real coldness = OF_LIBM(exp)(3 - (real)point / 2) / unit;
        vec sums = {0}, squares = {0};
        for (int n = 0; n < count; n += LANES) {
            vec gaps = load(p->weight + n);
            if (!any(HOLDS(gaps * coldness < 40))) continue;
            vec weight = soft_weight(gaps, coldness);
            sums += weight;
            squares += weight * weight;
        }
        real sum = sum_of(sums), square = clamp(sum_of(squares), 1, INFINITY);
        real reached = OF_LIBM(log)(clamp(sum * sum / square, 1, INFINITY));
        if (point)
            position += clamp(
                (OF_LIBM(log)(size) - last) / clamp(reached - last, (real)1e-6, INFINITY), 0, 1);
        if (reached > OF_LIBM(log)(size)) break;
        last = reached;
    }
    return unit * OF_LIBM(exp)(position / 2 - 3);
}

/* Give the first `count` of `ranking` their `weight`. They are the elites in order, or else all. */
static void weigh(Population *p, int count, real lowest, real highest) {
    real temperature = clamp(TEMPERATURE, TINY, INFINITY), size = (real)(TARGET_ESS * count);
    int marker = least_of(count - 1, (int)(TARGET_ESS * count));
    if (ELITIST) rank_samples(p, 0, count, lowest, highest);
    else if (TARGET_ESS > 0) rank_samples(p, marker, marker + 1, lowest, highest);
    EACH(i, count) p->weight[i] = ELITIST ? p->ranking[i].score : p->score[i];
    EACH(l, LANES) p->weight[count + l] = INFINITY;
    for (int i = 0; i < count; i += LANES) {
        vec scores = load(p->weight + i), gaps = scores - lowest;
        store(p->weight + i, where(is_finite(scores), gaps, scores), LANES);
    }
    if (TEMPERATURE == 0 && TARGET_ESS == 0) {
        real fading = RANKED ? 1 / OF_LIBM(log)((real)count + (real)0.5) : 0;
        EACH(i, count)
            p->weight[i] = p->ranking[i].score < INFINITY
                               ? 1 - (RANKED ? fading * OF_LIBM(log)((real)i + 1) : 0)
                               : 0;
        return;
    }
    if (TARGET_ESS > 0) {
        real unit = p->ranking[marker].score - lowest;
        if (!(unit < INFINITY)) unit = highest - lowest;
        temperature = temperature_for(p, count, clamp(unit, OF_LIBM(sqrt)(TINY), INFINITY), size);
    }
    for (int i = 0; i < count; i += LANES)
        store(p->weight + i, soft_weight(load(p->weight + i), 1 / temperature), LANES);
}

/* Spread the weights over the blocks of samples, as shares that add up to 1. */
static void set_shares(Population *p, int count) {
    vec totals = {0};
    memset(p->shares, 0, sizeof p->shares);
    EACH(i, count) {
        unsigned slot = (unsigned)slot_of(p, ELITIST ? p->ranking[i].sample : i);
        p->shares[slot / LANES][slot % LANES] = p->weight[i];
    }
    EACH(b, 2 * p->blocks) totals += p->shares[b];
    EACH(b, 2 * p->blocks) p->shares[b] /= sum_of(totals);
}

/* The weighted mean of the samples' offsets from `centre`, or of their squares. */
INLINE void moment(Population *p, Plan centre, bool squared, Plan result) {
    memset(p->sums, 0, sizeof p->sums);
    EACH(b, 2 * p->blocks) {
        vec shares = p->shares[b];
        if (!any(HOLDS(shares > 0))) continue;
        EACH_NUMBER(k, a) {
            vec offset = p->samples[b][k][a] - centre[k][a];
            p->sums[k][a] += squared ? shares * offset * offset : shares * offset;
        }
    }
    EACH_NUMBER(k, a) result[k][a] = sum_of(p->sums[k][a]);
}

static void fit_normals(Population *p) {
    const Env *env = p->env;
    Memory *memory = env->memory;
    real(*fitted)[ACTIONS] = p->edits[0], (*variance)[ACTIONS] = p->edits[1]; /* now free */
    moment(p, memory->mean, false, fitted);
    EACH_NUMBER(k, a) fitted[k][a] += memory->mean[k][a];
    if (STD_WEIGHT > 0) moment(p, ADAPTS ? memory->mean : fitted, true, variance);
    EACH(a, ACTIONS) {
        real pooled = 0, width = env->range.width[a];
        EACH(k, ADAPTS && STD_WEIGHT > 0 ? KNOTS : 0) pooled += variance[k][a] / KNOTS;
        EACH(k, KNOTS) {
            real mean = blend(memory->mean[k][a], fitted[k][a], SMOOTHING),
                 *std = &memory->std[k][a];
            real longest = ADAPTS ? env->tables->longest_move[a] : INFINITY;
            if (STRIDES) memory->move[k][a] = clamp(mean - memory->mean[k][a], -longest, longest);
            memory->mean[k][a] = mean;
            if (STD_WEIGHT > 0)
                *std = blend(*std,
                             ADAPTS ? GAIN * OF_LIBM(sqrt)(pooled) : OF_LIBM(sqrt)(variance[k][a]),
                             STD_WEIGHT);
            if (ADAPTS) *std = clamp(*std, STD_FLOOR * width, STD_CEILING * width);
        }
    }
}

static void fit_choices(Population *p) {
    Memory *memory = p->env->memory;
    memset(p->edges, 0, sizeof p->edges); /* now free */
    EACH(b, 2 * p->blocks)
        EACH(l, LANES) {
            if (p->shares[b][l] > 0)
                EACH_NUMBER(k, a) p->edges[k][a][(int)p->samples[b][k][a][l]] += p->shares[b][l];
        }
    EACH_NUMBER(k, a)
        EACH(c, CHOICES)
            memory->probs[k][a][c] = blend(memory->probs[k][a][c], p->edges[k][a][c], SMOOTHING);
}

/* Whether the wide samples have beaten a plan that had settled. */
static bool is_surprised(const Population *p, int count) {
    const Env *env = p->env;
    real balance = 0;
    EACH(a, ACTIONS)
        if (!(env->memory->std[0][a] < STD_SETTLED * env->range.width[a])) return false;
    EACH(i, count) {
        bool is_wide = false;
        EACH(a, ACTIONS)
            is_wide |=
                env->tables->wide_axes[a * COLUMNS + (ELITIST ? p->ranking[i].sample : i)] > 0;
        balance += is_wide ? p->weight[i] : -p->weight[i];
    }
    return balance > 0;
}

/* Learn from the scores of a population, of which `count` get a weight. */
static void refit(Population *p, int count) {
    Env *env = p->env;
    Memory *memory = env->memory;
    if (CONSTRAINED) put_feasible_first(p->score, p->violation, p->count);
    real lowest, highest;
    bool is_informed = find_extremes(p, &lowest, &highest);
    weigh(p, count, lowest, highest);
    if (is_informed && !(ADAPTS && is_surprised(p, count))) {
        set_shares(p, count);
        if (CHOICES) fit_choices(p);
        else fit_normals(p);
    } else { /* Equal costs say nothing, and a surprise says little: search wide. */
        memset(memory->move, 0, sizeof memory->move);
        if (ADAPTS)
            EACH_NUMBER(k, a)
                memory->std[k][a] = env->range.width[a] * (is_informed ? STD_CEILING : 1);
    }
    memory->keys[0] = next_key(memory->keys[0]);
    if (lowest == INFINITY) return;

    env->has_found = true;
    int best = 0; /* the incumbent wins a tie */
    while (KEPT > 0 && p->score[best] != lowest) best++;
    EACH(i, least_of(KEPT, count)) {
        int slot = slot_of(p, i ? p->ranking[i].sample : best);
        get_plan(memory->kept[i], p->samples[slot / LANES], slot % LANES);
    }
    EACH_NUMBER(k, a)
        memory->plan[k][a] = EXECUTES_BEST ? memory->kept[0][k][a] : centre_of(memory, k, a);
}

/* Take the best sample in place of their average, if that is far worse. */
static void vet_average(Population *p, Scratch *s, int count) {
    Env *env = p->env;
    Memory *memory = env->memory;
    real averaged = 0, weights = 0, lowest, highest;
    vec sums = {0}, finite = {0};
    int best = 0;
    splat_plan(s->plans, memory->plan);
    actions_of(env, s->plans, s->actions[0] + DELAY);
    roll_out(env, s, 1);
    p->cost[p->count] = s->costs[0][0][0], p->violation[p->count] = s->violations[0][0];
    for (int n = 0; n <= p->count; n += LANES)
        store(p->score + n, usable(load(p->cost + n)), LANES);
    if (CONSTRAINED) put_feasible_first(p->score, p->violation, p->count + 1);
    real own = p->score[p->count];
    if (!find_extremes(p, &lowest, &highest)) return;
    for (int n = 0; n < p->count; n += LANES) {
        mask counts = is_finite(load(p->score + n));
        sums += where(counts, load(p->score + n), splat(0));
        finite += where(counts, splat(1), splat(0));
    }
    EACH(i, count) {
        if (p->weight[i] > 0)
            averaged += p->weight[i] * p->score[ELITIST ? p->ranking[i].sample : i];
        weights += p->weight[i];
    }
    averaged /= weights;
    real bound = blend(averaged, sum_of(sums) / sum_of(finite), 1 - SMOOTHING);
    if (!(own > bound + LEEWAY * (averaged - lowest))) return;
    while (p->score[best] != lowest) best++;
    get_plan(memory->plan, p->samples[slot_of(p, best) / LANES], slot_of(p, best) % LANES);
    if (!CHOICES) memcpy(memory->mean, memory->plan, sizeof(Plan));
}

/* What kept the last iteration from finding a good plan, if anything. */
static int trouble_in(const Population *p) {
    int sound = 0;
    bool has_feasible = !CONSTRAINED;
    for (int n = 0; n < p->count && p->count - sound >= NEARLY_ALL * p->count; n++)
        sound += OF_LIBM(fabs)(p->cost[n]) < HUGE_COST;
    for (int n = 0; n < p->count && !has_feasible; n++) has_feasible = !(p->violation[n] > 0);
    return (p->count - sound >= NEARLY_ALL * p->count ? DIVERGING : 0) |
           (has_feasible ? 0 : INFEASIBLE);
}

/* What a new step starts from. */
static void reopen(const Tables *tables, Memory *memory) {
    EACH_NUMBER(k, a) {
        real chance = clamp(tables->std[a] * STD_WEIGHT, 0, (real)0.9);
        EACH(c, CHOICES)
            memory->probs[k][a][c] =
                blend(memory->probs[k][a][c], tables->even[a * CHOICES + c], chance);
        if (!ADAPTS) memory->std[k][a] = tables->std[a];
    }
    EACH(i, 2) memory->keys[i] = next_key(memory->keys[i]);
}
