/* The linear algebra of refinement, as in newton.py. Rows of matrices are whole vectors long. */

#define WIDTH(count) (PARTS(count, LANES) * LANES)
#define MOST(a, b) ((a) > (b) ? (a) : (b))

#define Y (1 + POINT)     /* y = (1, point) */
#define Z (1 + VARIABLES) /* z = (1, point, step) */
#define UNKNOWNS (REFINES > 0 && TAPS > 0 ? KNOTS * ACTIONS : ACTIONS)
#define REFINED (REFINES ? HORIZON : 1)

typedef real Row[WIDTH(Z)];
typedef real KnotRow[WIDTH(1 + UNKNOWNS)];

typedef struct {
    Row motions[REFINED][Y]; /* the next y is motion z */
    Row costs[REFINED][Z];   /* a step costs z' cost z / 2 */
    Row final[Z];
} Expansion;

/* How far variables may fall and rise, and whether it is a rate limit that stops them. */
typedef struct {
    real below[UNKNOWNS], above[UNKNOWNS];
    bool fall_is_limited[UNKNOWNS], rise_is_limited[UNKNOWNS];
} Room;

typedef struct {
    Row value[Z], product[Z], total[Z], closed[Z];
    KnotRow effects[Z], weighted[Z], condensed[1 + UNKNOWNS];
    real system[UNKNOWNS][MOST(Z, 1 + UNKNOWNS)];
} Algebra;

/* out (rows x width) += a b, where a[i][k] lies at i down + k across. */
INLINE void add_product(void *out, const void *a, int down, int across, const void *b, int rows,
                        int inner, int width) {
    EACH(i, rows)
        for (int j = 0; j < width; j += LANES) {
            real *sum = (real *)out + i * width + j;
            vec sums = load(sum);
            EACH(k, inner)
                sums += ((const real *)a)[i * down + k * across] *
                        load((const real *)b + k * width + j);
            store(sum, sums, LANES);
        }
}

/* out += b' a b, for a (size x size) and b (size x columns). `scratch` is shaped like b. */
INLINE void add_sandwich(void *out, Row *a, const void *b, void *scratch, int size, int columns,
                         int width) {
    memset(scratch, 0, (size_t)(size * width) * sizeof(real));
    add_product(scratch, a, WIDTH(Z), 1, b, size, size, width);
    add_product(out, b, 1, width, scratch, columns, size, width);
}

INLINE real finite_or_zero(real x) { return OF_LIBM(fabs)(x) < INFINITY ? x : 0; }

/* Gauss-Jordan elimination, which leaves the solutions in the first `lead` columns. The rest is
 * positive definite but for rows of the identity, and so needs no pivoting. */
INLINE void solve(Algebra *work, int size, int lead) {
    EACH(i, size) {
        real *pivot = work->system[i], scale = 1 / pivot[lead + i];
        EACH(j, lead + size) pivot[j] *= scale;
        EACH(other, size) {
            real *row = work->system[other], factor = row[lead + i];
            if (other != i && factor != 0)
                EACH(j, lead + size) row[j] -= factor * pivot[j];
        }
    }
}

/* The policy that minimises a quadratic, given its variables' rows, which are `width` apart.
 * It is left in the first `lead` columns of `work->system`. */
INLINE void bounded(Algebra *work, const real *rows, int width, int size, int lead,
                    const Room *room, real reach, int passes) {
    bool held[UNKNOWNS], rises[UNKNOWNS], has_passed = true;
    real fixed[UNKNOWNS], floor = 0;
    EACH(i, size) {
        rises[i] = rows[i * width] < 0;
        held[i] = (rises[i] ? room->above[i] : -room->below[i]) <= AT_BOUND;
        fixed[i] = 0;
        floor += rows[i * width + lead + i];
    }
    floor = floor * (DAMPING * EPSILON) + OF_LIBM(sqrt)(TINY);
    for (int pass = 0; has_passed; pass++) {
        EACH(i, size) {
            const real *given = rows + i * width;
            real *row = work->system[i];
            if (held[i]) {
                EACH(j, lead + size) row[j] = j == lead + i;
                row[0] = fixed[i];
                if (lead > size && (rises[i] ? room->rise_is_limited : room->fall_is_limited)[i])
                    row[lead - size + i] = 1;
            } else if (pass < passes) {
                EACH(j, lead + size) row[j] = j < lead ? -given[j] : given[j];
                row[lead + i] += floor + OF_LIBM(fabs)(given[0]) / reach;
            }
        }
        if (pass == passes) break;
        solve(work, size, lead);
        has_passed = false;
        EACH(i, size) {
            real change = work->system[i][0];
            fixed[i] = clamp(change, room->below[i], room->above[i]);
            if (fixed[i] != change) has_passed = held[i] = true, rises[i] = change > 0;
        }
    }
}

/* One step of the Riccati pass, from the value of step t + 1 in `work->value` to that of t. */
static void step_back(Algebra *work, Expansion *e, int t, const Room *room, real reach,
                      Row policy[ACTIONS]) {
    memcpy(work->total, e->costs[t], sizeof work->total);
    add_sandwich(work->total, work->value, e->motions[t], work->product, Y, Z, WIDTH(Z));
    bounded(work, work->total[Y], WIDTH(Z), ACTIONS, Y, room, reach,
            least_of(ACTIONS, RICCATI_PASSES));
    memset(work->closed, 0, sizeof work->closed);
    EACH(i, Y) work->closed[i][i] = 1;
    EACH(a, ACTIONS)
        EACH(i, Y) policy[a][i] = finite_or_zero(work->closed[Y + a][i] = work->system[a][i]);
    memset(work->value, 0, sizeof work->value);
    add_sandwich(work->value, work->total, work->closed, work->product, Z, Y, WIDTH(Z));
}

/* The whole cost as a quadratic in the changes of the knots, in `work->condensed`. */
static void condense(const Env *env, Algebra *work, Expansion *e) {
    int width = WIDTH(1 + UNKNOWNS);
    memset(work->effects, 0, sizeof work->effects);
    memset(work->condensed, 0, sizeof work->condensed);
    work->effects[0][0] = 1;
    EACH(t, REFINED) {
        memset(work->effects[Y], 0, ACTIONS * sizeof(KnotRow));
        EACH(tap, TAPS)
            EACH(a, ACTIONS) {
                int at = tap_at(env, tap, t);
                work->effects[Y + a][1 + env->tables->tap_knots[at] * ACTIONS + a] +=
                    env->tables->tap_weights[at];
            }
        add_sandwich(work->condensed, e->costs[t], work->effects, work->weighted, Z, 1 + UNKNOWNS,
                     width);
        memset(work->weighted, 0, sizeof work->weighted);
        add_product(work->weighted, e->motions[t], WIDTH(Z), 1, work->effects, Y, Z, width);
        memcpy(work->effects, work->weighted, Y * sizeof(KnotRow));
    }
    add_sandwich(work->condensed, e->final, work->effects, work->weighted, Y, 1 + UNKNOWNS, width);
}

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
