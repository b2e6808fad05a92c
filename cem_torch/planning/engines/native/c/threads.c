/* One pool of threads for all the planners of a process.
 *
 * The caller works too, and waits only for items that a helper has begun. Where other processes
 * keep the cores busy, a helper can be put aside in the middle of one. So after a job that threads
 * made slower, jobs run without them for a while, which is longer each time that it happens. A job
 * that they merely did not help is no such cause: a helper often wakes on the caller's core, and
 * the system moves it only if it keeps working.
 */

#define _POSIX_C_SOURCE 200809L
#include <math.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <time.h>

typedef void Task(void *job, int item, int worker);

#define LONGEST_PAUSE 1.0 /* seconds */
/* Seconds for which a thread stays awake, since waking takes about as long. */
#define WATCHFUL 1e-4
#define STACK_BYTES (8 << 20)

typedef struct {
    pthread_cond_t signal;
    atomic_uint count;
} Event;

static struct {
    pthread_mutex_t in_use, lock;
    Event has_work, is_done;
    Task *task;
    void *job;
    int items, next, finished, threads, helpers; /* under `lock` */
    double pause, alone_until;                   /* under `in_use` */
} pool;

static double seconds_on(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

static void lock(void) {
    for (int tries = 0; tries < 200; tries++)
        if (pthread_mutex_trylock(&pool.lock) == 0) return;
    pthread_mutex_lock(&pool.lock);
}

static void announce(Event *event) {
    event->count++;
    pthread_cond_broadcast(&event->signal);
}

/* The lock is held before and after. */
static void wait_for(Event *event, bool gives_way) {
    unsigned seen = event->count;
    pthread_mutex_unlock(&pool.lock);
    double until = seconds_on(CLOCK_MONOTONIC) + WATCHFUL;
    while (event->count == seen && seconds_on(CLOCK_MONOTONIC) < until)
        if (gives_way) sched_yield();
    lock();
    while (event->count == seen) pthread_cond_wait(&event->signal, &pool.lock);
}

/* Take items until none is left, and say how many. The lock is held before and after. */
static int work(int worker) {
    int taken = 0;
    for (; pool.next < pool.items && worker < pool.threads; taken++) {
        int item = pool.next++;
        pthread_mutex_unlock(&pool.lock);
        pool.task(pool.job, item, worker);
        lock();
        if (++pool.finished == pool.items) announce(&pool.is_done);
    }
    return taken;
}

static void *help(void *worker) {
    lock();
    for (;;) {
        work((int)(intptr_t)worker);
        if ((intptr_t)worker < pool.threads) wait_for(&pool.has_work, true);
        else pthread_cond_wait(&pool.has_work.signal, &pool.lock);
    }
    return NULL;
}

/* Helpers leave signals to the program's own threads. */
static bool start_helper(int worker) {
    pthread_t thread;
    pthread_attr_t attributes;
    sigset_t all, before;
    sigfillset(&all);
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    bool has_started = pthread_create(&thread, &attributes, help, (void *)(intptr_t)worker) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    return has_started;
}

/* Also in the child of a fork, which has none of the helpers. */
static void empty_pool(void) {
    pthread_mutex_init(&pool.in_use, NULL);
    pthread_mutex_init(&pool.lock, NULL);
    pthread_cond_init(&pool.has_work.signal, NULL);
    pthread_cond_init(&pool.is_done.signal, NULL);
    pool.items = pool.next = pool.helpers = 0;
    pool.pause = pool.alone_until = 0;
}

__attribute__((constructor)) static void load(void) {
    empty_pool();
    pthread_atfork(NULL, NULL, empty_pool);
}

static void share(Task *task, void *job, int items, int threads) {
    double began = seconds_on(CLOCK_MONOTONIC), used = seconds_on(CLOCK_THREAD_CPUTIME_ID);
    lock();
    while (pool.helpers < threads - 1 && start_helper(pool.helpers + 1)) pool.helpers++;
    pool.task = task;
    pool.job = job;
    pool.items = items;
    pool.threads = threads;
    pool.next = pool.finished = 0;
    announce(&pool.has_work);
    int taken = work(0);
    if (pool.finished < items) wait_for(&pool.is_done, false);
    pthread_mutex_unlock(&pool.lock);

    double alone = (seconds_on(CLOCK_THREAD_CPUTIME_ID) - used) * items / taken;
    double now = seconds_on(CLOCK_MONOTONIC);
    if (now - began > 1.25 * alone) {
        pool.alone_until = now + pool.pause;
        pool.pause = fmin(4 * pool.pause + 2 * alone, LONGEST_PAUSE);
    } else {
        pool.pause *= 0.99;
    }
}

void in_parallel(Task *task, void *job, int items, int threads) {
    bool is_shared = false;
    if (pthread_mutex_trylock(&pool.in_use) == 0) {
        is_shared = seconds_on(CLOCK_MONOTONIC) >= pool.alone_until;
        if (is_shared) share(task, job, items, threads < items ? threads : items);
        pthread_mutex_unlock(&pool.in_use);
    }
    for (int item = 0; !is_shared && item < items; item++) task(job, item, 0);
}
