// The accessors, on any store with line access. They expect a budget of a quarter of BIG.
#include "linked.h"

// What each width's functions do, against a plain copy, on absent pages and on resident ones.
#define EXERCISE(N, T)                                                                      \
  static void exercise_##N(T *far, T *model, size_t len, uint64_t *seed) {                  \
    size_t at = next(seed) % len, indices[40];                                              \
    T value = next(seed) % 3 ? (T)next(seed) : (T)FAR_FAKE_VALUE, values[40], old[40];      \
    T was = model[at], expected = (T)(was + next(seed) % 2);                                \
    CHECK(far_load_##N(far + at) == was);                                                   \
    switch (next(seed) % 7) {                                                               \
      case 0: far_store_##N(far + at, model[at] = value); break;                            \
      case 1: CHECK(far_swap_##N(far + at, model[at] = value) == was); break;               \
      case 2: CHECK(far_fetch_add_##N(far + at, value) == was), model[at] += value; break;  \
      case 3: CHECK(far_fetch_and_##N(far + at, value) == was), model[at] &= value; break;  \
      case 4: CHECK(far_fetch_or_##N(far + at, value) == was), model[at] |= value; break;   \
      case 5: CHECK(far_fetch_xor_##N(far + at, value) == was), model[at] ^= value; break;  \
      case 6:                                                                               \
        CHECK(far_compare_swap_##N(far + at, expected, value) == was);                      \
        if (expected == was) model[at] = value;                                             \
    }                                                                                       \
    CHECK(far_load_##N(far + at) == model[at]);                                             \
    for (int i = 0; i < 40; i++) {                                                          \
      indices[i] = i % 8 == 7 ? indices[i - 3] ^ (next(seed) % 2) : next(seed) % len;       \
      values[i] = i % 3 ? (T)next(seed) : (T)FAR_FAKE_VALUE;                                \
    }                                                                                       \
    if (next(seed) % 2) {                                                                   \
      CHECK(!far_scatter_##N(far, indices, values, 40));                                    \
      for (int i = 0; i < 40; i++) model[indices[i]] = values[i];                           \
    } else {                                                                                \
      CHECK(!far_update_##N(far, FAR_ADD, indices, values, old, 40));                       \
      for (int i = 0; i < 40; i++) CHECK(old[i] == model[indices[i]]), model[indices[i]] += values[i]; \
    }                                                                                       \
    CHECK(!far_gather_##N(far, indices, values, 40));                                       \
    for (int i = 0; i < 40; i++) CHECK(values[i] == model[indices[i]]);                     \
  }
EXERCISE(u8, uint8_t)
EXERCISE(u16, uint16_t)
EXERCISE(u32, uint32_t)
EXERCISE(u64, uint64_t)

CASE(every_width_agrees_with_plain_memory) {
  void *far = far_alloc(BIG), *model = mmap(NULL, BIG, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  memset(far, 0x5a, BIG), memset(model, 0x5a, BIG);
  uint64_t seed = 1;
  for (int round = 0; round < 60; round++) {
    exercise_u8(far, model, BIG, &seed);
    exercise_u16(far, model, BIG / 2, &seed);
    exercise_u32(far, model, BIG / 4, &seed);
    exercise_u64(far, model, BIG / 8, &seed);
  }
  CHECK(far_statistic("line_accesses") > 10000 && !memcmp(far, model, BIG));
}

// The pages are resident, stored or blank, and the blank ones fault in the middle of a batch.
CASE(long_batches_keep_their_order) {
  enum { LONGEST = 5000, SPREAD = WORDS / 8192 };
  static size_t indices[LONGEST];
  static uint64_t operands[LONGEST], old[LONGEST], model[8192];
  uint64_t *words = far_alloc(BIG), seed = 4;
  for (size_t at = 0; at < 6000; at++) words[at * SPREAD] = model[at] = at + 1;
  int64_t lines = far_statistic("line_accesses");
  for (size_t count = 1; count < LONGEST; count += 1 + count / 4) {
    for (size_t i = 0; i < count; i++) indices[i] = next(&seed) % 8192 * SPREAD, operands[i] = next(&seed);
    CHECK(!far_update_u64(words, FAR_ADD, indices, operands, old, count));
    for (size_t i = 0; i < count; i++)
      CHECK(old[i] == model[indices[i] / SPREAD]), model[indices[i] / SPREAD] += operands[i];
  }
  CHECK(far_statistic("line_accesses") > lines + 5000);
  for (size_t at = 0; at < 8192; at++) CHECK(words[at * SPREAD] == model[at]);
}

// Until the first eviction accessors look at no entry, and those of a lone thread lock nothing.
enum { ADDS = 2000000 };
static uint64_t *tally, ticks;

static void tick(int signal) { far_fetch_add_u64(tally, 1), __atomic_fetch_add(&ticks, 1, __ATOMIC_RELAXED); }

static void *add_many(void *to) {
  size_t indices[4] = {0};
  uint64_t ones[4] = {1, 1, 1, 1};
  for (int i = 0; i < ADDS; i += 8) {
    for (int j = 0; j < 4; j++) far_fetch_add_u64(to, 1);
    CHECK(!far_update_u64(to, FAR_ADD, indices, ones, NULL, 4));
  }
  return NULL;
}

CASE(shortcuts_end_with_a_second_thread_and_with_the_first_eviction) {
  uint64_t seed = 1, *model = mmap(NULL, PAGE, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  tally = far_alloc(PAGE);
  CHECK(!far_chart_->mask && far_is_private_(tally) && !far_is_private_(model));
  for (int round = 0; round < 200; round++) {
    exercise_u8((void *)tally, (void *)model, 64, &seed), exercise_u16((void *)tally, (void *)model, 32, &seed);
    exercise_u32((void *)tally, (void *)model, 16, &seed), exercise_u64(tally, model, 8, &seed);
  }
  *tally = *model = 0;
  signal(SIGALRM, tick), ualarm(100, 100);
  uint64_t added = 0;
  for (; __atomic_load_n(&ticks, __ATOMIC_RELAXED) < 100; added += ADDS) add_many(tally);
  ualarm(0, 0);
  CHECK(*tally == added + ticks);

  pid_t child = fork();
  add_many(model);
  if (!child) _exit(0);
  CHECK(waitpid(child, NULL, 0) == child && *model == 2 * ADDS);
  pthread_t other;
  CHECK(!pthread_create(&other, NULL, add_many, tally));
  add_many(tally), pthread_join(other, NULL);
  CHECK(*tally == added + ticks + 2 * ADDS && !far_chart_->mask);

  uint64_t *words = evicted_words();
  CHECK(far_load_u64(words + 1) == 2 && resident_bytes((char *)words, BIG) == 0);
  for (size_t at = 0; at < WORDS; at++) CHECK(words[at] == at + 1);
}

CASE(absent_pages_take_no_fault) {
  uint64_t *words = evicted_words();
  int64_t faults = far_statistic("remote_faults"), lines = far_statistic("line_accesses");
  errno = EDOM;
  for (size_t at = 0; at < WORDS; at += 8191) {
    far_store_u64(words + at, far_load_u64(words + at) + 7);
    CHECK(far_load_u64(words + at) == at + 8);
  }
  CHECK(errno == EDOM && resident_bytes((char *)words, BIG) == 0);
  CHECK(far_statistic("remote_faults") == faults && far_statistic("line_accesses") == lines + 3 * 257);
  for (size_t at = 0; at < WORDS; at++) CHECK(words[at] == at + (at % 8191 ? 1 : 8));
}

CASE(a_hot_page_comes_in_and_uniform_access_brings_none) {
  uint64_t *words = evicted_words(), seed = 2, values[1024];
  size_t indices[1024];
  for (int round = 0; round < 30; round++) {
    for (int i = 0; i < 1024; i++) indices[i] = next(&seed) % WORDS;
    CHECK(!far_gather_u64(words, indices, values, 1024));
  }
  CHECK(resident_bytes((char *)words, BIG) == 0);
  for (int tries = 0; !resident_bytes((char *)(words + 5120), PAGE); tries++)
    CHECK(far_load_u64(words + 5120) == 5121 && tries < 50000000);
  CHECK(far_statistic("remote_faults") <= 1);
  AWAIT(far_statistic("pages_promoted") == 1);
}

// A sweep that stops halfway leaves a stream waiting, whose tripwires the accessors then hit by chance.
CASE(lines_keep_no_prefetch_going_and_a_later_sweep_gets_one) {
  uint64_t *words = evicted_words(), seed = 3, ones[1024];
  size_t indices[1024];
  for (size_t at = 0; at < WORDS / 8; at++) CHECK(words[at] == at + 1);
  int64_t before = far_statistic("pages_prefetched");
  for (int round = 0; round < 100; round++) {
    for (int i = 0; i < 1024; i++) indices[i] = next(&seed) % WORDS | 1, ones[i] = 1;
    CHECK(!far_update_u64(words, FAR_ADD, indices, ones, NULL, 1024));
  }
  int64_t after = far_statistic("pages_prefetched");
  CHECK(after - before < BIG / PAGE / 8);
  for (size_t at = 0; at < WORDS; at += 2) CHECK(words[at] == at + 1);
  CHECK(far_statistic("pages_prefetched") - after > BIG / PAGE / 4);
}

CASE(a_fork_gives_each_side_its_own_lines) {
  uint64_t *words = evicted_words();
  for (int round = 1; round <= 3; round++) {
    far_fetch_add_u64(words, 1);
    pid_t child = fork();
    for (size_t at = 512; at < WORDS; at += 65536) {
      CHECK(far_fetch_add_u64(words + at, child ? 1 : 1000) == at + round);
      CHECK(far_load_u64(words + at + 512) == at + 513);
    }
    AWAIT(!far_evict(words, BIG) && resident_bytes((char *)(words + 512), PAGE) == 0);
    int64_t lines = far_statistic("line_accesses");
    CHECK(far_fetch_add_u64(words + 512, child ? 0 : 1) == 513 + round + (child ? 0 : 999));
    CHECK(far_statistic("line_accesses") > lines);
    CHECK(far_load_u64(words) == 1u + round);
    if (!child) _exit(0);
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
  }
}

CASE(a_child_that_libc_did_not_make_cannot_write_to_its_parent) {
  uint64_t *words = evicted_words();
  far_store_u64(words, 5);
  pid_t child = syscall(SYS_fork);
  if (!child) setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}), far_store_u64(words, 6), _exit(0);
  int status;
  CHECK(waitpid(child, &status, 0) == child && WIFSIGNALED(status) && words[0] == 5);
}

// Threads, and a signal handler that interrupts them, add to a few crowded counters in every way
// there is, while another thread evicts, prefetches and forks. The counters start just below the
// fake value, and pass through it.
enum { COUNTERS = 2048, STRIDE = WORDS / COUNTERS / 2, ADDERS = 3 };
static uint64_t *counters, added[COUNTERS];
static volatile bool adding = true;

static void add_somehow(uint64_t *seed) {
  size_t which = next(seed) % COUNTERS, indices[48];
  uint64_t *counter = counters + which * STRIDE, seen, ones[48];
  switch (next(seed) % 16) {
    case 0: __atomic_fetch_add(counter, 1, __ATOMIC_SEQ_CST); break;
    case 1 ... 4:
      do seen = far_load_u64(counter);
      while (far_compare_swap_u64(counter, seen, seen + 1) != seen);
      break;
    case 5 ... 6: far_fetch_add_u32(counter, 1); break;
    case 7 ... 10:
      for (int i = 0; i < 48; i++) {
        indices[i] = next(seed) % COUNTERS * STRIDE, ones[i] = 1;
        __atomic_fetch_add(added + indices[i] / STRIDE, 1, __ATOMIC_RELAXED);
      }
      CHECK(!far_update_u64(counters, FAR_ADD, indices, ones, NULL, 48));
      return;
    default: far_fetch_add_u64(counter, 1);
  }
  __atomic_fetch_add(added + which, 1, __ATOMIC_RELAXED);
}

static void add_in_handler(int signal) {
  static uint64_t calls;
  uint64_t seed = __atomic_add_fetch(&calls, signal, __ATOMIC_RELAXED) << 32;
  add_somehow(&seed);
}

static void *adder(void *number) {
  uint64_t seed = (uintptr_t)number;
  while (adding) add_somehow(&seed);
  return NULL;
}

CASE(no_update_is_lost) {
  uint64_t seed = getenv("SEED") ? atoi(getenv("SEED")) : 3, start = FAR_FAKE_VALUE - 2;
  counters = far_alloc(BIG / 2);
  for (size_t i = 0; i < COUNTERS; i++) counters[i * STRIDE] = start;
  sigaction(SIGUSR1, &(struct sigaction){.sa_handler = add_in_handler}, NULL);
  int rounds = getenv("ROUNDS") ? atoi(getenv("ROUNDS")) : 300;
  pthread_t adders[ADDERS];
  int announced = 0;
  for (int i = 0; i < ADDERS; i++) CHECK(!pthread_create(adders + i, NULL, adder, (void *)next(&seed)));
  // The adders set their own pace, so it goes on until they have used both lines and pages.
  for (int round = 0; round < rounds || !announced || far_statistic("pages_in") <= 256; round++) {
    uint64_t *some = counters + next(&seed) % (COUNTERS - 256) * STRIDE;
    CHECK(!far_advise(some, 256 * STRIDE * 8, next(&seed) % 4 ? FAR_EVICT : FAR_PREFETCH));
    pthread_kill(adders[next(&seed) % ADDERS], SIGUSR1);
    if (round % 150 == 5) {
      pid_t child = fork();
      for (size_t i = 0; !child && i < COUNTERS; i += 64) far_store_u64(counters + i * STRIDE, 0);
      if (!child) _exit(0);
      CHECK(waitpid(child, NULL, 0) == child);
    }
    if (!announced && far_statistic("line_accesses") > 1000) announced = puts("adding"), fflush(stdout);
    usleep(200);
  }
  adding = false;
  for (int i = 0; i < ADDERS; i++) pthread_join(adders[i], NULL);
  for (size_t i = 0; i < COUNTERS; i++) CHECK(counters[i * STRIDE] == start + added[i]);
}
