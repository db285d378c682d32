// Behaviour that exists only under far. The Rust tests check its outcome from outside.
#include <dirent.h>
#include <sched.h>
#include <time.h>

#include "cases.h"
#include "bypass.h"
#include "filter.h"

static size_t threads(void) { return status_kib("Threads:"); }

CASE(a_small_program_has_no_thread) {
  for (int i = 0; i < 100000; i++) free(memset(malloc(i % 5000 + 1), 1, 1));
  CHECK(!munmap(mmap(NULL, MIB, RW, ANON, -1, 0), MIB) && threads() == 1);
  CHECK(!unshare(CLONE_NEWUSER) && holds(big(1), 0, BIG, 1) && threads() > 1);
}

// The store's file, as one of far's threads has it open.
static void find_store(char *path) {
  DIR *tasks = opendir("/proc/self/task");
  struct stat about;
  for (struct dirent *task; (task = readdir(tasks));)
    for (int fd = 3; fd < 32; fd++) {
      sprintf(path, "/proc/self/task/%.20s/fd/%d", task->d_name, fd);
      if (!stat(path, &about) && S_ISREG(about.st_mode) && !about.st_nlink && about.st_size > MIB) {
        CHECK(!closedir(tasks));
        return;
      }
    }
  CHECK(!"there is a store");
}

static struct stat store(void) {
  char path[64];
  struct stat about;
  find_store(path);
  CHECK(!stat(path, &about));
  return about;
}

static void await_store_below(size_t bytes) {
  for (int tries = 0; store().st_blocks * 512 > bytes; tries++) CHECK(tries < 3000 && !usleep(10000));
}

CASE(space_returns_on_free) {
  char *p = big(1), *mapped = big_map(2);
  CHECK((store().st_mode & 0777) == 0600 && store().st_blocks * 512 > BIG);
  free(p);
  CHECK(!madvise(mapped, BIG / 2, MADV_DONTNEED) && !munmap(mapped + BIG / 2, BIG / 2));
  await_store_below(MIB / 4);
}

CASE(space_returns_after_forks) {
  char *p = big(1);
  for (uint64_t round = 1; round <= 100; round++) {
    pid_t child = fork();
    if (!child) {
      fill(p, 0, BIG / 2, 999);
      if (round % 3 == 0) raise(SIGKILL);
      if (round % 3 == 1) execl("/bin/true", "true", NULL);
      _exit(!holds(p, BIG / 2, BIG, round));
    }
    fill(p, 0, BIG, round + 1);
    CHECK(status_of(child) == (round % 3 ? 0 : SIGKILL) && store().st_size < 4 * BIG);
  }
  await_store_below(BIG + MIB);
}

CASE(fork_copies_no_far_page) {
  char *p = filled(malloc(8 * BIG), 1);
  fill(p, 0, 8 * BIG, 1);
  off_t before = store().st_size;
  IN_CHILD(CHECK(store().st_size < before + BIG / 2 && holds(p, 7 * BIG, 8 * BIG, 1)));
}

CASE(a_lost_page_raises_sigbus) {
  char *p = big(1), path[64];
  push_out(p, BIG);
  find_store(path);
  CHECK(!truncate(path, 0));
  size_t at = -(uintptr_t)p % PAGE;
  // A few pages are in RAM, and some of those are parked, which looks like being absent.
  for (int file = scratch_file(0); write(file, p + at, PAGE) == PAGE; at += PAGE) CHECK(at < BIG / 2);
  CHECK(errno == EFAULT && signal_from(p + at, true) == SIGBUS);
  sigset_t all;
  sigfillset(&all);
  CHECK(!sigprocmask(SIG_BLOCK, &all, NULL));
  CHECK(holds(p, 0, BIG, 1) && !"every page was read");
}

