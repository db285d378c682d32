// A preloaded library of the awkward kind: its constructor looks for a symbol that is absent, and its
// wrappers keep their counts in far memory, under a lock.
// cc: -shared -fPIC
#include <dlfcn.h>
#include <pthread.h>
#include <stdlib.h>

typedef long Function(long, long, long, long, long, long);

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long *counts;

__attribute__((constructor)) static void look_around(void) {
  if (dlsym(RTLD_DEFAULT, "no_such_symbol") || !dlsym(RTLD_DEFAULT, "getpid")) abort();
}

void start_counting(void) { counts = calloc(4, 1 << 20); }

#define WRAP(name)                                                           \
  long wrap_##name(long a, long b, long c, long d, long e, long f) __asm__(#name); \
  long wrap_##name(long a, long b, long c, long d, long e, long f) {         \
    static Function *next;                                                   \
    pthread_mutex_lock(&lock);                                               \
    if (counts) counts[__COUNTER__ * 4096]++;                                \
    pthread_mutex_unlock(&lock);                                             \
    if (!next) next = (Function *)dlsym(RTLD_NEXT, #name);                   \
    return next(a, b, c, d, e, f);                                           \
  }

WRAP(pread64) WRAP(pwritev) WRAP(read) WRAP(write) WRAP(open64) WRAP(close) WRAP(fcntl) WRAP(fallocate)
WRAP(posix_fadvise) WRAP(clock_gettime) WRAP(clock_nanosleep) WRAP(sched_yield) WRAP(poll) WRAP(getpid)
