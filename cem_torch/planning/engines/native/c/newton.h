/* The algebra of refinement, as in newton.py, in double precision. Rows are whole vectors long. */

#define WIDE (VECTOR_BYTES == 16 ? 2 : 4)
#define WIDTH(count) (PARTS(count, 4) * 4)
#define MOST(a, b) ((a) > (b) ? (a) : (b))

#define Y (1 + POINT)     /* y = (1, point) */
#define Z (1 + VARIABLES) /* z = (1, point, step) */
#define UNKNOWNS (REFINES > 0 && TAPS > 0 ? KNOTS * ACTIONS : 0)
#define REFINED (REFINES ? HORIZON : 1)
#define ROWS (LIMITS + (LIMITS_CHANGE ? 4 : 2) * ACTIONS) /* the constraint's, bounds, and rates   \
                                                           */
#define LEAST_CURVATURE 1.2e-77

typedef double doubles __attribute__((vector_size(8 * WIDE), aligned(8), may_alias));
typedef double Row[WIDTH(Z)];
typedef double KnotRow[WIDTH(1 + UNKNOWNS)];

typedef struct {
    Row motions[REFINED][Y]; /* the next y is motion z */
    Row costs[REFINED][Z];   /* a step costs z' cost z / 2 */
    Row final[Z];
    Row limits[REFINED][ROWS]; /* each is limit z <= 0 */
} Expansion;

/* One limit at one step: value + slack - excess = 0, and price + rest is the price of excess. */
typedef struct {
    double slack, excess, price, rest, weight, shift, moves[3];
} Limit;

typedef struct {
    Row policy[REFINED][ACTIONS], offsets[REFINED];
    KnotRow knots;
} Solution;

typedef struct {
    Solution best, next;
    Limit limits[REFINED][ROWS];
    bool is_stiff; /* whether the limits' weights count */
    Row value[Z], product[Z], total[Z];
    KnotRow effects[UNKNOWNS ? HORIZON + 1 : 1][Z], weighted[Z], condensed[1 + UNKNOWNS];
} Algebra;

INLINE double finite_or_zero(double x) { return fabs(x) < INFINITY ? x : 0; }

INLINE double dot(const double *a, const double *b, int count) {
    double sum = 0;
    EACH(i, count) sum += a[i] * b[i];
    return sum;
}

INLINE void add_scaled(double *to, double factor, const double *row, int width) {
    int vectors = width / WIDE;
    UNROLLED EACH(j, vectors)
        ((doubles *)to)[j] += factor * ((const doubles *)row)[j];
}

/* out (rows x width) += a b, where a[i][k] lies at i down + k across. */
INLINE void add_product(void *out, const void *a, int down, int across, const void *b, int rows,
                        int inner, int width) {
    enum { BLOCK = 6 }; /* vectors of a row that are summed at once */
    EACH(i, rows)
        for (int first = 0; first < width / WIDE; first += BLOCK) {
            int count = least_of(BLOCK, width / WIDE - first);
            doubles *row = (doubles *)out + i * (width / WIDE) + first, sums[BLOCK] = {{0}};
            EACH(k, inner) {
                double factor = ((const double *)a)[i * down + k * across];
                const doubles *other = (const doubles *)b + k * (width / WIDE) + first;
                UNROLLED EACH(j, count)
                    sums[j] += factor * other[j];
            }
            UNROLLED EACH(j, count)
                row[j] += sums[j];
        }
}

/* out += b' a b, for a (size x size) and b (size x columns). `scratch` is shaped like b. */
INLINE void add_sandwich(void *out, Row *a, const void *b, void *scratch, int size, int columns,
                         int width) {
    memset(scratch, 0, (size_t)(size * width) * sizeof(double));
    add_product(scratch, a, WIDTH(Z), 1, b, size, size, width);
    add_product(out, b, 1, width, scratch, columns, size, width);
}

/* Minimise a quadratic over all but its `lead` first variables, by elimination. Their rows then
 * hold minus the minimum in the leading columns, and the leading rows what is left of the cost.
 * Returns the unit of cost. */
