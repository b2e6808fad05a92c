/* A whole planning step, as in eager.py. */

#include "lanes.h"
#include "state.h"
#include "model.h"
#include "noise.h"
#include "timeline.h"
#include "scoring.h"
#include "sampling.h"
#include "refit.h"
#include "newton.h"
#include "refining.h"

enum { FAILED = 1, WAS_OUTSIDE = 2 }; /* the bits of a step's result */

typedef struct {
    Population population;
    Scratch scratch;
    Refinement refinement;
} Worker;

typedef struct {
    Env envs[ENVS];
    Worker workers[]; /* one for each thread */
} Workspace;

/* Some iterations of sampling or of refinement, for every environment. */
typedef struct {
    const Call *call;
    Workspace *space;
    int first, end;
    Population *shared; /* if the threads share an environment's tiles, not the environments */
} Job;

#define WORKSPACE_BYTES(threads) (64 + sizeof(Workspace) + (size_t)(threads) * sizeof(Worker))

static void run(const Call *call, bool in_parallel, Task *task, Job *job, int items) {
    if (in_parallel && call->threads > 1 && items > 1)
        call->in_parallel(task, job, items, call->threads);
    else
        EACH(item, items) task(job, item, 0);
}

static void begin(Env *env, const Call *call, int index) {
    Memory *memory = &call->after[index];
    if (call->before != call->after) *memory = call->before[index];
    env->call = call;
    env->tables = call->tables;
    env->memory = memory;
    env->index = index;
    env->is_due = memory->clock % REPLAN_EVERY == 0 || call->is_blind;
    env->has_found = env->was_outside = false;
    set_range(env);
    EACH(a, call->applied ? ACTIONS : 0)
        memory->sent[SENT - 1 - DELAY][a] =
            encode(call->tables, a, call->applied[index * ACTIONS + a]);
}

static void begin_search(Env *env, Scratch *scratch) {
    if (RECALL > 0) recall(env);
    if (env->call->low)
        EACH_NUMBER(k, a) {
            real most = env->range.width[a] * (ADAPTS ? STD_CEILING : 1);
            env->memory->std[k][a] = clamp(env->memory->std[k][a], 0, most);
        }
    if (PROPOSALS) propose(env, scratch);
}

/* For a caller who asks for the details. */
static void report(const Population *p, int iteration, int weighed) {
    const Call *call = p->env->call;
    size_t env = (size_t)p->env->index, bytes = (size_t)p->count * sizeof(real);
    memcpy(call->costs + (env * ITERATIONS + (size_t)iteration) * SAMPLES, p->cost, bytes);
    memcpy(call->violations + env * SAMPLES, p->violation, CONSTRAINED ? bytes : 0);
    memcpy(call->weights + env * SAMPLES, p->weight, (size_t)weighed * sizeof(real));
    EACH(half, 2)
        EACH(b, p->blocks)
            EACH_NUMBER(k, a) {
                real *row =
                    call->samples + ((env * KNOTS + (size_t)k) * ACTIONS + (size_t)a) * SAMPLES;
                store(row + first_of_block(p, half, b), p->samples[half * p->blocks + b][k][a],
                      left_in_block(p, half, b));
            }
}

static void tile_task(void *job, int tile, int worker) {
    const Job *of = job;
    try_tile(of->shared, &of->space->workers[worker].scratch, tile);
}

static void search_task(void *job, int index, int worker) {
    Job *of = job;
    Env *env = &of->space->envs[index];
    Population *p = &of->space->workers[worker].population;
    Scratch *scratch = &of->space->workers[worker].scratch;
    if (!env->is_due) return;
    if (of->first == 0) begin_search(env, scratch);
    for (int i = of->first; i < of->end; i++) {
        begin_population(p, env, (int)env->tables->populations[i]);
        int tiles = PARTS(p->blocks, TILE), weighed = (int)env->tables->weighed[i];
        if (of->shared) run(of->call, true, tile_task, job, tiles);
        else
            EACH(tile, tiles) try_tile(p, scratch, tile);
        EACH(tile, tiles) env->was_outside |= p->was_outside[tile];
        refit(p, weighed);
        if (of->call->costs) report(p, i, weighed);
    }
}

static void refine_task(void *job, int index, int worker) {
    Job *of = job;
    Env *env = &of->space->envs[index];
    Worker *own = &of->space->workers[worker];
    int end = env->memory->clock == 0 ? of->end : least_of(of->end, REFINES);
    EACH(i, env->has_found ? end - of->first : 0) refine(env, &own->scratch, &own->refinement);
}

/* Iterate at least once, and then while another is expected to fit and to leave the reserve,
 * which is counted in iterations. Returns how many there were. */
static int iterate(Job job, Task *task, int most, int reserve, double deadline) {
    const Call *call = job.call;
    double began = call->clock ? call->clock() : 0;
    while (job.end < most) {
        job.first = job.end;
        job.end = call->clock ? job.first + 1 : most;
        run(call, !job.shared, task, &job, ENVS);
        double now = call->clock ? call->clock() : 0;
        if (call->clock && now + (1 + reserve) * (now - began) / job.end > deadline) break;
    }
    return job.end;
}

static int search(const Call *call, Workspace *space) {
    Job job = {call, space, 0, 0, ENVS < call->threads ? &space->workers[0].population : NULL};
    double deadline = call->clock ? call->clock() + call->seconds : 0;
    int iterations = iterate(job, search_task, ITERATIONS, REFINES ? REFINEMENT_TIME : 0, deadline);
    job.shared = NULL;
    if (REFINES) iterate(job, refine_task, REFINES + HEAD_START, 0, deadline);
    return iterations;
}

static void as_actions(const Env *env, real (*steps)[ACTIONS], int count, real *actions) {
    EACH(t, count)
        EACH(a, ACTIONS)
            actions[t * ACTIONS + a] =
                executed(env->tables, a, steps[t][a], env->range.low[a], env->range.high[a]);
}

static void act(Env *env, Scratch *scratch) {
    const Call *call = env->call;
    real step[1][ACTIONS], correction[ACTIONS] = {0};
    conclude(env);

    if (call->chosen) call->chosen[env->index] = *env->memory;
    if (call->found) call->found[env->index] = env->has_found || !env->is_due;
    if (call->actions) {
        real *actions = call->actions + (size_t)env->index * HORIZON * ACTIONS;
        planned(env, scratch->plans, correction, HORIZON, (real(*)[ACTIONS])actions);
        as_actions(env, (real(*)[ACTIONS])actions, HORIZON, actions);
    }
    if (REFINES > 0 && REPLAN_EVERY > 1 && !call->is_blind)
        find_correction(env, scratch, correction);
    planned(env, scratch->plans, correction, 1, step);
    as_actions(env, step, 1, call->action + env->index * ACTIONS);
    advance(env, step[0]);
    reopen(env->tables, env->memory);
}

static Workspace *aligned(void *room) {
    return (Workspace *)(((uintptr_t)room + 63) & ~(uintptr_t)63);
}

static int plan_once(Call *call) {
    Workspace *space = aligned(call->workspace);
    bool is_due = false;
    int result = 0;
    EACH(i, ENVS) {
        begin(&space->envs[i], call, i);
        is_due |= space->envs[i].is_due;
    }
    call->iterations = is_due && !call->is_blind ? search(call, space) : 0;
    EACH(i, ENVS) {
        Env *env = &space->envs[i];
        result |=
            (env->is_due && !env->has_found ? FAILED : 0) | (env->was_outside ? WAS_OUTSIDE : 0);
        act(env, &space->workers[0].scratch);
    }
    return result;
}
