// mmap, munmap, mremap, mprotect, mlock and madvise.
#include <sys/shm.h>

#include "cases.h"

CASE(a_hole_is_really_unmapped) {
  char *p = big_map(1);
  unsigned char flag;
  CHECK(!syscall(SYS_munmap, p + MIB, MIB) && signal_from(p + MIB, false) == SIGSEGV);
  CHECK(mincore(p + MIB, PAGE, &flag) && errno == ENOMEM);
  CHECK(mmap(p, PAGE, RW, ANON | MAP_FIXED_NOREPLACE, -1, 0) == MAP_FAILED && errno == EEXIST);
  CHECK(mmap(p + MIB, MIB, RW, ANON | MAP_FIXED_NOREPLACE, -1, 0) == p + MIB);
  CHECK(holds(p, 0, MIB, 1) && holds(p, MIB, 2 * MIB, 0) && holds(p, 2 * MIB, BIG, 1));
}

CASE(a_failed_call_changes_nothing) {
  char *p = big_map(1);
  CHECK(munmap(p + 1, MIB) && madvise(p + 1, MIB, MADV_DONTNEED) && madvise(p, BIG, MADV_REMOVE));
  CHECK(mmap(p, BIG, RW, MAP_PRIVATE | MAP_FIXED, 999, 0) == MAP_FAILED && errno == EBADF);
  CHECK(mremap(p, MIB, 2 * MIB, 0) == MAP_FAILED && errno == ENOMEM);
  CHECK(mremap(p, BIG, BIG, MREMAP_MAYMOVE | MREMAP_FIXED, p + MIB) == MAP_FAILED && errno == EINVAL);
  CHECK(mmap(NULL, SIZE_MAX, RW, ANON, -1, 0) == MAP_FAILED && munmap(p, SIZE_MAX - PAGE));
  CHECK(holds(p, 0, BIG, 1));
}

CASE(hinted_and_populated_mappings_are_paged) {
  char *hint = (char *)0x7654000000, *p = mmap(hint, BIG, RW, ANON | MAP_POPULATE, -1, 0);
  CHECK(p == hint && holds(filled(p, 1), 0, BIG, 1));
}

CASE(files_and_shared_memory_over_far_pages) {
  char *p = big_map(1), *source = big_map(2);
  int fd = scratch_file(0), segment = shmget(IPC_PRIVATE, MIB, 0600);
  CHECK(write(fd, source, BIG) == BIG);
  CHECK(mmap(p + MIB, MIB, RW, MAP_SHARED | MAP_FIXED, fd, MIB) == p + MIB);
  CHECK(mmap(p + 3 * MIB, MIB, RW, MAP_PRIVATE | MAP_FIXED, fd, 3 * MIB) == p + 3 * MIB);
  CHECK(shmat(segment, p + 5 * MIB, SHM_REMAP) == p + 5 * MIB && !shmctl(segment, IPC_RMID, NULL));
  IN_CHILD(fill(p, 5 * MIB, 6 * MIB, 3));
  fill(p, 3 * MIB, 4 * MIB, 4);
  CHECK(holds(source, 0, BIG, 2));
  for (size_t i = 0; i < 16; i++) CHECK(holds(p, i * MIB, (i + 1) * MIB, i == 1 ? 2 : i == 3 ? 4 : i == 5 ? 3 : 1));
}