INLINE double minimise(double *matrix, int width, int lead, int size) {
    double trace = 0, slopes = 0;
    for (int i = lead; i < size; i++)
        trace += matrix[i * width + i], slopes += fabs(matrix[i * width]);
    for (int i = lead; i < size; i++)
        matrix[i * width + i] += trace * (DAMPING * DBL_EPSILON) + LEAST_CURVATURE;
    for (int i = lead; i < size; i++) {
        double *pivot = matrix + i * width, scale = 1 / pivot[i];
        int vectors = width / WIDE;
        UNROLLED EACH(j, vectors)
            ((doubles *)pivot)[j] *= scale;
        EACH(other, size)
            if (other != i)
                add_scaled(matrix + other * width, -matrix[other * width + i], pivot, width);
    }
    return (trace + slopes) / (size - lead);
}

/* Step t's cost, with the limits' stiffness, into `work->total`. */
static void set_total(Algebra *work, const Expansion *e, int t) {
    memcpy(work->total, e->costs[t], sizeof work->total);
    EACH(r, work->is_stiff ? ROWS : 0) {
        const Limit *limit = &work->limits[t][r];
        const double *row = e->limits[t][r];
        double pull = limit->price + limit->weight * (row[0] + limit->shift);
        for (int i = 1; i < Z; i++) {
            if (row[i] == 0) continue;
            double slope = work->total[i][0] + pull * row[i];
            add_scaled(work->total[i], limit->weight * row[i], row, WIDTH(Z));
            work->total[i][0] = work->total[0][i] = slope;
        }
    }
}

static double riccati(Algebra *work, Expansion *e, Solution *found) {
    double unit = 0;
    memcpy(work->value, e->final, sizeof work->value);
    for (int t = REFINED - 1; t >= 0; t--) {
        set_total(work, e, t);
        add_sandwich(work->total, work->value, e->motions[t], work->product, Y, Z, WIDTH(Z));
        unit += minimise(work->total[0], WIDTH(Z), Y, Z) / REFINED;
        EACH(a, ACTIONS)
            EACH(i, Y) found->policy[t][a][i] = -work->total[Y + a][i];
        EACH(i, Y)
            EACH(j, Y) work->value[i][j] = i + j ? (work->total[i][j] + work->total[j][i]) / 2 : 0;
    }
    EACH(t, REFINED) {
        double *z = found->offsets[t];
        EACH(i, Y) z[i] = t ? dot(e->motions[t - 1][i], found->offsets[t - 1], Z) : i == 0;
        EACH(a, ACTIONS) z[Y + a] = dot(found->policy[t][a], z, Y);
    }
    return unit;
}

/* How each step's z depends on the changes of the knots. */
static void find_effects(const Env *env, Algebra *work, Expansion *e) {
    memset(work->effects, 0, sizeof work->effects);
    work->effects[0][0][0] = 1;
    EACH(t, UNKNOWNS ? HORIZON : 0) {
        EACH(tap, TAPS)
            EACH(a, ACTIONS) {
                int at = tap_at(env, tap, t);
                work->effects[t][Y + a][1 + env->tables->tap_knots[at] * ACTIONS + a] +=
                    env->tables->tap_weights[at];
            }
        add_product(work->effects[t + 1], e->motions[t], WIDTH(Z), 1, work->effects[t], Y, Z,
                    WIDTH(1 + UNKNOWNS));
    }
}

static double on_knots(Algebra *work, Expansion *e, Solution *found) {
    int size = 1 + UNKNOWNS, steps = UNKNOWNS ? HORIZON : 0;
    memset(work->condensed, 0, sizeof work->condensed);
    EACH(t, steps) {
        set_total(work, e, t);
        add_sandwich(work->condensed, work->total, work->effects[t], work->weighted, Z, size,
                     WIDTH(size));
    }
    add_sandwich(work->condensed, e->final, work->effects[steps], work->weighted, Y, size,
                 WIDTH(size));
    double unit = minimise(work->condensed[0], WIDTH(size), 1, size);
    EACH(i, size) found->knots[i] = i ? -work->condensed[i][0] : 1;
    EACH(t, steps)
        EACH(i, Z) found->offsets[t][i] = dot(work->effects[t][i], found->knots, size);
    return unit;
}

#define EACH_LIMIT(t, r)                                                                           \
    EACH(t, REFINED)                                                                               \
        EACH(r, ROWS)

