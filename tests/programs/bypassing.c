// Mapping calls that bypass libc have their true effect on far memory.
#include "cases.h"
#include "bypass.h"

CASE(a_discard_reads_as_zeros) {
  char *p = big_map(1), *block = filled(aligned_alloc(PAGE, BIG), 2);
  CHECK(!bypass_madvise(p + MIB, BIG - 2 * MIB, MADV_DONTNEED) && holds(p, MIB, BIG - MIB, 0));
  CHECK(holds(p, 0, MIB, 1) && holds(p, BIG - MIB, BIG, 1) && holds(filled(p, 3), 0, BIG, 3));
  CHECK(!bypass_madvise(block, BIG, MADV_DONTNEED));
  push_out(block, BIG);
  IN_CHILD(CHECK(holds(block, 0, BIG, 0)));
  CHECK(holds(block, 0, BIG, 0));
}

CASE(what_is_written_after_a_lazy_discard_is_kept_and_can_leave) {
  char *p = big_map(1);
  for (uint64_t seed = 2; seed < 5; seed++) {
    CHECK(!bypass_madvise(p, BIG, MADV_FREE));
    for (size_t at = BIG; at > BIG / 2; at -= PAGE) fill(p, at - PAGE, at, seed);
    CHECK(holds(big_map(9), 0, BIG, 9) && holds(p, BIG / 2, BIG, seed));
    for (size_t at = 0; at < BIG / 2; at += PAGE) CHECK(holds(p, at, at + PAGE, 1) || holds(p, at, at + PAGE, 0));
  }
  for (int tries = 0; under_far() && resident_bytes(p, BIG) > BIG / 32; tries++) {
    CHECK(tries < 300 && !usleep(50000));
    CHECK(!munmap(big_map(9), BIG));
  }
  CHECK(holds(p, BIG / 2, BIG, 4));
}

CASE(unmapped_addresses_start_afresh) {
  char *p = big_map(1);
  CHECK(holds(p, 0, BIG, 1) && !bypass_munmap(p, BIG / 2) && signal_from(p, false) == SIGSEGV);
  IN_CHILD(CHECK(holds(p, BIG / 2, BIG, 1)));
  CHECK(mmap(p, BIG / 2, RW, ANON | MAP_FIXED_NOREPLACE, -1, 0) == p);
  CHECK(holds(p, 0, BIG / 2, 0) && holds(p, BIG / 2, BIG, 1) && holds(filled(p, 2), 0, BIG, 2));
}

CASE(a_fixed_mapping_replaces_far_pages) {
  char *p = big_map(1), *source = big_map(2);
  int fd = scratch_file(0);
  CHECK(write(fd, source, BIG) == BIG && holds(p, 0, BIG, 1));
  CHECK(bypass_mmap(p, BIG / 4, RW, MAP_PRIVATE | MAP_FIXED, fd) == p && holds(p, 0, BIG / 4, 2));
  CHECK(bypass_mmap(p + BIG / 2, BIG / 2, RW, ANON | MAP_FIXED, -1) == p + BIG / 2 && holds(p, BIG / 2, BIG, 0));
  fill(p, 0, BIG, 3);
  CHECK(holds(filled(source, 4), 0, BIG, 4) && holds(p, 0, BIG, 3));
  IN_CHILD(CHECK(holds(p, 0, BIG, 3)));
}

CASE(moved_memory_keeps_its_bytes_and_stays_far) {
  char *p = big_map(1), *target = big_map(2);
  CHECK(holds(p, 0, BIG, 1) && bypass_mremap(p, BIG, BIG, MREMAP_MAYMOVE | MREMAP_FIXED, target) == target);
  CHECK(signal_from(p, false) == SIGSEGV && holds(target, 0, BIG, 1) && holds(filled(target, 3), 0, BIG, 3));
  CHECK((p = bypass_mremap(target, BIG, BIG, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, NULL)) != MAP_FAILED);
  CHECK(holds(p, 0, BIG, 3) && holds(target, 0, BIG, 0));
  IN_CHILD(CHECK(holds(p, 0, BIG, 3) && holds(filled(p, 4), 0, BIG, 4)));
}

