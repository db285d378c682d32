// Random mapping calls, writes and forks on one arena, checked against a model in plain memory.
// usage: model SEED STEPS [libc|bypass]
#define main unused_main
#include "cases.h"
#undef main
#include "bypass.h"

enum { PAGES = 4096, UNMAPPED = -1 };

static char *const arena = (char *)0x6600000000;
static struct { int protection; uint32_t seed; bool locked, wipe; } model[PAGES];
static uint64_t seed, draws;

static size_t draw(size_t below) { return (word_at(++draws, seed) >> 20) % below; }
static char *at(size_t page) { return arena + page * PAGE; }

// With `bypass`, some calls do not go through libc. Few mappings do, since those are not paged.
static bool may_bypass;
#define EITHER(odds, name, ...) (may_bypass && !draw(odds) ? bypass_##name(__VA_ARGS__) : name(__VA_ARGS__))

static char *map_afresh(char *p, size_t bytes) {
  int flags = ANON | MAP_FIXED;
  return may_bypass && !draw(6) ? bypass_mmap(p, bytes, RW, flags, -1) : mmap(p, bytes, RW, flags, -1, 0);
}

#define EACH(page) for (size_t page = first; page < first + count; page++)

static bool all_mapped(size_t first, size_t count) {
  EACH(page) if (model[page].protection == UNMAPPED) return false;
  return true;
}

static void reset(size_t first, size_t count, int protection) {
  EACH(page) model[page] = (typeof(*model)){protection};
}

static void verify(size_t first, size_t count) {
  EACH(page) {
    if (model[page].protection > 0) CHECK(holds(at(page), 0, PAGE, model[page].seed));
    else if (!draw(64)) CHECK(signal_from(at(page), false) == SIGSEGV);
  }
}

// Only a run that is one mapping can be moved by every kernel, so this makes one.
static void move(size_t first, size_t count) {
  size_t to = draw(PAGES - count), kept = 1 + draw(count);
  if (to < first + count && first < to + count) return;
  CHECK(map_afresh(at(first), kept * PAGE) == at(first));
  reset(first, kept, RW);
  for (size_t page = first; page < first + kept; page++) fill(at(page), 0, PAGE, model[page].seed = ++draws);
  verify(draw(PAGES / 2), PAGES / 2);
  CHECK(EITHER(2, mremap, at(first), kept * PAGE, count * PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, at(to)) == at(to));
  reset(to, count, RW);
  memcpy(&model[to], &model[first], kept * sizeof *model);
  reset(first, kept, UNMAPPED);
}

static void run(size_t steps, int depth);

static void step(int depth) {
  size_t count = 1 + draw(draw(2) ? 16 : PAGES / 3), first = draw(PAGES - count), bytes = count * PAGE;
  int choice = draw(100), protection = (int[]){RW, RW, PROT_READ, PROT_NONE}[draw(4)];
  if (choice < 30) {
    for (size_t i = 0, stride = 1 + draw(3), down = draw(2); i < count; i += stride) {
      size_t page = down ? first + count - 1 - i : first + i;
      if (model[page].protection == RW) fill(at(page), 0, PAGE, model[page].seed = ++draws);
    }
  } else if (choice < 60) {
    verify(first, count);
  } else if (choice < 68) {
    CHECK(map_afresh(at(first), bytes) == at(first));
    reset(first, count, RW);
  } else if (choice < 71) {
    CHECK(!EITHER(2, munmap, at(first), bytes / 4 / PAGE * PAGE + PAGE));
    reset(first, count / 4 + 1, UNMAPPED);
  } else if (choice < 76) {
    move(first, count);
  } else if (choice < 78 && depth < 3) {
    pid_t child = fork();
    if (!child) {
      for (size_t page = 0; page < PAGES; page++) {
        model[page].locked = false;
        if (model[page].wipe) model[page].seed = 0;
      }
      seed += draws << 8;
      run(20, depth + 1);
      _exit(0);
    }
    for (int i = 0; i < 4; i++) step(3);
    CHECK(status_of(child) == 0);
  } else if (!all_mapped(first, count)) {
    return;
  } else if (choice < 86) {
    CHECK(!mprotect(at(first), bytes, protection));
    EACH(page) model[page].protection = protection;
  } else if (choice < 93) {
    bool stopped = false;
    EACH(page) if (!(stopped |= model[page].locked)) model[page].seed = 0;
    CHECK(EITHER(2, madvise, at(first), bytes, MADV_DONTNEED) == -stopped);
  } else if (choice < 96) {
    bool wipe = draw(2);
    CHECK(!EITHER(2, madvise, at(first), bytes, wipe ? MADV_WIPEONFORK : MADV_KEEPONFORK));
    EACH(page) model[page].wipe = wipe;
  } else {
    bool lock = count <= 16;
    CHECK(!(lock ? mlock2(at(first), bytes, MLOCK_ONFAULT) : munlock(at(first), bytes)));
    EACH(page) model[page].locked = lock;
  }
}

static void run(size_t steps, int depth) {
  while (steps--) step(depth);
  verify(0, PAGES);
}

int main(int argc, char **argv) {
  CHECK(argc >= 3 && mmap(arena, PAGES * PAGE, RW, ANON | MAP_FIXED_NOREPLACE, -1, 0) == arena);
  seed = atol(argv[1]), may_bypass = argc > 3 && !strcmp(argv[3], "bypass");
  reset(0, PAGES, RW);
  if (seed % 2) start_churn();
  run(atol(argv[2]), 0);
  if (seed % 2) stop_churn();
}
