// Run under `far run`: malloc and far_alloc share a pager, and accessors work on both.
#include "linked.h"

static char *early;

__attribute__((constructor)) static void allocate_early(void) { early = far_alloc(BIG); }

CASE(malloc_and_far_alloc_share_a_budget) {
  char *ours = filled(early, 1), *theirs = big(2);
  CHECK(resident_bytes(ours, BIG) + resident_bytes(theirs, BIG) <= BIG / 4);
  AWAIT(!far_evict(theirs, BIG) && resident_bytes(theirs, BIG) == 0);
  CHECK(far_load_u64(theirs) == word_at(0, 2) && far_statistic("line_accesses") == 1);
  CHECK(far_statistic("processes") == 1 && holds(ours, 0, BIG, 1) && holds(theirs, 0, BIG, 2));
}

CASE(a_far_mapping_may_be_put_where_the_shadow_is) {
  uint64_t *words = evicted_words();
  void *shadow = (void *)(FAR_EXT_BASE + FAR_EXT_SIZE + 64 * MIB);
  char *p = filled(mmap(shadow, BIG, RW, ANON | MAP_FIXED, -1, 0), 3);
  words[0] = FAR_FAKE_VALUE;
  CHECK(far_load_u64(words) == FAR_FAKE_VALUE && holds(p, 0, BIG, 3));
}

CASE(free_unpins) {
  char *pinned = malloc(2 * MIB);
  CHECK(!far_pin(pinned, 2 * MIB));
  uintptr_t address = (uintptr_t)pinned;
  free(pinned);
  char *next = memset(malloc(2 * MIB), 1, 2 * MIB);
  CHECK((uintptr_t)next == address);
  AWAIT(!far_evict(next, 2 * MIB) && resident_bytes(next, 2 * MIB) == 0);
  CHECK(holds(big(2), 0, BIG, 2));
}