static void begin_limits(Algebra *work, const Expansion *e, double unit) {
    double sizes[ROWS] = {0}, smallest = INFINITY;
    EACH_LIMIT(t, r) {
        double size = fabs(e->limits[t][r][0]);
        for (int i = 1; i < Z; i++) size += 1e-3 * fabs(e->limits[t][r][i]);
        sizes[r] = r < LIMITS ? MOST(sizes[r], size) : 1;
    }
    EACH(r, LIMITS) smallest = sizes[r] > 0 && sizes[r] < smallest ? sizes[r] : smallest;
    EACH_LIMIT(t, r) {
        Limit *limit = &work->limits[t][r];
        double most =
            unit * (r < LIMITS ? PRICE / (smallest < INFINITY ? smallest : 1) : BOUND_PRICE);
        limit->slack = MOST(-e->limits[t][r][0], FIRST_SLACK * (sizes[r] > 0 ? sizes[r] : 1));
        limit->price = fmin(FIRST_GAP * unit / limit->slack, most / 2);
        limit->rest = most - limit->price;
        limit->excess = FIRST_GAP * unit / limit->rest;
    }
}

/* Leaves the least of the costs within the limits in `work->best`. */
static void within_limits(Algebra *work, Expansion *e) {
    double (*solve)(Algebra *, Expansion *, Solution *) = UNKNOWNS ? on_knots : riccati;
    work->is_stiff = false;
    double unit = solve(work, e, &work->best) + LEAST_CURVATURE, cut = 1, missed = 1;
    EACH_LIMIT(t, r) work->is_stiff |= !(dot(e->limits[t][r], work->best.offsets[t], Z) <= 0);
    if (work->is_stiff) begin_limits(work, e, unit);
    EACH(iteration, work->is_stiff ? MOST_ITERATIONS : 0) {
        double gap = 0, primal = TO_THE_EDGE, dual = TO_THE_EDGE, sum = 0;
        EACH_LIMIT(t, r) {
            const Limit *x = &work->limits[t][r];
            gap += (x->slack * x->price + x->excess * x->rest) * (0.5 / (REFINED * ROWS));
        }
        double aim = MOST(cut * gap, LAST_GAP * unit / 2);
        EACH_LIMIT(t, r) {
            Limit *x = &work->limits[t][r];
            double per_both = 1 / (x->price * x->rest);
            x->weight = 1 / ((x->slack * x->rest + x->excess * x->price) * per_both);
            x->shift = aim * (x->rest - x->price) * per_both;
        }
        solve(work, e, &work->next);
        EACH(t, REFINED)
            EACH(i, Z) sum += work->next.offsets[t][i];
        if (!(fabs(sum) < INFINITY)) break;
        work->best = work->next;
        EACH_LIMIT(t, r) {
            Limit *x = &work->limits[t][r];
            double rise = x->weight * (dot(e->limits[t][r], work->best.offsets[t], Z) + x->shift);
            x->moves[0] = (aim - x->slack * rise) / x->price - x->slack;
            x->moves[1] = (aim + x->excess * rise) / x->rest - x->excess;
            x->moves[2] = rise;
            if (-x->moves[0] > primal * x->slack) primal = -x->moves[0] / x->slack;
            if (-x->moves[1] > primal * x->excess) primal = -x->moves[1] / x->excess;
            if (-rise > dual * x->price) dual = -rise / x->price;
            if (rise > dual * x->rest) dual = rise / x->rest;
        }
        primal = TO_THE_EDGE / primal, dual = TO_THE_EDGE / dual;
        EACH_LIMIT(t, r) {
            Limit *x = &work->limits[t][r];
            x->slack += primal * x->moves[0], x->excess += primal * x->moves[1];
            x->price += dual * x->moves[2], x->rest -= dual * x->moves[2];
        }
        double short_by = 1 - fmin(primal, dual);
        missed *= 1 - primal, cut = fmin(fmax(short_by * short_by, 0.02), 0.5);
        if (gap <= LAST_GAP * unit && missed <= LAST_GAP) break;
    }
    if (UNKNOWNS > 0) { /* only for the gains */
        riccati(work, e, &work->next);
        memcpy(work->best.policy, work->next.policy, sizeof work->best.policy);
    }
}
