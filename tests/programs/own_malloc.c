// An executable that defines malloc itself, with a lock that it holds around mmap and fork.
#include "cases.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static char *next, *end;

static void take(void) { pthread_mutex_lock(&lock); }
static void give(void) { pthread_mutex_unlock(&lock); }
__attribute__((constructor)) static void guard_forks(void) { pthread_atfork(take, give, give); }

void *malloc(size_t bytes) {
  size_t whole = (bytes + 31) & -16;
  take();
  if (whole > end - next) end = (next = mmap(NULL, whole + BIG, RW, ANON, -1, 0)) + whole + BIG;
  size_t *block = (size_t *)next + 2;
  next += whole;
  give();
  block[-1] = bytes;
  return block;
}

void free(void *block) {}
void *calloc(size_t count, size_t size) { return malloc(count * size); }

void *realloc(void *block, size_t bytes) {
  size_t old = block ? ((size_t *)block)[-1] : 0;
  return memcpy(malloc(bytes), block, old < bytes ? old : bytes);
}

CASE(its_memory_is_paged_and_forks) {
  char *p = big(1), *q = big(2);
  FILE *stream = fdopen(scratch_file(0), "w");
  CHECK(stream && holds(big(3), 0, BIG, 3));
  IN_CHILD(CHECK(holds(p, 0, BIG, 1) && !fclose(stream)); IN_CHILD(CHECK(holds(q, 0, BIG, 2) && strdup("text"))));
}
