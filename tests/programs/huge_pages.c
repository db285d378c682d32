// Transparent huge pages, for a budget of 48 to 80 MiB.
#include "cases.h"

#define HUGE (2 * MIB)

static size_t huge_bytes(void) {
  char line[256];
  size_t kib = 0;
  FILE *sums = fopen("/proc/self/smaps_rollup", "r");
  while (fgets(line, sizeof line, sums)) sscanf(line, "AnonHugePages: %zu", &kib);
  fclose(sums);
  return kib << 10;
}

static char *advised(size_t bytes, int advice) {
  char *p = aligned_alloc(HUGE, bytes);
  CHECK(p && !madvise(p, bytes, advice));
  return p;
}

CASE(they_are_had_while_there_is_room_and_split_to_be_evicted) {
  char *small = advised(BIG / 2, MADV_NOHUGEPAGE), *p = advised(2 * BIG, MADV_HUGEPAGE);
  fill(small, 0, BIG / 2, 1);
  size_t before = huge_bytes();
  // Each window is first touched in its middle, and half of it is never written.
  for (size_t at = 0; at < 2 * BIG; at += HUGE) fill(p, at + MIB, at + HUGE, 2);
  CHECK(before < BIG / 2 && huge_bytes() - before >= 2 * BIG / 10 * 9);
  CHECK(!madvise(p + HUGE + MIB, PAGE, MADV_DONTNEED) && holds(p, HUGE + MIB, HUGE + MIB + PAGE, 0));
  fill(p, HUGE + MIB, HUGE + MIB + PAGE, 2);
  for (int round = 0; round < 2; round++) {
    IN_CHILD(fill(p, 0, BIG, 3), outgrow_the_budget(), CHECK(holds(p, 0, BIG, 3)));
    outgrow_the_budget();
    for (size_t at = 0; at < 2 * BIG; at += HUGE) CHECK(holds(p, at, at + MIB, 0) && holds(p, at + MIB, at + HUGE, 2));
  }
}

CASE(none_is_granted_while_the_budget_turns_over_fast) {
  char *p = aligned_alloc(HUGE, BIG);
  outgrow_the_budget();
  CHECK(!madvise(p, BIG, MADV_HUGEPAGE));
  p[0] = 1;
  CHECK((resident_bytes(p, HUGE) < HUGE) == under_far());
}

// Under far this takes a large budget, and a pause in eviction. An evictor that is slow to make room
// costs a window its own.
CASE(they_come_while_the_process_pages) {
  outgrow_the_budget();
  sleep(3);
  char *p = advised(2 * BIG, MADV_HUGEPAGE);
  size_t whole = 0;
  for (size_t at = 0; at < 2 * BIG; at += HUGE) {
    fill(p, at + MIB, at + MIB + PAGE, 2);
    whole += resident_bytes(p + at, HUGE) == HUGE && huge_bytes() > 0;
  }
  CHECK(getenv("SMALL_BUDGET") ? whole == 0 : whole > 0);
  outgrow_the_budget();
  for (size_t at = 0; at < 2 * BIG; at += HUGE) CHECK(holds(p, at, at + MIB, 0) && holds(p, at + MIB, at + MIB + PAGE, 2));
}

// The kernel cannot split a huge page while a pipe refers to it.
CASE(one_that_a_pipe_refers_to_holds_nothing_up) {
  char *p = advised(BIG, MADV_HUGEPAGE), piped[PAGE];
  int ends[2];
  fill(p, 0, BIG, 1);
  CHECK(!pipe(ends));
  for (size_t at = 0; at < BIG; at += HUGE) CHECK(vmsplice(ends[1], &(struct iovec){p + at, PAGE}, 1, 0) == PAGE);
  outgrow_the_budget();
  outgrow_the_budget();
  CHECK(holds(p, 0, BIG, 1) && read(ends[0], piped, PAGE) == PAGE && holds(piped, 0, PAGE, 1));
}

static void *fill_every_other_page(void *start) {
  for (size_t at = 0; at < 4 * BIG; at += 2 * PAGE) fill(start, at, at + PAGE, 1);
  return NULL;
}

CASE(two_threads_touch_the_same_windows_first) {
  char *p = advised(4 * BIG + HUGE, MADV_HUGEPAGE);
  pthread_t other;
  CHECK(!pthread_create(&other, NULL, fill_every_other_page, p + PAGE));
  fill_every_other_page(p);
  CHECK(!pthread_join(other, NULL));
  outgrow_the_budget();
  for (size_t at = 0; at < 4 * BIG; at += 2 * PAGE) CHECK(holds(p, at, at + PAGE, 1) && holds(p + PAGE, at, at + PAGE, 1));
}