CASE(growth_is_far_and_survives_fork_and_libc) {
  char *p = mmap(NULL, 3 * BIG, RW, ANON, -1, 0);
  CHECK(!munmap(filled(p, 1) + BIG, 2 * BIG) && bypass_mremap(p, BIG, 2 * BIG, 0, NULL) == p);
  filled(p + BIG, 2);
  CHECK((p = mremap(p, 2 * BIG, 4 * BIG, MREMAP_MAYMOVE)) != MAP_FAILED);
  CHECK((p = bypass_mremap(p, 4 * BIG, 8 * BIG, MREMAP_MAYMOVE, NULL)) != MAP_FAILED);
  filled(p + 6 * BIG, 3);
  IN_CHILD(CHECK(holds(p, 0, BIG, 1) && holds(p + BIG, 0, BIG, 2) && holds(p + 6 * BIG, 0, BIG, 3));
           CHECK(holds(p, 8 * BIG - MIB, 8 * BIG, 0)));
  CHECK(holds(p, 0, BIG, 1));
}

CASE(advice_to_wipe_on_fork_is_obeyed) {
  char *p = big_map(1);
  CHECK(!bypass_madvise(p + MIB, BIG - MIB, MADV_WIPEONFORK));
  IN_CHILD(CHECK(holds(p, 0, MIB, 1) && holds(p, MIB, BIG, 0)));
  CHECK(holds(p, 0, BIG, 1));
}

CASE(the_break_moves_by_system_call) {
  sbrk(-(uintptr_t)sbrk(0) % PAGE);
  char *p = filled(sbrk(BIG), 1);
  CHECK(holds(p, 0, BIG, 1) && syscall(SYS_brk, p) == (long)p && syscall(SYS_brk, p + BIG) == (long)p + BIG);
  CHECK(holds(p, 0, BIG, 0));
  fill(p, 0, BIG, 2);
  CHECK(holds(big_map(3), 0, BIG, 3) && holds(p, 0, BIG, 2));
}

static volatile bool reading = true;
static void *read_on(void *p) {
  while (reading)
    for (size_t at = 0; at < BIG; at += PAGE) (void)*(volatile char *)(p + at);
  return NULL;
}

CASE(no_fetch_or_eviction_in_flight_outlives_a_discard) {
  char *p = big_map(1);
  pthread_t reader;
  CHECK(!pthread_create(&reader, NULL, read_on, p));
  for (size_t round = 2; round < 10; round++) {
    fill(p, 0, BIG, round);
    size_t step = round % 2 ? MIB : 16 * PAGE;
    for (size_t at = BIG; at; at -= step)
      CHECK(!bypass_madvise(p + at - step, step, MADV_DONTNEED) && holds(p, at - step, at, 0));
    CHECK(holds(p, 0, BIG, 0));
  }
  reading = false;
  CHECK(!pthread_join(reader, NULL));
}

// Through libc, no call waits for a thread that a stop signal has already stopped.
CASE(a_stop_completes_amid_mapping_calls) {
  int status;
  CHECK(holds(big(1), 0, BIG, 1));
  pid_t child = fork();
  while (!child) {
    char *p = mmap(NULL, 4 * MIB, RW, ANON, -1, 0);
    *p = 1;
    CHECK(!madvise(p, MIB, MADV_DONTNEED) && (p = mremap(p, 4 * MIB, 64 * MIB, MREMAP_MAYMOVE)) != MAP_FAILED);
    CHECK(!munmap(p, 64 * MIB));
  }
  for (int round = 0; round < 50; round++) {
    usleep(2000);
    CHECK(!kill(child, SIGSTOP) && waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status));
    CHECK(!kill(child, SIGCONT));
  }
  CHECK(!kill(child, SIGKILL) && WTERMSIG(status_of(child)) == SIGKILL);
}

CASE(the_process_ends_when_its_last_thread_does) {
  CHECK(holds(big(1), 0, BIG, 1));
  pid_t child = fork();
  if (!child) bypass(SYS_exit, (void *)7, 0, 0, 0, 0);
  CHECK(status_of(child) == W_EXITCODE(7, 0));
}
