// Keeps one phrase in memory from malloc and another in memory from far_alloc, and has both stored.
// It prints "evicted", waits for SIGUSR1, and checks them through accessors and pointers.
#include "linked.h"

static char *repeated(char *p, const char *phrase) {
  for (size_t at = 0; at < BIG; at += 16) memcpy(p + at, phrase, 16);
  AWAIT(!far_evict(p, BIG) && resident_bytes(p + PAGE, BIG - 2 * PAGE) == 0);
  return p;
}

CASE(phrases_are_kept) {
  sigset_t go;
  int signal;
  CHECK(!sigemptyset(&go) && !sigaddset(&go, SIGUSR1) && !sigprocmask(SIG_BLOCK, &go, NULL));
  char *shown = repeated(far_alloc(BIG), "through the API.");
  // It takes the place of one that was in clear.
  far_free(repeated(far_alloc(BIG), "through the API."));
  char *hidden = repeated(malloc(BIG), "a secret phrase.");
  printf("evicted\n");
  CHECK(!fflush(stdout) && !sigwait(&go, &signal));
  for (size_t at = PAGE; at < BIG; at += 16 * PAGE) {
    CHECK(far_load_u8((uint8_t *)shown + at) == 't' && far_load_u8((uint8_t *)hidden + at) == 'a');
    far_store_u8((uint8_t *)shown + at, 'T');
    far_store_u8((uint8_t *)hidden + at, 'A');
  }
  for (size_t at = PAGE; at < BIG; at += 16 * PAGE)
    CHECK(!memcmp(shown + at, "Through the API.", 16) && !memcmp(hidden + at, "A secret phrase.", 16));
}
