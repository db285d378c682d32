// A program's own seccomp filters.
#include <sched.h>

#include "cases.h"
#include "filter.h"

static void work(void) {
  char *p = big(2);
  CHECK((p = realloc(p, 2 * BIG)) && holds(p, 0, BIG, 2));
  free(p);
  for (int i = 0; i < 50; i++) CHECK(!munmap(mmap(NULL, 4 * MIB, RW, ANON, -1, 0), 4 * MIB));
  for (size_t i = 0; i < BIG / PAGE; i++) fill(p = malloc(PAGE), 0, PAGE, 3);
  CHECK(holds(big_map(4), 0, BIG, 4) && holds(p, 0, PAGE, 3));
}

CASE(a_filter_after_the_first_allocation) {
  char *p = big(1);
  allow_only(CALLS(ALLOCATING, SYS_futex, SYS_mprotect, SYS_rt_sigprocmask), SECCOMP_RET_KILL_PROCESS, 0);
  work();
  CHECK(holds(p, 0, BIG, 1));
}

CASE(a_filter_before_the_first_allocation) {
  const int *calls = CALLS(ALLOCATING, SYS_futex, SYS_mprotect, SYS_rt_sigprocmask);
  CHECK(!prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, filter_for(calls, SECCOMP_RET_ALLOW, SECCOMP_RET_TRAP)));
  work();
}

CASE(a_filter_that_allows_no_futex_and_no_signal_mask) {
  allow_only(CALLS(ALLOCATING), SECCOMP_RET_KILL_THREAD, 0);
  work();
}

CASE(a_filter_that_allows_fork_but_no_threads) {
  char *p = big(1);
  CHECK(holds(p, 0, BIG, 1));
  allow_only(CALLS(ALLOCATING, SYS_futex, SYS_rt_sigprocmask, SYS_clone, SYS_set_robust_list, SYS_wait4),
             SECCOMP_RET_KILL_PROCESS, 0);
  IN_CHILD(CHECK(holds(p, 0, BIG, 1) && realloc(p, 2 * BIG)));
}

CASE(strict_mode) {
  char *p = big(1);
  IN_CHILD(CHECK(!prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT)), syscall(SYS_exit, !holds(p, 0, BIG, 1)));
}

CASE(a_filter_that_kills_the_only_thread_ends_the_process) {
  CHECK(holds(big(1), 0, BIG, 1) && !setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}));
  pid_t child = fork();
  if (!child) forbid(CALLS(SYS_getppid), SECCOMP_RET_KILL_THREAD, 0), getppid(), _exit(0);
  CHECK(WTERMSIG(status_of(child)) == SIGSYS);
}

static volatile int traps;
static void count_trap(int signal) { traps++; }

CASE(a_forbidden_mapping_call_reaches_the_programs_handler) {
  char *p = big_map(1);
  signal(SIGSYS, count_trap);
  forbid(CALLS(SYS_mremap), SECCOMP_RET_TRAP, 0);
  mremap(p, BIG, 2 * BIG, MREMAP_MAYMOVE);
  CHECK(traps == 1 && holds(p, 0, BIG, 1));
}

#define DISPENSABLE SYS_sched_setaffinity, SYS_sched_setscheduler, SYS_setpriority, SYS_process_vm_readv, SYS_vmsplice

static void read_at_random(const char *p) {
  for (size_t i = 0; i < 20000; i++) {
    size_t at = word_at(i, 5) % (BIG / PAGE) * PAGE;
    CHECK(holds(p, at, at + 8, 1));
  }
}

CASE(a_filter_on_every_thread_that_forbids_only_what_can_be_spared) {
  char *p = big(1);
  forbid(CALLS(DISPENSABLE), SECCOMP_RET_KILL_PROCESS, SECCOMP_FILTER_FLAG_TSYNC);
  read_at_random(p);
  IN_CHILD(read_at_random(p));
}

CASE(a_filter_from_before_exec) {
  if (prctl(PR_GET_SECCOMP) && getenv("FILTERED")) return read_at_random(big(1));
  forbid(CALLS(DISPENSABLE), SECCOMP_RET_KILL_PROCESS, 0);
  setenv("FILTERED", "1", 1);
  CHECK(!execl("/proc/self/exe", "sandboxes", __func__, NULL));
}