CASE(a_filter_on_every_thread_forbids_paging) {
  char *p = big(1);
  allow_only(CALLS(ALLOCATING), SECCOMP_RET_KILL_PROCESS, SECCOMP_FILTER_FLAG_TSYNC);
  CHECK(holds(p, 0, BIG, 1));
}

CASE(a_filter_on_every_thread_comes_first) {
  allow_only(CALLS(ALLOCATING), SECCOMP_RET_KILL_PROCESS, SECCOMP_FILTER_FLAG_TSYNC);
  char *p = malloc(BIG);
  fill(p, 0, BIG, 1);
  CHECK(holds(p, 0, BIG, 1));
}

CASE(an_unseen_filter_kills_a_thread_of_ours) {
  char *p = big(1);
  struct sock_fprog *filter = filter_for(CALLS(SYS_pread64, SYS_preadv2), SECCOMP_RET_KILL_THREAD, SECCOMP_RET_ALLOW);
  CHECK(!bypass(SYS_seccomp, (void *)SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, (long)filter, 0, 0));
  CHECK(holds(p, 0, BIG, 1));
}

// Guards take pages away with no event, as a bug in the kernel might. They came with Linux 6.13.
CASE(a_dirty_page_vanishes) {
  enum { GUARD_INSTALL = 102, GUARD_REMOVE = 103 };
  char *p = mmap(NULL, 2 * MIB, RW, ANON, -1, 0);
  fill(p, 0, PAGE, 1);
  CHECK(!bypass_madvise(p, PAGE, GUARD_INSTALL) && !bypass_madvise(p, PAGE, GUARD_REMOVE));
  CHECK(holds(p, 0, PAGE, 0));
}

static void fill_in_order(bool downwards) {
  size_t size = 8 * BIG;
  char *p = malloc(size);
  for (size_t done = 0; done < size; done += PAGE) {
    size_t at = downwards ? size - PAGE - done : done;
    CHECK(holds(p, at, at + PAGE, 0));
    fill(p, at, at + PAGE, 1);
  }
  CHECK(holds(p, 0, size, 1));
}

CASE(memory_fills_upwards) { fill_in_order(false); }
CASE(memory_fills_downwards) { fill_in_order(true); }

CASE(a_table_fills_at_random) {
  char *p = calloc(1, 4 * BIG);
  CHECK(!madvise(p, 4 * BIG, MADV_NOHUGEPAGE));
  for (size_t i = 0; i < 4 * 4 * BIG / PAGE; i++) p[word_at(i, 1) % (4 * BIG)]++;
  size_t sum = 0;
  for (size_t at = 0; at < 4 * BIG; at++) sum += p[at];
  CHECK(sum == 4 * 4 * BIG / PAGE);
}

CASE(sparse_memory_stays_sparse) {
  char *strided = malloc(4 * BIG), *scattered = malloc(4 * BIG);
  CHECK(!madvise(strided, 4 * BIG, MADV_NOHUGEPAGE) && !madvise(scattered, 4 * BIG, MADV_NOHUGEPAGE));
  for (size_t at = 0; at < 4 * BIG; at += 4 * PAGE) strided[at] = 1;
  for (size_t i = 0; i < 4 * BIG / PAGE / 50; i++) scattered[word_at(i, 1) % (4 * BIG)] = 1;
  CHECK(resident_bytes(strided, 4 * BIG) < 3 * BIG && resident_bytes(scattered, 4 * BIG) < BIG / 4);
}

CASE(locks_itself_as_an_ordinary_user) {
  CHECK(!setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){4 * MIB, 4 * MIB}) && !mlockall(MCL_CURRENT | MCL_FUTURE));
}

CASE(crash_after_paging) {
  CHECK(holds(big(1), 0, BIG, 1));
  raise(SIGKILL);
}

CASE(stay_local) {
  char *p = malloc(BIG);
  fill(p, 0, BIG, 1);
  CHECK(holds(p, 0, BIG, 1) && resident_bytes(p, BIG) == BIG);
  free(p);
}
