/* What a step works on. The names in capitals are the planner's settings. */

#define SOME(count) ((count) > 0 ? (count) : 1) /* C has no empty arrays */
#define PARTS(count, size) (((count) + (size) - 1) / (size))

/* Samples come in mirrored halves. A block is a vector of samples, and a tile is a few blocks of
 * the first half with their mirror images: what one thread draws and rolls out at a time. */
#define HALF_BLOCKS PARTS(PARTS(SAMPLES, 2), LANES)
#define TILE (HALF_BLOCKS < LARGEST_TILE ? HALF_BLOCKS : LARGEST_TILE)
#define TILES PARTS(HALF_BLOCKS, TILE)
#define PADDED (SAMPLES + LANES)

/* Refinement's variables: a point, which is what the next step depends on, and the step. */
#define POINT (REFINES ? REALS + LOOKS_BACK * ACTIONS : 0)
#define VARIABLES (POINT + ACTIONS)

typedef real Plan[KNOTS][ACTIONS]; /* in half-ranges from the centre, or indices of choices */
typedef vec Plans[KNOTS][ACTIONS]; /* a block of them */
typedef vec Steps[HORIZON][ACTIONS];

/* One environment's, from step to step. `Memory` in memory.py describes the fields. */
typedef struct {
    uint64_t keys[2];
    int64_t clock, left, assumed;
    Plan mean, std, plan, move, kept[SOME(KEPT)];
    real probs[CHOICES ? KNOTS : 1][ACTIONS][SOME(CHOICES)];
    real sent[SENT][ACTIONS];
    real gains[REFINES ? HORIZON : 1][ACTIONS][SOME(POINT)];
    real path[REFINES ? HORIZON : 1][SOME(POINT)];
} Memory;

/* A block of rollouts, part of the way along the horizon. */
typedef struct {
    vec x[SOME(REALS)], previous[ACTIONS], cost, violation;
    i64 whole[SOME(INTEGERS)];
    mask flag[SOME(FLAGS)], running;
    mask outside; /* whether an index was out of range */
} Rollout;

/* Derivatives by the state's numbers, by the action before if anything looks back, and by the
 * action. `values` are the next state's numbers and the limits, and `motion` is how they change in
 * a direction. `curvature` is how the gradient does, with the limits added to the cost at `prices`.
 */
typedef struct {
    vec direction[VARIABLES], prices[SOME(LIMITS)];
    vec values[SOME(REALS + LIMITS)], motion[SOME(REALS + LIMITS)];
    vec gradient[VARIABLES], curvature[VARIABLES];
} Slopes;

typedef struct {
    i64 t;
    vec discount, noise[SOME(NOISES)], policy_noise[ACTIONS];
    Slopes *slopes;
} Moment;

/* The bounds of one call. */
typedef struct {
    real low[ACTIONS], high[ACTIONS];             /* of actions */
    real lowest[ACTIONS], highest[ACTIONS];       /* of steps */
    real loose_low[ACTIONS], loose_high[ACTIONS]; /* of samples, which may overshoot */
    real width[ACTIONS];                          /* the method's std, shrunk as the range is */
} Range;

enum { FAILED = 1, WAS_OUTSIDE = 2, INFEASIBLE = 4, DIVERGING = 8 }; /* the bits of a result */

typedef void Task(void *job, int item, int worker);

/* The arguments of a step. Arrays lead with the environment; those from `low` on may be null. */
typedef struct {
    const Tables *tables;
    const void *const *tensors; /* the state's parts, the context's, and the model's own */
    void *workspace;
    const Memory *before;
    Memory *after;
    real *action;
    const real *low, *high, *applied;

    Memory *chosen; /* holds the plan that the action comes from */
    real *actions;  /* that plan, as actions for each step */
    uint8_t *found, *feasible;
    real *costs, *violations; /* [envs][ITERATIONS][SAMPLES] */
    real *weights, *samples;  /* of the last iteration; SAMPLES moves fastest */

    void (*in_parallel)(Task *task, void *job, int items, int threads);
    double (*clock)(void);
    double seconds; /* left for the step, if there is a clock */
    int envs, threads;
    int iterations; /* how many were run */
    bool is_blind;  /* the input is unusable, so the step falls back without a search */
} Call;

/* One environment during a step. */
typedef struct {
    const Call *call;
    const Tables *tables;
    Memory *memory;
    Range range;
    Plan proposals[SOME(PROPOSALS)], last_plan;
    int index, iterations, trouble;
    bool is_due, has_found, was_outside;
} Env;

typedef struct {
    real score;
    int sample;
} Ranked;

/* The candidates of one iteration. Numbers of samples index all but the vectors. */
typedef struct {
    Env *env;
    int count, pairs, blocks; /* blocks in each half */
    Plans samples[2 * HALF_BLOCKS], sums;
    vec shares[2 * HALF_BLOCKS];
    real cost[PADDED], violation[PADDED], score[PADDED], weight[PADDED];
    Ranked ranking[SAMPLES];
    bool was_outside[TILES];
    Plan edits[2], centre;
    real edges[CHOICES ? KNOTS : 1][ACTIONS][SOME(CHOICES)];
} Population;

INLINE int first_of_block(const Population *p, int half, int block) {
    return half * p->pairs + block * LANES;
}

/* How many samples there are from the block's first to the end of its half. */
INLINE int left_in_block(const Population *p, int half, int block) {
    return (half ? p->count : p->pairs) - first_of_block(p, half, block);
}

/* The block and the lane of a sample, as one number. */
INLINE int slot_of(const Population *p, int sample) {
    return sample < p->pairs ? sample : sample - p->pairs + p->blocks * LANES;
}

#define EACH_NUMBER(k, a)                                                                          \
    EACH(k, KNOTS)                                                                                 \
        EACH(a, ACTIONS)

static void get_plan(Plan plan, Plans block, int lane) {
    EACH_NUMBER(k, a) plan[k][a] = block[k][a][lane];
}
