// Objects in far memory that are out of RAM just when a call is handed them.
#include "cases.h"

// Uses other memory until no page of p is in RAM. So it also shows that nothing holds them there.
static inline void *cool(const void *p, size_t bytes) {
  static char *other;
  size_t span = ((uintptr_t)p % PAGE + bytes + PAGE - 1) & -PAGE;
  if (!other) other = big_map(77);
  for (int round = 0; under_far() && resident_bytes(p, span); round++) {
    CHECK(round < 400);
    for (size_t i = 0; i < 512; i++) other[word_at(i, round) % (BIG / PAGE) * PAGE]++;
  }
  return (void *)p;
}

// Zeroed bytes that no other object shares a page with. They have never been touched.
static inline void *fresh(size_t bytes) {
  static char *next;
  if (!next) CHECK((next = mmap(NULL, 64 * BIG, RW, ANON | MAP_NORESERVE, -1, 0)) != MAP_FAILED);
  // A fault maps up to 128 blank pages.
  return next += (bytes & -PAGE) + MIB, next - (bytes & -PAGE) - MIB / 2;
}

static inline void *cold_copy(const void *from, size_t bytes) { return cool(memcpy(fresh(bytes), from, bytes), bytes); }

// A pointer to a cold value, to cold text, and to a value that the kernel is the first to touch.
#define COLD(type, ...) ((type *)cold_copy(&(type){__VA_ARGS__}, sizeof(type)))
#define TEXT(text) ((char *)cold_copy(text, strlen(text) + 1))
#define OUT(type) ((type *)fresh(sizeof(type)))

// Waits until a thread of this process sleeps in system call `number`.
static inline void await_sleep_in(volatile pid_t *thread, long number) {
  for (long now = -1; now != number; usleep(1000)) {
    char path[64];
    sprintf(path, "/proc/self/task/%d/syscall", *thread);
    FILE *file = fopen(path, "r");
    if (!file || fscanf(file, "%ld", &now) != 1) now = -1;
    if (file) fclose(file);
  }
}
