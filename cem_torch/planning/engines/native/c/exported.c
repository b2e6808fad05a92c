/* A planner exported by cem_torch. Its header says how to build and call it. */

#include "interface.h"
#include "settings.h"
#include "step.h"
#include "baked.h"

/* What the header keeps opaque, followed by the workspace. */
typedef struct {
    Memory memory, chosen;
} Kept;

#define OPAQUE_BYTES (sizeof(Kept) + WORKSPACE_BYTES(1, 1))

#ifdef ONLY_MEASURES
size_t opaque_bytes(void) { return OPAQUE_BYTES; }
#else
_Static_assert(OPAQUE_BYTES <= sizeof((NAME_memory *)0)->opaque, "the memory is too small");

static uint32_t hashed(uint32_t value, uint32_t *multiplier, uint32_t growth) {
    value ^= *multiplier;
    value *= *multiplier *= growth;
    return value ^ (value >> 16);
}

/* The keys that NumPy's SeedSequence gives, so that a seed means the same as in Python. */
static void make_keys(uint64_t seed, uint64_t keys[2]) {
    uint32_t pool[4] = {(uint32_t)seed, (uint32_t)(seed >> 32)}, multiplier = 0x43b0d7e5u;
    EACH(i, 4) pool[i] = hashed(pool[i], &multiplier, 0x931e8875u);
    EACH(from, 4)
        EACH(to, 4) {
            if (from == to) continue;
            pool[to] =
                0xca01f9ddu * pool[to] - 0x4973f715u * hashed(pool[from], &multiplier, 0x931e8875u);
            pool[to] ^= pool[to] >> 16;
        }
    multiplier = 0x8b51f9ddu;
    EACH(i, 4) pool[i] = hashed(pool[i], &multiplier, 0x58f38dedu);
    EACH(i, 2) keys[i] = pool[2 * i] | (uint64_t)pool[2 * i + 1] << 32;
}

void NAME_reset(NAME_memory *memory, uint64_t seed) {
    memset(memory, 0, sizeof *memory);
    Memory *own = &((Kept *)memory->opaque)->memory;
    make_keys(seed, own->keys);
    restart(&tables, own, tables.rest);
    EACH(i, SENT)
        EACH(a, ACTIONS) own->sent[i][a] = tables.rest[a];
    EACH(t, HORIZON)
        EACH(a, ACTIONS) memory->plan[t][a] = tables.rest_action[a];
}

static bool has_nan(const real *numbers, int count) {
    EACH(i, count)
        if (!numbers || numbers[i] != numbers[i]) return true;
    return false;
}

/* Cut bounds down to the action space, and say whether they leave an action. */
static bool narrow(const real *low, const real *high, real bounds[2][ACTIONS]) {
    EACH(a, ACTIONS) {
        real least = low ? low[a] : tables.low[a], most = high ? high[a] : tables.high[a];
        if (WHOLE_ACTIONS) least = OF_LIBM(ceil)(least), most = OF_LIBM(floor)(most);
        bounds[0][a] = least = clamp(least, tables.low[a], INFINITY);
        bounds[1][a] = most = clamp(most, -INFINITY, tables.high[a]);
        if (!(least <= most && least < INFINITY && most > -INFINITY)) return false;
    }
    return true;
}

#if EXECUTES
/* Turn a planned action into the machine's own. */
static void for_machine(const Call *call, const real *state, const real *context, real *action) {
    const void *const tensors[] = {TENSORS};
    Scratch *s = &workspace_of(call).workers[0].scratch;
    vec *planned = s->actions[0][0];
    prepare(&s->fixed, tensors, 0, 0);
    start(s->rollouts, NULL, NULL, &s->fixed);
    EACH(a, ACTIONS) planned[a] = splat(action[a]);
    execute(s->rollouts, planned, NULL, &s->fixed);
    EACH(a, ACTIONS) action[a] = planned[a][0];
    (void)context;
}

static /* since bounds would narrow the planned actions, and not the machine's */
#endif
    int NAME_step_within(NAME_memory *memory, const real *state, const real *context,
                         const real *low, const real *high, const real *applied, real *action) {
    Kept *kept = (Kept *)memory->opaque;
    const void *const tensors[] = {TENSORS};
    real bounds[2][ACTIONS];
    uint8_t is_kept;
    Call call = {.tables = &tables, .tensors = tensors, .workspace = kept + 1, .threads = 1};
    call.before = call.after = &kept->memory;
    call.chosen = &kept->chosen;
    call.action = action;
    call.envs = 1;
    call.feasible = &is_kept;
    call.actions = (real *)memory->plan;
    call.is_blind = has_nan(state, UPPER_STATE_SIZE) || has_nan(context, UPPER_CONTEXT_SIZE);
    if (low || high) {
        if (narrow(low, high, bounds)) call.low = bounds[0], call.high = bounds[1];
        else call.is_blind = true;
    }
    EACH(a, applied ? ACTIONS : 0) call.is_blind |= !(OF_LIBM(fabs)(applied[a]) < INFINITY);
    call.applied = call.is_blind ? NULL : applied;

    int result = plan_once(&call);
#if EXECUTES
    for_machine(&call, call.is_blind ? typical_state : state, context, action);
#endif
#if REFINES
    EACH(t, HORIZON) memcpy(memory->states[t], kept->chosen.path[t], sizeof memory->states[t]);
    EACH(t, HORIZON)
        EACH(a, ACTIONS)
            EACH(i, REALS) memory->gains[t][a][i] = kept->chosen.gains[t][a][i] * tables.unit[a];
#endif
    if (call.is_blind) return UPPER_BAD_INPUT;
    return result & FAILED        ? UPPER_BLOCKED
           : !is_kept             ? UPPER_INFEASIBLE
           : result & WAS_OUTSIDE ? UPPER_INDEX_OUT_OF_RANGE
                                  : UPPER_OK;
}

int NAME_step(NAME_memory *memory, const real *state, const real *context, real *action) {
    return NAME_step_within(memory, state, context, NULL, NULL, NULL, action);
}
#endif
