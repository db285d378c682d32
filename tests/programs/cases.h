// What the case programs share. Run one with no argument to list its cases, or with a case's name.
// They expect a budget of a quarter of BIG. With EXPECT_PAGED set, they check that paging happens.
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#define PAGE 4096UL
#define MIB (1UL << 20)
#define BIG (16 * MIB)
#define RW (PROT_READ | PROT_WRITE)
#define ANON (MAP_PRIVATE | MAP_ANONYMOUS)
#define NOBODY 65534

#define CHECK(ok) \
  ((ok) ? (void)0 : (fprintf(stderr, "%s:%d: %s (errno %d)\n", __FILE__, __LINE__, #ok, errno), _exit(1)))

typedef struct Case { const char *name; void (*run)(void); struct Case *next; } Case;
static Case *all_cases;

#define CASE(name)                                              \
  static void name(void);                                       \
  __attribute__((constructor)) static void add_##name(void) {   \
    static Case added;                                          \
    added = (Case){#name, name, all_cases};                     \
    all_cases = &added;                                         \
  }                                                             \
  static void name(void)

int main(int argc, char **argv) {
  for (Case *next = all_cases; next; next = next->next) {
    if (argc < 2) puts(next->name);
    else if (!strcmp(argv[1], next->name)) return next->run(), 0;
  }
  return argc < 2 ? 0 : 2;
}

static inline bool under_far(void) { return getenv("EXPECT_PAGED"); }

static inline uint64_t word_at(size_t offset, uint64_t seed) {
  uint64_t x = (offset + (seed << 44) + 1) * 0x9e3779b97f4a7c15;
  x = (x ^ x >> 32) * 0xd6e8feb86659fd93;
  return x ^ x >> 29;
}

// The pattern marks both ends of every quarter page, which is quick enough for an emulated guest.
#define MARKS(at, from, to) for (size_t at = (from); at < (to); at += at % 1024 ? 8 : 1016)

static inline void fill(char *p, size_t from, size_t to, uint64_t seed) {
  MARKS(at, from, to) *(volatile uint64_t *)(p + at) = word_at(at, seed);
}

// Whether p[from..to) holds what fill wrote at those offsets. Seed 0 stands for zeros.
static inline bool holds(const char *p, size_t from, size_t to, uint64_t seed) {
  MARKS(at, from, to) if (*(const volatile uint64_t *)(p + at) != (seed ? word_at(at, seed) : 0)) return false;
  return true;
}

static inline size_t resident_bytes(const char *p, size_t bytes) {
  static unsigned char flags[1 << 16];
  size_t pages = 0;
  CHECK(bytes / PAGE <= sizeof flags && !mincore((void *)((uintptr_t)p & -PAGE), bytes, flags));
  for (size_t i = 0; i < bytes / PAGE; i++) pages += flags[i] & 1;
  return pages * PAGE;
}

static inline char *filled(void *p, uint64_t seed) {
  CHECK(p && p != MAP_FAILED);
  fill((char *)p, 0, BIG, seed);
  CHECK(!under_far() || resident_bytes((char *)p, BIG) <= BIG / 2);
  return (char *)p;
}
static inline char *big(uint64_t seed) { return filled(malloc(BIG), seed); }
static inline char *big_map(uint64_t seed) { return filled(mmap(NULL, BIG, RW, ANON, -1, 0), seed); }

// Returns the object that did it.
static inline char *outgrow_the_budget(void) {
  char *more = (char *)malloc(6 * BIG);
  fill(more, 0, 6 * BIG, 9);
  CHECK(holds(more, 0, 6 * BIG, 9));
  return more;
}

// Uses other memory until nearly all of p has left RAM. The policy may need some convincing.
static inline void push_out(const char *p, size_t bytes) {
  char *other = big_map(77);
  for (int round = 0; under_far() && resident_bytes(p, bytes) > bytes / 32; round++) {
    CHECK(round < 200);
    for (size_t i = 0; i < 1024; i++) other[word_at(i, round) % (BIG / PAGE) * PAGE]++;
  }
  CHECK(!munmap(other, BIG));
}

static inline size_t status_kib(const char *key) {
  char line[256];
  size_t kib = 0;
  FILE *status = fopen("/proc/self/status", "r");
  CHECK(status);
  while (fgets(line, sizeof line, status))
    if (!strncmp(line, key, strlen(key))) kib = strtoul(line + strlen(key), NULL, 10);
  fclose(status);
  return kib;
}

static inline int status_of(pid_t child) {
  int status;
  CHECK(child > 0 && waitpid(child, &status, 0) == child);
  return status;
}

// Runs the statements in a child, which must succeed.
#define IN_CHILD(...)                  \
  do {                                 \
    pid_t child_ = fork();             \
    if (!child_) { __VA_ARGS__; _exit(0); } \
    CHECK(status_of(child_) == 0);     \
  } while (0)

static sigjmp_buf after_signal;
static inline void jump_back(int signal) { siglongjmp(after_signal, signal); }

// The signal that an access raises, or 0.
static inline int signal_from(volatile char *p, bool write) {
  signal(SIGSEGV, jump_back);
  signal(SIGBUS, jump_back);
  int caught = sigsetjmp(after_signal, 1);
  if (!caught) {
    char byte = *p;
    if (write) *p = byte;
  }
  signal(SIGSEGV, SIG_DFL);
  signal(SIGBUS, SIG_DFL);
  return caught;
}

// A second thread that keeps the pager busy, and checks its own memory, until stop_churn.
static volatile bool churning;
static pthread_t churner;
static inline void *churn(void *memory) {
  char *p = (char *)memory;
  for (uint64_t seed = 100; churning; seed++) {
    CHECK(holds(p, 0, BIG, seed - 1));
    fill(p, 0, BIG, seed);
  }
  return NULL;
}
static inline void start_churn(void) {
  churning = true;
  CHECK(!pthread_create(&churner, NULL, churn, big_map(99)));
}
static inline void stop_churn(void) {
  churning = false;
  CHECK(!pthread_join(churner, NULL));
}

static inline int scratch_file(int flags) {
  int fd = open(getenv("TMPDIR") ?: "/var/tmp", O_TMPFILE | O_RDWR | flags, 0600);
  CHECK(fd >= 0);
  return fd;
}
