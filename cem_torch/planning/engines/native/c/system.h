/* What the pool of threads needs of a system: POSIX, or Windows. */

#include "clock.h"
#include <stdbool.h>
#include <stdint.h>

#define STACK_BYTES (8 << 20)

static void help(int worker);

#ifdef _WIN32
typedef SRWLOCK Lock;
typedef CONDITION_VARIABLE Signal;

static void make_lock(Lock *lock) { InitializeSRWLock(lock); }
static bool try_lock(Lock *lock) { return TryAcquireSRWLockExclusive(lock); }
static void take_lock(Lock *lock) { AcquireSRWLockExclusive(lock); }
static void unlock(Lock *lock) { ReleaseSRWLockExclusive(lock); }
static void make_signal(Signal *signal) { InitializeConditionVariable(signal); }
static void wake_all(Signal *signal) { WakeAllConditionVariable(signal); }
static void sleep_on(Signal *on, Lock *lock) { SleepConditionVariableSRW(on, lock, INFINITE, 0); }
static void give_way(void) { SwitchToThread(); }
static void in_forked_child(void (*function)(void)) { (void)function; }

static DWORD WINAPI helper(void *worker) {
    help((int)(intptr_t)worker);
    return 0;
}

static bool start_helper(int worker) {
    HANDLE thread = CreateThread(NULL, STACK_BYTES, helper, (void *)(intptr_t)worker,
                                 STACK_SIZE_PARAM_IS_A_RESERVATION, NULL);
    return thread && CloseHandle(thread);
}
#else
#include <pthread.h>
#include <sched.h>
#include <signal.h>

typedef pthread_mutex_t Lock;
typedef pthread_cond_t Signal;

static void make_lock(Lock *lock) { pthread_mutex_init(lock, NULL); }
static bool try_lock(Lock *lock) { return pthread_mutex_trylock(lock) == 0; }
static void take_lock(Lock *lock) { pthread_mutex_lock(lock); }
static void unlock(Lock *lock) { pthread_mutex_unlock(lock); }
static void make_signal(Signal *signal) { pthread_cond_init(signal, NULL); }
static void wake_all(Signal *signal) { pthread_cond_broadcast(signal); }
static void sleep_on(Signal *on, Lock *lock) { pthread_cond_wait(on, lock); }
static void give_way(void) { sched_yield(); }
static void in_forked_child(void (*function)(void)) { pthread_atfork(NULL, NULL, function); }

static void *helper(void *worker) {
    help((int)(intptr_t)worker);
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
    bool has_started = pthread_create(&thread, &attributes, helper, (void *)(intptr_t)worker) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    return has_started;
}
#endif