CASE(shared_mappings_are_left_alone) {
  char *shared = mmap(NULL, BIG, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  IN_CHILD(fill(shared, 0, BIG, 1));
  CHECK(holds(shared, 0, BIG, 1) && holds(big(2), 0, BIG, 2) && resident_bytes(shared, BIG) == BIG);
}

CASE(remap_in_every_form) {
  char *p = big_map(1), *target = big_map(2);
  start_churn();
  CHECK(mremap(p, BIG, BIG / 2, 0) == p && mremap(p, BIG / 2, BIG, 0) == p);
  CHECK(holds(p, 0, BIG / 2, 1) && holds(p, BIG / 2, BIG, 0));
  CHECK((char *)syscall(SYS_mremap, filled(p, 3), BIG, BIG, MREMAP_MAYMOVE | MREMAP_FIXED, target) == target);
  CHECK(signal_from(p, false) == SIGSEGV && holds(target, 0, BIG, 3));
  p = mremap(target, BIG, BIG, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, NULL);
  CHECK(p != MAP_FAILED && holds(p, 0, BIG, 3) && holds(target, 0, BIG, 0));
  // Pages that were clean before the move must not lose what is written after it.
  CHECK((p = mremap(p, BIG - PAGE, 4 * BIG, MREMAP_MAYMOVE)) != MAP_FAILED);
  CHECK(holds(filled(p, 4), 0, BIG, 4) && holds(filled(target, 5), 0, BIG, 5));
  stop_churn();
}

CASE(a_small_mapping_that_grows_is_paged) {
  char *p = mmap(NULL, PAGE, RW, ANON, -1, 0);
  fill(p, 0, PAGE, 1);
  for (size_t size = PAGE; size < BIG; size *= 2) {
    CHECK((p = mremap(p, size, 2 * size, MREMAP_MAYMOVE)) != MAP_FAILED);
    fill(p, size, 2 * size, 1);
  }
  CHECK(holds(p, 0, BIG, 1) && holds(filled(p, 2), 0, BIG, 2));
}

CASE(the_break_is_paged) {
  char *p = sbrk(BIG + PAGE);
  p += -(uintptr_t)p % PAGE;
  CHECK(holds(filled(p, 1), 0, BIG, 1) && sbrk(-(BIG / 2)) != (void *)-1 && sbrk(BIG / 2) != (void *)-1);
  CHECK(holds(p, 0, BIG / 2, 1) && holds(p, BIG / 2 + PAGE, BIG, 0));
}

CASE(protected_pages_are_evicted_and_stay_protected) {
  int protections[] = {PROT_READ, PROT_NONE, RW | PROT_EXEC};
  for (int i = 0; i < 3; i++) {
    char *p = big_map(1);
    CHECK(!mprotect(p, BIG, protections[i]));
    push_out(p, BIG);
    CHECK(signal_from(p, false) == (protections[i] ? 0 : SIGSEGV));
    CHECK(signal_from(p + MIB, true) == (protections[i] & PROT_WRITE ? 0 : SIGSEGV));
    CHECK(!mprotect(p, BIG, RW) && holds(p, 0, BIG, 1) && holds(filled(p, 2), 0, BIG, 2) && !munmap(p, BIG));
  }
}

CASE(a_clean_page_stays_tracked_through_mprotect) {
  char *p = big_map(1);
  CHECK(holds(p, 0, BIG, 1) && !mprotect(p, BIG, PROT_NONE) && !mprotect(p, BIG, RW));
  for (size_t at = BIG; at; at -= PAGE) fill(p, at - PAGE, at, 2);
  CHECK(holds(p, 0, BIG, 2));
}

static volatile bool protecting = true;
static void *protect_parts(void *p) {
  for (size_t turn = 0; protecting; turn++) {
    char *part = (char *)p + word_at(turn, 1) % (BIG / PAGE - 64) * PAGE;
    CHECK(!mprotect(part, 64 * PAGE, PROT_READ) && !mprotect(part, 64 * PAGE, RW));
  }
  return NULL;
}

// As a collector's write barrier does. The kernel may then report one discard of ours twice.
CASE(mappings_split_while_a_strided_scan_is_evicted) {
  char *p = big_map(1);
  pthread_t thread;
  CHECK(!pthread_create(&thread, NULL, protect_parts, p));
  for (int round = 0; round < 4; round++)
    for (size_t at = 0; at < BIG; at += 2 * PAGE) CHECK(holds(p, at, at + PAGE, 1));
  protecting = false;
  CHECK(!pthread_join(thread, NULL) && holds(p, 0, BIG, 1));
}

CASE(locked_pages_come_in_and_stay) {
  char *p = big_map(1), *other = big_map(2);
  CHECK(!mlock(p + MIB, 5 * MIB) && !mlock2(p + 8 * MIB, MIB, MLOCK_ONFAULT));
  CHECK(holds(p, 0, BIG, 1) && holds(filled(other, 3), 0, BIG, 3));
  CHECK(resident_bytes(p + MIB, 5 * MIB) == 5 * MIB && resident_bytes(p + 8 * MIB, MIB) == MIB);
  // The kernel discards up to the first locked page.
  CHECK(madvise(p, BIG, MADV_DONTNEED) && errno == EINVAL && holds(p, 0, MIB, 0) && holds(p, MIB, BIG, 1));
  CHECK(!munlock(p, BIG));
  push_out(p, BIG);
  CHECK(holds(p, MIB, BIG, 1));
}

CASE(every_advice) {
  int harmless[] = {MADV_NORMAL, MADV_RANDOM, MADV_SEQUENTIAL, MADV_WILLNEED, MADV_HUGEPAGE, MADV_NOHUGEPAGE,
                    MADV_DONTDUMP, MADV_DODUMP, MADV_COLD, MADV_PAGEOUT, MADV_POPULATE_READ, MADV_POPULATE_WRITE};
  char *p = big_map(1);
  for (size_t i = 0; i < sizeof harmless / sizeof *harmless; i++)
    CHECK(!madvise(p + i * MIB + PAGE, 3 * MIB, harmless[i]));
  CHECK(holds(p, 0, BIG, 1) && !madvise(p, BIG, MADV_FREE));
  fill(p, 0, BIG / 2, 2);
  for (size_t at = BIG / 2; at < BIG; at += PAGE) CHECK(holds(p, at, at + PAGE, 1) || holds(p, at, at + PAGE, 0));
  CHECK(holds(p, 0, BIG / 2, 2) && !munmap(filled(p, 3) + MIB, PAGE));
  CHECK(madvise(p, BIG, MADV_DONTNEED) && errno == ENOMEM && holds(p, 0, MIB, 0) && holds(p, MIB + PAGE, BIG, 0));
}

CASE(discard_by_process_madvise) {
  char *p = big_map(1);
  struct iovec parts[] = {{p, MIB}, {p + 2 * MIB, MIB}};
  long done = syscall(SYS_process_madvise, syscall(SYS_pidfd_open, getpid(), 0), parts, 2, MADV_DONTNEED, 0);
  // Before Linux 6.13 the kernel refuses, and then nothing may change.
  CHECK(done == 2 * MIB || errno == EINVAL);
  CHECK(holds(p, 0, MIB, done < 0) && holds(p, MIB, 2 * MIB, 1) && holds(p, 2 * MIB, 3 * MIB, done < 0));
}

CASE(advice_about_fork) {
  char *p = big_map(1);
  CHECK(!madvise(p, 2 * MIB, MADV_DONTFORK) && !madvise(p + MIB, MIB, MADV_DOFORK));
  CHECK(!madvise(p + 8 * MIB, 8 * MIB, MADV_WIPEONFORK) && !madvise(p + 8 * MIB, MIB, MADV_KEEPONFORK));
  IN_CHILD(CHECK(signal_from(p, false) == SIGSEGV && holds(p, MIB, 9 * MIB, 1) && holds(p, 9 * MIB, BIG, 0)));
  CHECK(holds(p, 0, BIG, 1));
}

static volatile bool reading = true;
static void *read_on(void *p) {
  while (reading)
    for (size_t at = 0; at < BIG; at += PAGE) (void)*(volatile char *)(p + at);
  return NULL;
}

CASE(a_fetch_in_flight_does_not_outlive_a_discard) {
  char *p = big_map(1);
  pthread_t reader;
  CHECK(!pthread_create(&reader, NULL, read_on, p));
  for (size_t round = 2; round < 14; round++) {
    fill(p, 0, BIG, round);
    for (size_t at = 0; at < BIG; at += MIB) {
      if (round % 2) CHECK(!madvise(p + at, MIB, MADV_DONTNEED));
      else CHECK(mmap(p + at, MIB, RW, ANON | MAP_FIXED, -1, 0) == p + at);
    }
    CHECK(holds(p, 0, BIG, 0));
  }
  reading = false;
  CHECK(!pthread_join(reader, NULL) && holds(filled(p, 1), 0, BIG, 1));
}

CASE(a_sparse_terabyte) {
  char *p = mmap(NULL, MIB * MIB, PROT_NONE, ANON | MAP_NORESERVE, -1, 0);
  CHECK(p != MAP_FAILED && !mprotect(p, MIB * MIB, RW));
  for (size_t i = 0; i < 2048; i++) fill(p + i * 512 * MIB, 0, PAGE, i + 1);
  IN_CHILD(CHECK(holds(p, 0, PAGE, 1)));
  for (size_t i = 0; i < 2048; i++) CHECK(holds(p + i * 512 * MIB, 0, PAGE, i + 1));
  CHECK(!munmap(p, MIB * MIB));
}

static void *read_table(void *table) {
  for (size_t i = 0; churning; i++) CHECK(((volatile char *)table)[i * 1237 * PAGE % BIG] != 0);
  return NULL;
}

CASE(readers_see_a_mapping_replaced_by_mremap_in_one_step) {
  char *table = memset(big_map(1), 1, BIG);
  pthread_t reader;
  churning = true;
  CHECK(!pthread_create(&reader, NULL, read_table, table));
  for (int round = 2; round < 12; round++)
    CHECK(mremap(memset(big_map(1), round, BIG), BIG, BIG, MREMAP_MAYMOVE | MREMAP_FIXED, table) == table);
  churning = false;
  CHECK(!pthread_join(reader, NULL));
  for (size_t at = 0; at < BIG; at += PAGE) CHECK(table[at] == 11);
}

static size_t count_mappings(void) {
  size_t lines = 0;
  FILE *maps = fopen("/proc/self/maps", "r");
  for (int c; (c = fgetc(maps)) != EOF;) lines += c == '\n';
  fclose(maps);
  return lines;
}

CASE(other_mappings_go_upwards_under_far) {
  char *pieces[64];
  for (int i = 0; i < 64; i++) fill(pieces[i] = mmap(NULL, MIB, RW, ANON, -1, 0), 0, MIB, i + 1);
  for (int i = 0; i < 64; i++) CHECK(holds(pieces[i], 0, MIB, i + 1));
  CHECK(!under_far() || pieces[41] == pieces[40] + MIB);
}

// Ruby grows its heap so. With gaps, a gigabyte of it would use up the kernel's 65,530 mappings.
CASE(small_mappings_that_are_trimmed_to_align_leave_no_gaps) {
  enum { PIECE = 4 * PAGE, PIECES = 2 * BIG / PIECE };
  static char *pieces[PIECES];
  size_t before = count_mappings();
  for (int i = 0; i < PIECES; i++) {
    char *p = mmap(NULL, 2 * PIECE, RW, ANON, -1, 0);
    size_t head = PIECE - (size_t)p % PIECE;
    CHECK(!munmap(p, head) && (head == PIECE || !munmap(p + head + PIECE, PIECE - head)));
    fill(pieces[i] = p + head, 0, PIECE, i + 1);
  }
  CHECK(count_mappings() < before + PIECES / 8);
  for (int i = 0; i < PIECES; i++) CHECK(holds(pieces[i], 0, PIECE, i + 1));
}
