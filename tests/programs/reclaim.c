// Checks its own memory while the kernel is made to reclaim and merge it, beside the pager.
// usage: reclaim SECONDS [no-vmsplice|no-descriptors]
#define main unused_main
#include "cases.h"
#undef main
#include <time.h>

#include "bypass.h"
#include "filter.h"

enum { PAGES = 1024, BYTES = PAGES * PAGE, MERGE_EVERYTHING = 67 };
enum { PLAIN, KEYED, ADOPTED, MERGEABLE, PROTECTED, KINDS };

static struct Area { char *memory; uint64_t seeds[PAGES]; } areas[KINDS];
static volatile bool running = true;

static void *force_reclaim(void *unused) {
  for (size_t turn = 0; running; turn++) madvise(areas[turn % KINDS].memory, BYTES, MADV_PAGEOUT);
  return NULL;
}

// Half the pages hold one of a few patterns, so that KSM finds twins.
static void write_page(struct Area *area, size_t page, uint64_t draw) {
  fill(area->memory + page * PAGE, 0, PAGE, area->seeds[page] = 1 + (draw % 2 ? draw >> 44 : draw >> 62));
}

static void check_page(struct Area *area, size_t page) {
  if (holds(area->memory + page * PAGE, 0, PAGE, area->seeds[page])) return;
  fprintf(stderr, "page %zu of kind %td is wrong%s\n", page, area - areas,
          holds(area->memory + page * PAGE, 0, PAGE, 0) ? ": it is zeros" : "");
  _exit(1);
}

static void step(struct Area *area, uint64_t draw) {
  size_t count = 1 + (draw >> 8) % (draw % 3 ? 4 : PAGES / 2), first = (draw >> 24) % (PAGES - count);
  bool writes = draw >> 40 & 1, protects = area == &areas[PROTECTED];
  char *start = area->memory + first * PAGE;
  CHECK(!protects || !mprotect(start, count * PAGE, RW));
  for (size_t page = first; page < first + count; page++) {
    check_page(area, page);
    if (writes) write_page(area, page, word_at(page, draw));
  }
  CHECK(!protects || !mprotect(start, count * PAGE, draw >> 41 & 1 ? PROT_READ : PROT_NONE));
}

static void *work(void *seed) {
  for (size_t turn = 0; running; turn++) {
    size_t kind = turn % KINDS;
    if (kind % 2 == (uintptr_t)seed) step(&areas[kind], word_at(turn, (uintptr_t)seed));
  }
  return NULL;
}

static char *map(int kind) {
  char *p = mmap(NULL, kind == ADOPTED ? MIB : BYTES, RW, ANON, -1, 0);
  int key = kind == KEYED ? pkey_alloc(0, 0) : -1;
  CHECK(p != MAP_FAILED && (key < 0 || !pkey_mprotect(p, BYTES, RW, key)));
  // The advice fails on a kernel that lacks the feature.
  if (kind == MERGEABLE) bypass_madvise(p, BYTES, MADV_MERGEABLE), bypass_madvise(p, BYTES, MADV_HUGEPAGE);
  if (kind == ADOPTED) madvise(p, MIB, MADV_MERGEABLE), p = mremap(p, MIB, BYTES, MREMAP_MAYMOVE);
  return p;
}

int main(int argc, char **argv) {
  pthread_t threads[3];
  for (int kind = 0; kind < KINDS; kind++) {
    areas[kind].memory = map(kind);
    if (kind == PLAIN) prctl(MERGE_EVERYTHING, 1, 0, 0, 0);
    for (size_t page = 0; page < PAGES; page++) write_page(&areas[kind], page, word_at(page, kind));
  }
  const char *handicap = argc > 2 ? argv[2] : "";
  if (!strcmp(handicap, "no-vmsplice")) forbid(CALLS(SYS_vmsplice), SECCOMP_RET_ERRNO | EPERM, SECCOMP_FILTER_FLAG_TSYNC);
  if (!strcmp(handicap, "no-descriptors")) CHECK(!setrlimit(RLIMIT_NOFILE, &(struct rlimit){3, 3}));
  for (uintptr_t i = 0; i < 3; i++) CHECK(!pthread_create(&threads[i], NULL, i < 2 ? work : force_reclaim, (void *)i));
  sleep(atoi(argv[1]));
  running = false;
  for (int i = 0; i < 3; i++) CHECK(!pthread_join(threads[i], NULL));
  CHECK(!mprotect(areas[PROTECTED].memory, BYTES, RW));
  for (size_t page = 0; page < KINDS * PAGES; page++) check_page(&areas[page / PAGES], page % PAGES);
}
