/* One pool of threads for all the planners of a process.
 *
 * The caller works too, and waits only for items that a helper has begun. Where other processes
 * keep the cores busy, a helper can be put aside in the middle of one. So after a job that threads
 * made slower, jobs run without them for a while, which is longer each time that it happens. A job
 * that they merely did not help is no such cause: a helper often wakes on the caller's core, and
 * the system moves it only if it keeps working.
 */

#include "system.h"
#include <math.h>
#include <stdatomic.h>

typedef void Task(void *job, int item, int worker);

#define LONGEST_PAUSE 1.0 /* seconds */
/* Seconds for which a thread stays awake, since waking takes about as long. */
#define WATCHFUL 1e-4

typedef struct {
    Signal signal;
    atomic_uint count, sleepers;
} Event;

/* Nothing but sleep takes a lock. The caller takes items from the first on, and helpers from the
 * last back, so that each keeps working on what is in its own cache. */
static struct {
    Lock in_use, lock;
    Event has_work, is_done;
    _Atomic uint64_t left; /* the first item that is left, and in the upper half, their end */
    atomic_int threads, wanted, joined; /* of the job that is open, of the last, and at work */
    Task *task;
    void *job;
    int helpers;
    double pause, alone_until;
} pool;

static void announce(Event *event) {
    event->count++;
    if (event->sleepers == 0) return;
    take_lock(&pool.lock);
    wake_all(&event->signal);
    unlock(&pool.lock);
}

static void wait_for(Event *event, unsigned seen, double watchful, bool gives_way) {
    double until = seconds_now() + watchful;
    for (int turn = 1; event->count == seen && seconds_now() < until; turn++)
        if (gives_way && turn % 256 == 0) give_way();
    if (event->count != seen) return;
    take_lock(&pool.lock);
    event->sleepers++;
    while (event->count == seen) sleep_on(&event->signal, &pool.lock);
    event->sleepers--;
    unlock(&pool.lock);
}

/* Take items until none is left, and say how many. */
static int work(int worker) {
    int taken = 0;
    for (uint64_t left = pool.left; (uint32_t)left < left >> 32;) {
        uint64_t after = worker ? left - ((uint64_t)1 << 32) : left + 1;
        if (!atomic_compare_exchange_weak(&pool.left, &left, after)) continue;
        pool.task(pool.job, (int)(worker ? after >> 32 : (uint32_t)left), worker);
        taken++;
        left = pool.left;
    }
    return taken;
}

/* A job is over once every helper that joined it has left, so none can stray into the next. */
static void help(int worker) {
    for (;;) {
        unsigned seen = pool.has_work.count;
        pool.joined++;
        if (worker < pool.threads) work(worker);
        if (--pool.joined == 0) announce(&pool.is_done);
        wait_for(&pool.has_work, seen, worker < pool.wanted ? WATCHFUL : 0, true);
    }
}

/* Also in the child of a fork, which has none of the helpers. */
static void empty_pool(void) {
    make_lock(&pool.in_use);
    make_lock(&pool.lock);
    make_signal(&pool.has_work.signal);
    make_signal(&pool.is_done.signal);
    pool.has_work.sleepers = pool.is_done.sleepers = 0;
    pool.threads = pool.joined = pool.helpers = 0;
    pool.pause = pool.alone_until = 0;
}

__attribute__((constructor)) static void load(void) {
    empty_pool();
    in_forked_child(empty_pool);
}

static void share(Task *task, void *job, int items, int threads, double began) {
    while (pool.helpers < threads - 1 && start_helper(pool.helpers + 1)) pool.helpers++;
    pool.task = task;
    pool.job = job;
    pool.left = (uint64_t)items << 32;
    pool.threads = pool.wanted = threads;
    announce(&pool.has_work);
    double started = seconds_now();
    int taken = work(0);
    double alone = taken ? (seconds_now() - started) * items / taken : 0;
    pool.threads = 0;
    for (unsigned seen; seen = pool.is_done.count, pool.joined > 0;)
        wait_for(&pool.is_done, seen, WATCHFUL, false);

    double now = seconds_now();
    if (now - began > 1.25 * alone) {
        pool.alone_until = now + pool.pause;
        pool.pause = fmin(4 * pool.pause + 2 * alone, LONGEST_PAUSE);
    } else {
        pool.pause *= 0.99;
    }
}

void in_parallel(Task *task, void *job, int items, int threads) {
    bool is_shared = false;
    if (try_lock(&pool.in_use)) {
        double now = seconds_now();
        is_shared = now >= pool.alone_until;
        if (is_shared) share(task, job, items, threads < items ? threads : items, now);
        unlock(&pool.in_use);
    }
    for (int item = 0; !is_shared && item < items; item++) task(job, item, 0);
}
