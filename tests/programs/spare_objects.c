// Freed objects that are kept mapped for reuse while the process pages, for a budget of 48 MiB.
#include "cases.h"

#define SIZE (4 * MIB)

static char *filled_and_freed(void) {
  char *p = malloc(SIZE);
  fill(p, 0, SIZE, 1);
  free(p);
  return p;
}

CASE(a_temporary_keeps_its_frames_for_the_next) {
  free(outgrow_the_budget());
  char *p = filled_and_freed();
  CHECK(malloc(SIZE) == p && resident_bytes(p, SIZE) == SIZE);
}

CASE(they_are_given_up_when_the_next_object_is_larger) {
  free(outgrow_the_budget());
  char *p = filled_and_freed();
  CHECK(malloc(3 * SIZE) && resident_bytes(p, SIZE) == 0);
}

CASE(dead_contents_are_not_read_back) {
  free(outgrow_the_budget());
  char *more = malloc(6 * BIG), *p = filled_and_freed();
  for (int round = 0; resident_bytes(p, SIZE) == SIZE; round++) {
    CHECK(round < 200);
    for (size_t i = 0; i < 4096; i++) more[word_at(i, round) % (6 * BIG / PAGE) * PAGE]++;
  }
  fill(more, 0, 6 * BIG, 2);
  CHECK(holds(malloc(SIZE), 0, SIZE, 0));
}
