// Descriptors, signals, threads and exit.
#include <stdatomic.h>
#include <sys/time.h>

#include "cases.h"

CASE(no_descriptor_of_ours_shows_or_can_be_harmed) {
  CHECK(!close_range(3, ~0U, 0));
  char *p = big(1);
  IN_CHILD(CHECK(dup(0) == 3));
  int fd = scratch_file(0);
  CHECK(fd == 3);
  for (int other = 4; other < 256; other++) CHECK(dup2(fd, other) == other);
  IN_CHILD(CHECK(!close_range(0, ~0U, 0) && holds(p, 0, BIG, 1)); IN_CHILD(CHECK(holds(p, 0, BIG, 1))));
  CHECK(holds(filled(p, 2), 0, BIG, 2) && lseek(fd, 0, SEEK_END) == 0);
}

CASE(fork_with_no_descriptor_to_spare) {
  char *p = big(1);
  CHECK(!setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 128}));
  while (dup(2) >= 0) {}
  IN_CHILD(CHECK(holds(p, 0, BIG, 1) && dup(2) < 0));
}

static char *seen_by_handler;
static void on_tick(int signal) {
  static size_t at;
  at = (at + 977 * PAGE) % BIG;
  CHECK(holds(seen_by_handler, at, at + PAGE, 1) && !munmap(mmap(NULL, PAGE, RW, ANON, -1, 0), PAGE));
}

CASE(handlers_fault_in_the_middle_of_mapping_calls) {
  seen_by_handler = big(1);
  CHECK(!sigaltstack(&(stack_t){.ss_sp = big(2) + BIG - MIB / 16, .ss_size = MIB / 16}, NULL));
  CHECK(!sigaction(SIGALRM, &(struct sigaction){.sa_handler = on_tick, .sa_flags = SA_ONSTACK | SA_RESTART}, NULL));
  CHECK(!setitimer(ITIMER_REAL, &(struct itimerval){{0, 5000}, {0, 5000}}, NULL));
  for (int i = 0; i < 6; i++) {
    CHECK(!munmap(big_map(3), BIG));
    IN_CHILD();
  }
}

CASE(no_thread_of_ours_takes_a_signal) {
  char *p = big(1);
  sigset_t all;
  sigfillset(&all);
  CHECK(!sigprocmask(SIG_BLOCK, &all, NULL) && !kill(getpid(), SIGTERM));
  CHECK(holds(p, 0, BIG, 1) && sigwaitinfo(&all, NULL) == SIGTERM);
}

enum { INCREMENTS = 60000 };
static atomic_ulong *counters;

static void *count_up(void *seed) {
  for (size_t i = 0; i < INCREMENTS; i++) {
    atomic_ulong *counter = &counters[word_at(i, (uintptr_t)seed) % (i % 16 ? 512 : BIG / PAGE) * (PAGE / 8)];
    if (*counter < ~0UL) ++*counter;
  }
  return NULL;
}

CASE(no_write_is_lost) {
  pthread_t threads[4];
  size_t total = 0;
  counters = calloc(1, BIG);
  start_churn();
  for (uintptr_t t = 0; t < 4; t++) CHECK(!pthread_create(&threads[t], NULL, count_up, (void *)t));
  for (int t = 0; t < 4; t++) CHECK(!pthread_join(threads[t], NULL));
  stop_churn();
  for (size_t i = 0; i < BIG / PAGE; i++) total += counters[i * (PAGE / 8)];
  CHECK(total == 4 * INCREMENTS);
}

static void *use_the_stack(void *unused) {
  char local[MIB];
  fill(local, 0, MIB, 7);
  free(big(8));
  CHECK(holds(local, 0, MIB, 7));
  return NULL;
}

CASE(threads_on_far_stacks_can_be_joined) {
  pthread_t threads[3];
  pthread_attr_t attributes;
  for (int t = 0; t < 3; t++) {
    CHECK(!pthread_attr_init(&attributes) && !pthread_attr_setstack(&attributes, big_map(1), BIG));
    CHECK(!pthread_create(&threads[t], &attributes, use_the_stack, NULL));
  }
  IN_CHILD(CHECK(holds(big(2), 0, BIG, 2)));
  for (int t = 0; t < 3; t++) CHECK(!pthread_join(threads[t], NULL));
}

static void *read_for_ever(void *p) {
  int ends[2];
  CHECK(!pipe(ends) && read(ends[0], p, BIG) < 0);
  return NULL;
}

CASE(a_blocked_read_can_be_cancelled) {
  pthread_t thread;
  void *result;
  char *p = big(1);
  CHECK(!pthread_create(&thread, NULL, read_for_ever, p) && !usleep(100000) && !pthread_cancel(thread));
  CHECK(!pthread_join(thread, &result) && result == PTHREAD_CANCELED && holds(p, 0, BIG, 1));
}

static char *seen_at_exit;
__attribute__((destructor)) static void read_at_exit(void) {
  if (seen_at_exit) CHECK(holds(seen_at_exit, 0, BIG, 1));
}

CASE(the_process_ends_with_its_last_thread) {
  pthread_t thread;
  seen_at_exit = big(1);
  IN_CHILD(pthread_exit(NULL));
  IN_CHILD(syscall(SYS_exit, 0));
  CHECK(!pthread_create(&thread, NULL, use_the_stack, NULL));
  pthread_exit(NULL);
}

CASE(a_core_dump_is_prompt_and_bounded) {
  char directory[256], *p = big(1);
  struct rusage usage;
  int status;
  sprintf(directory, "%s/far-core-XXXXXX", getenv("TMPDIR") ?: "/var/tmp");
  CHECK(mkdtemp(directory) && !chdir(directory));
  pid_t child = fork();
  if (!child) {
    CHECK(!setrlimit(RLIMIT_CORE, &(struct rlimit){16 * BIG, 16 * BIG}));
    abort();
  }
  CHECK(wait4(child, &status, 0, &usage) == child && WTERMSIG(status) == SIGABRT && WCOREDUMP(status));
  CHECK(usage.ru_oublock * 512 < 4 * BIG && !system("rm -f core*") && !rmdir(directory) && holds(p, 0, BIG, 1));
}
