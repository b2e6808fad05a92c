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
#include "paths.h"
#include "expansion.h"
#include "refining.h"

typedef struct {
    Population population;
    Scratch scratch;
    Refinement refinement;
} Worker;

typedef struct {
    Worker *workers; /* one for each thread */
    Env *envs;
} Workspace;

typedef struct {
    const Call *call;
    Workspace space;
    Population *shared; /* if the threads share an environment's tiles, not the environments */
    double deadline;
} Job;

#define WORKSPACE_BYTES(threads, envs)                                                             \
    (64 + (size_t)(threads) * sizeof(Worker) + (size_t)(envs) * sizeof(Env))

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
    env->trouble = env->iterations = 0;
    if (REFINES) memcpy(env->last_plan, memory->plan, sizeof(Plan));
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
    EACH(i, PROPOSALS) propose(env, scratch, i);
}

/* For a caller who asks for the details. */
static void report(const Population *p, int iteration, int weighed) {
    const Call *call = p->env->call;
    size_t env = (size_t)p->env->index, bytes = (size_t)p->count * sizeof(real);
    size_t first = (env * ITERATIONS + (size_t)iteration) * SAMPLES;
    memcpy(call->costs + first, p->cost, bytes);
    memcpy(call->violations + first, p->violation, CONSTRAINED ? bytes : 0);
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
    try_tile(of->shared, &of->space.workers[worker].scratch, tile);
}

static double time_now(const Call *call) { return call->clock ? call->clock() : 0; }

/* Whether to repeat what was `done` times would pass the deadline, or cut into the reserve. */
static bool is_late(const Call *call, double deadline, double began, int done, int reserve) {
    double now = time_now(call);
    return call->clock && now + (1 + reserve) * (now - began) / done > deadline;
}

/* The iterations of sampling: at least one, and then while another is expected to fit. */
static void sample(Job *job, Env *env, Worker *own, double deadline, bool reports) {
    const Call *call = job->call;
    Population *p = &own->population;
    double began = time_now(call);
    int done = 0, weighed = 0;
    begin_search(env, &own->scratch);
    do {
        begin_population(p, env, (int)env->tables->populations[done]);
        int tiles = PARTS(p->blocks, TILE);
        if (job->shared) run(call, true, tile_task, job, tiles);
        else
            EACH(tile, tiles) try_tile(p, &own->scratch, tile);
        EACH(tile, tiles) env->was_outside |= p->was_outside[tile];
        refit(p, weighed = (int)env->tables->weighed[done]);
        if (reports && call->costs) report(p, done, weighed);
    } while (++done < ITERATIONS &&
             !is_late(call, deadline, began, done, REFINES ? REFINEMENT_TIME : 0));
    env->iterations = done;
    if (!EXECUTES_BEST) vet_average(p, &own->scratch, weighed);
    if (!REFINES) env->trouble = trouble_in(p);
}

static void search(Job *of, Env *env, Worker *own) {
    const Call *call = of->call;
    bool is_first = env->memory->clock == 0;
    /* With a time limit, each environment has an equal share of what a thread has. */
    int turns = PARTS(call->envs, of->shared ? 1 : call->threads);
    double deadline = fmin(of->deadline, time_now(call) + call->seconds / turns);
    sample(of, env, own, deadline, true);
    EACH(again, CONSTRAINED && is_first && !call->clock ? PERSISTENCE : 0)
        if (env->trouble & INFEASIBLE && env->has_found) sample(of, env, own, deadline, false);

    double began = time_now(call);
    if (REFINES) begin_refining(env, &own->scratch, &own->refinement);
    EACH(round, REFINES ? REFINES + is_first * HEAD_START : 0) {
        refine(env, &own->scratch, &own->refinement);
        if (is_late(call, deadline, began, round + 1, 0)) break;
    }
}

static void as_actions(const Env *env, real (*steps)[ACTIONS], int count, real *actions) {
    EACH(t, count)
        EACH(a, ACTIONS)
            actions[t * ACTIONS + a] =
                executed(env->tables, a, steps[t][a], env->range.low[a], env->range.high[a]);
}

/* Whether the plan, as it stands, keeps the constraint with every particle. */
static bool is_feasible(const Env *env, Scratch *s) {
    real(*steps)[ACTIONS] = (real(*)[ACTIONS])s->actions[1];
    planned(env, s->plans, NULL, HORIZON, steps);
    EACH(t, HORIZON)
        EACH(a, ACTIONS) s->actions[0][DELAY + t][a] = action_of(env, a, splat(steps[t][a]));
    roll_out(env, s, 1);
    return s->violations[0][0] <= 0;
}

static void act(Env *env, Worker *own) {
    const Call *call = env->call;
    Scratch *scratch = &own->scratch;
    real step[1][ACTIONS], corrected[ACTIONS];
    bool tells = CONSTRAINED && call->feasible && !call->is_blind, keeps = true;
    bool corrects = REFINES > 0 && REPLAN_EVERY > 1 && !call->is_blind;
    conclude(env);

    if (call->chosen) call->chosen[env->index] = *env->memory;
    if (call->found) call->found[env->index] = env->has_found || !env->is_due;
    if (call->actions) {
        real *actions = call->actions + (size_t)env->index * HORIZON * ACTIONS;
        planned(env, scratch->plans, NULL, HORIZON, (real(*)[ACTIONS])actions);
        as_actions(env, (real(*)[ACTIONS])actions, HORIZON, actions);
    }
    if (corrects || (tells && IS_CERTAIN))
        keeps = follow_plan(env, scratch, &own->refinement.paths, corrected);
    else if (tells) keeps = is_feasible(env, scratch);
    if (call->feasible) call->feasible[env->index] = keeps && (env->has_found || !env->is_due);
    planned(env, scratch->plans, corrects ? corrected : NULL, 1, step);
    as_actions(env, step, 1, call->action + env->index * ACTIONS);
    advance(env, step[0]);
    reopen(env->tables, env->memory);
}

static Workspace workspace_of(const Call *call) {
    Worker *workers = (Worker *)(((uintptr_t)call->workspace + 63) & ~(uintptr_t)63);
    return (Workspace){workers, (Env *)(workers + call->threads)};
}

/* One environment's whole step. */
static void step_task(void *job, int index, int worker) {
    Job *of = job;
    Env *env = &of->space.envs[index];
    begin(env, of->call, index);
    if (env->is_due && !of->call->is_blind) search(of, env, &of->space.workers[worker]);
    act(env, &of->space.workers[worker]);
}

static int plan_once(Call *call) {
    Job job = {call, workspace_of(call), NULL, time_now(call) + call->seconds};
    int result = 0;
    if (call->envs < call->threads) job.shared = &job.space.workers[0].population;
    run(call, !job.shared, step_task, &job, call->envs);
    call->iterations = 0;
    EACH(i, call->envs) {
        const Env *env = &job.space.envs[i];
        result |= (env->is_due && !env->has_found ? FAILED : 0) | env->trouble;
        result |= env->was_outside ? WAS_OUTSIDE : 0;
        if (env->is_due && (call->iterations == 0 || env->iterations < call->iterations))
            call->iterations = env->iterations;
    }
    return result;
}
