// What else lives in the process: libc's own allocator, other libraries, a JIT, large thread-locals.
#include <dlfcn.h>
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>

#include "cases.h"

__thread char thread_local_array[3 * MIB];

static void grow_small_heap(void) {
  for (size_t i = 0; i < BIG / PAGE; i++) fill(malloc(PAGE), 0, PAGE, 1);
  CHECK(holds(big(1), 0, BIG, 1));
}

CASE(thread_locals_cost_our_threads_nothing) {
  thread_local_array[MIB] = 1;
  char *p = big(1);
  IN_CHILD(CHECK(holds(p, 0, BIG, 1)));
  CHECK(holds(p, 0, BIG, 1) && (!under_far() || status_kib("RssAnon:") < 12 << 10));
}

CASE(a_child_of_vfork_allocates_first) {
  static void *blocks[BIG / PAGE];
  pid_t child = vfork();
  if (!child) {
    free(malloc(4 * MIB));
    for (size_t i = 0; i < BIG / PAGE; i++) blocks[i] = malloc(PAGE);
    _exit(execl("/bin/true", "true", NULL));
  }
  CHECK(status_of(child) == 0 && blocks[0]);
  char *small = NULL;
  for (size_t i = 0; i < 64; i++) fill(small = malloc(64 * PAGE), 0, 64 * PAGE, 2);
  push_out(small, 64 * PAGE);
  CHECK(holds(small, 0, 64 * PAGE, 2) && holds(big(1), 0, BIG, 1));
}

CASE(blocks_are_freed_through_libcs_handle) {
  void *libc = dlopen("libc.so.6", RTLD_NOW);
  void (*libc_free)(void *) = dlsym(libc, "free"), (*other_name)(void *) = dlsym(libc, "__libc_free");
  void *(*libc_malloc)(size_t) = dlsym(libc, "malloc");
  grow_small_heap();
  for (int i = 0; i < 100; i++) libc_free(strdup("text")), other_name(malloc(BIG)), libc_free(libc_malloc(8));
  libc_free(NULL);
}

CASE(a_deep_bound_library_resizes_and_frees_blocks) {
  void *library = dlopen(getenv("DEEP_BOUND"), RTLD_NOW | RTLD_DEEPBIND);
  CHECK(library);
  void *(*grow)(void *, size_t) = dlsym(library, "grow");
  void (*release)(void *) = dlsym(library, "release");
  grow_small_heap();
  char *large = grow(big(2), 2 * BIG), *small = grow(strdup("text"), PAGE);
  CHECK(holds(large, 0, BIG, 2) && !strcmp(small, "text"));
  release(large), release(small);
}

static size_t in_use(void) {
  struct mallinfo2 usage = mallinfo2();
  return usage.uordblks + usage.hblkhd;
}

static void *release_blocks(void *blocks) {
  for (size_t i = 0; i < 1000; i++) free(((void **)blocks)[i]);
  return NULL;
}

CASE(mallinfo_counts_every_block) {
  static void *blocks[1000];
  pthread_t thread;
  grow_small_heap();
  size_t before = in_use();
  char *large = big(2);
  for (size_t i = 0; i < 1000; i++) blocks[i] = malloc(1024);
  CHECK(before > 2 * BIG && in_use() - before >= BIG + 1000 * 1024 && in_use() - before < BIG + 2 * MIB);
  free(large);
  CHECK(!pthread_create(&thread, NULL, release_blocks, blocks) && !pthread_join(thread, NULL));
  CHECK(labs((long)(in_use() - before)) < 64 << 10);
}

CASE(a_jit_gets_its_code_near_its_own) {
  for (int i = 0; i < 128; i++) CHECK(mmap(NULL, 128 << 10, RW, ANON, -1, 0) != MAP_FAILED);
  char *hints[] = {(char *)(((uintptr_t)grow_small_heap - 512 * MIB) & -MIB), (char *)0x7654000000};
  for (int i = 0; i < 2; i++) CHECK(mmap(hints[i], 64 << 10, RW, ANON, -1, 0) == hints[i]);
  for (uint64_t i = 0; i < 200; i++) CHECK(mmap((void *)(word_at(i, 1) >> 30 << 12), 256 << 10, RW, ANON, -1, 0));
  CHECK(mmap(hints[0] - MIB, 64 << 10, RW, ANON, -1, 0) == hints[0] - MIB && holds(big(1), 0, BIG, 1));
}

CASE(a_preloaded_library_counts_calls_in_far_memory) {
  void (*start_counting)(void) = dlsym(RTLD_DEFAULT, "start_counting");
  CHECK(start_counting);
  start_counting();
  char *p = big(1);
  for (size_t at = 0; at < BIG; at += PAGE) CHECK(getpid() && holds(p, at, at + PAGE, 1));
  IN_CHILD(CHECK(holds(p, 0, BIG, 1)));
}

CASE(the_loaders_error_is_still_the_programs) {
  CHECK(!dlopen("no-such-library", RTLD_NOW) && holds(big(1), 0, BIG, 1) && mallinfo2().arena);
  CHECK(strstr(dlerror() ?: "", "no-such-library"));
}

// `setenv` frees the old list before it names the new one, on whichever thread it is called.
CASE(the_pager_starts_while_the_environment_is_being_changed) {
  char **list = environ;
  __atomic_store_n(&environ, (char **)8, __ATOMIC_SEQ_CST);
  char *volatile p = malloc(BIG);
  __atomic_store_n(&environ, list, __ATOMIC_SEQ_CST);
  CHECK(holds(filled(p, 1), 0, BIG, 1));
}

// The kernel lets one userfaultfd fill pages that are registered with another.
CASE(a_userfaultfd_of_its_own_is_left_its_pages) {
  int fd = syscall(SYS_userfaultfd, UFFD_USER_MODE_ONLY);
  CHECK(!ioctl(fd, UFFDIO_API, &(struct uffdio_api){.api = UFFD_API}));
  for (size_t size = BIG; size < BIG + MIB; size += 75 * PAGE) {
    char *p = mmap(NULL, 2 * BIG, RW, ANON, -1, 0), *own = p + size;
    CHECK(mmap(own, 4 * MIB, RW, ANON | MAP_FIXED | MAP_STACK, -1, 0) == own);
    CHECK(!ioctl(fd, UFFDIO_REGISTER, &(struct uffdio_register){.range = {(size_t)own, 4 * MIB}, .mode = UFFDIO_REGISTER_MODE_MISSING}));
    fill(p, 0, size, 1);
    CHECK(resident_bytes(own, 4 * MIB) == 0 && holds(p, 0, size, 1));
  }
}
