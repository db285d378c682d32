// What the case programs that link libfar share.
#include <far.h>

#include "cases.h"

#define WORDS (BIG / 8)
#define AWAIT(ok) for (int naps = 0; !(ok); usleep(1000)) CHECK(++naps < 60000)

static inline uint64_t next(uint64_t *seed) { return word_at(++*seed, 0) * 0xd6e8feb86659fd93 >> 7; }

// BIG bytes, all of them in the store, in which each word is one more than its index.
static inline uint64_t *evicted_words(void) {
  uint64_t *words = far_alloc(BIG);
  CHECK(words);
  for (size_t at = 0; at < WORDS; at++) words[at] = at + 1;
  AWAIT(!far_evict(words, BIG) && resident_bytes((char *)words, BIG) == 0);
  return words;
}
