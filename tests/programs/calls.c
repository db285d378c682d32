// libc's functions on arguments that are out of RAM, and on pointers that are bad.
#include <aio.h>
#include <dlfcn.h>
#include <glob.h>
#include <limits.h>
#include <linux/filter.h>
#include <net/if.h>
#include <poll.h>
#include <pty.h>
#include <sched.h>
#include <spawn.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/msg.h>
#include <sys/prctl.h>
#include <sys/select.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <sys/sysinfo.h>
#include <sys/time.h>
#include <sys/timerfd.h>
#include <sys/times.h>
#include <sys/utsname.h>
#include <sys/vfs.h>
#include <wchar.h>

#include "cold.h"

ssize_t __recvfrom_chk(int, void *, size_t, size_t, int, struct sockaddr *, socklen_t *);
int __poll_chk(struct pollfd *, nfds_t, int, size_t);

CASE(waiting_for_descriptors) {
  int *ends = OUT(int), poller = epoll_create1(0);
  CHECK(!pipe(ends) && write(ends[1], TEXT("x"), 1) == 1);
  fd_set set;
  FD_ZERO(&set);
  FD_SET(ends[0], &set);
  CHECK(select(ends[0] + 1, cold_copy(&set, sizeof set), NULL, NULL, COLD(struct timeval, 9)) == 1);
  CHECK(pselect(ends[0] + 1, cold_copy(&set, sizeof set), NULL, NULL, NULL, OUT(sigset_t)) == 1);
  CHECK(__poll_chk(COLD(struct pollfd, ends[0], POLLIN), 1, -1, PAGE) == 1);
  CHECK(ppoll(COLD(struct pollfd, ends[0], POLLIN), 1, NULL, OUT(sigset_t)) == 1);
  CHECK(!epoll_ctl(poller, EPOLL_CTL_ADD, ends[0], COLD(struct epoll_event, EPOLLIN)));
  CHECK(epoll_pwait2(poller, OUT(struct epoll_event), 1, COLD(struct timespec, 9), OUT(sigset_t)) == 1);
  int *waiting = OUT(int);
  CHECK(!ioctl(ends[0], FIONREAD, waiting) && *waiting == 1);
}

// A datagram is gone once a call has taken it, so none of these could be tried again.
CASE(datagrams) {
  int *ends = OUT(int);
  char *first = fresh(8), *second = fresh(8), *third = fresh(8);
  CHECK(!socketpair(AF_UNIX, SOCK_DGRAM, 0, ends));
  struct mmsghdr out[3], in[2];
  for (int i = 0; i < 3; i++) out[i] = (struct mmsghdr){{.msg_iov = COLD(struct iovec, TEXT("hello"), 6), .msg_iovlen = 1}};
  for (int i = 0; i < 2; i++) in[i] = (struct mmsghdr){{.msg_iov = COLD(struct iovec, i ? second : first, 8), .msg_iovlen = 1}};
  CHECK(sendmmsg(ends[0], cold_copy(out, sizeof out), 3, 0) == 3);
  CHECK(recvmmsg(ends[1], cold_copy(in, sizeof in), 2, 0, COLD(struct timespec, 9)) == 2);
  CHECK(__recvfrom_chk(ends[1], third, 8, 8, 0, OUT(struct sockaddr), COLD(socklen_t, 16)) == 6);
  CHECK(!strcmp(first, "hello") && !strcmp(second, "hello") && !strcmp(third, "hello"));
  int *kind = OUT(int);
  CHECK(!getsockopt(ends[0], SOL_SOCKET, SO_TYPE, kind, COLD(socklen_t, 4)) && *kind == SOCK_DGRAM);
}

CASE(pointers_inside_structures_of_any_layout) {
  int fd = socket(AF_INET, SOCK_DGRAM, 0);
  struct sock_fprog *filter = COLD(struct sock_fprog, 1, COLD(struct sock_filter, BPF_RET));
  CHECK(!setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, filter, sizeof *filter));
  struct ifconf list = {.ifc_len = 8 * PAGE, .ifc_buf = fresh(8 * PAGE)};
  CHECK(!ioctl(fd, SIOCGIFCONF, &list) && list.ifc_len > 0 && !strcmp(list.ifc_req->ifr_name, "lo"));
}

CASE(processes_and_clocks) {
  CHECK(!getrusage(RUSAGE_SELF, OUT(struct rusage)) && !uname(OUT(struct utsname)));
  CHECK(!sysinfo(OUT(struct sysinfo)) && !getrlimit(RLIMIT_NOFILE, OUT(struct rlimit)));
  CHECK(times(OUT(struct tms)) != -1 && !sched_getaffinity(0, sizeof(cpu_set_t), OUT(cpu_set_t)));
  CHECK(!getresuid(OUT(uid_t), OUT(uid_t), OUT(uid_t)) && !prctl(PR_GET_NAME, fresh(16)));
  CHECK(!clock_gettime(CLOCK_PROCESS_CPUTIME_ID, OUT(struct timespec)));
  CHECK(!clock_getres(CLOCK_THREAD_CPUTIME_ID, OUT(struct timespec)));
  CHECK(!nanosleep(COLD(struct timespec, 0, 1), NULL) && !getitimer(ITIMER_REAL, OUT(struct itimerval)));
  CHECK(!timerfd_settime(timerfd_create(CLOCK_MONOTONIC, 0), 0, OUT(struct itimerspec), OUT(struct itimerspec)));
  CHECK(!sigprocmask(SIG_BLOCK, OUT(sigset_t), OUT(sigset_t)) && !sigpending(OUT(sigset_t)));
  char *copy = fresh(8);
  CHECK(process_vm_readv(getpid(), COLD(struct iovec, copy, 5), 1, COLD(struct iovec, TEXT("mine"), 5), 1, 0) == 5);
  CHECK(!strcmp(copy, "mine"));
}

// As MPI ranks do. The first child has no far memory of its own.
CASE(copies_between_processes) {
  int ends[2];
  char *p, last[8];
  pid_t parent = getpid();
  CHECK(!pipe(ends));
  prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
  pid_t early = fork();
  if (!early) {
    CHECK(read(ends[0], &p, sizeof p) == sizeof p);
    CHECK(process_vm_readv(parent, &(struct iovec){last, 8}, 1, &(struct iovec){p, 8}, 1, 0) == 8);
    _exit(*(uint64_t *)last != word_at(0, 1));
  }
  p = cool(big_map(1), BIG);
  CHECK(write(ends[1], &p, sizeof p) == sizeof p && status_of(early) == 0 && !munmap(p + BIG - PAGE, PAGE));
  IN_CHILD({
    char *copy = big(2);
    struct iovec halves[] = {{copy, 5}, {NULL, 0}, {copy + 5, BIG - 5}};
    CHECK(process_vm_readv(parent, halves, 3, &(struct iovec){p, BIG}, 1, 0) == BIG - PAGE && holds(copy, 0, BIG - PAGE, 1));
    CHECK(process_vm_readv(parent, halves, 1, &(struct iovec){p + BIG - PAGE, 5}, 1, 0) == -1 && errno == EFAULT);
    CHECK(process_vm_writev(parent, &(struct iovec){filled(copy, 3), BIG}, 1, &(struct iovec){p, BIG / 2}, 1, 0) == BIG / 2);
  });
  CHECK(holds(p, 0, BIG / 2, 3) && holds(p, BIG / 2, BIG - PAGE, 1));
}

CASE(programs) {
  char *words[] = {TEXT("sh"), TEXT("-c"), TEXT("exit $CODE"), NULL}, *variables[] = {TEXT("CODE=7"), NULL};
  char **arguments = cold_copy(words, sizeof words), **environment = cold_copy(variables, sizeof variables);
  int *status = OUT(int);
  pid_t child;
  CHECK(!posix_spawn(&child, TEXT("/bin/sh"), NULL, NULL, arguments, environment));
  CHECK(wait4(child, status, 0, OUT(struct rusage)) == child && WEXITSTATUS(*status) == 7);
  const char *shell = TEXT("/bin/sh");
  if (!(child = vfork())) _exit(execle(shell, "sh", "-c", words[2], NULL, environment));
  siginfo_t *about = OUT(siginfo_t);
  CHECK(!waitid(P_PID, child, about, WEXITED) && about->si_status == 7 && system(TEXT("exit 3")) == 3 << 8);
}

CASE(files_and_terminals) {
  int from = scratch_file(0), to = scratch_file(0), master, terminal;
  CHECK(write(from, "abc", 3) == 3 && sendfile(to, from, OUT(off_t), 3) == 3);
  CHECK(copy_file_range(from, OUT(off_t), to, COLD(off_t, 3), 3, 0) == 3 && !statfs(TEXT("/"), OUT(struct statfs)));
  CHECK(!fcntl(to, F_GETLK, COLD(struct flock, F_WRLCK)) && !futimens(to, OUT(struct timespec)));
  CHECK(readlinkat(AT_FDCWD, TEXT("/proc/self/exe"), fresh(PAGE), PAGE) > 0 && realpath(TEXT("/usr"), fresh(PATH_MAX)));
  CHECK(!openpty(&master, &terminal, NULL, NULL, COLD(struct winsize, 24, 80)) && !ttyname_r(terminal, fresh(64), 64));
  glob_t found;
  CHECK(!glob(TEXT("/usr/*"), 0, NULL, &found) && dlopen(TEXT("libm.so.6"), RTLD_NOW));
}

CASE(message_queues) {
  struct Message { long kind; char text[2 * PAGE]; } *got = OUT(struct Message), *sent = COLD(struct Message, 1, "hi");
  int queue = msgget(IPC_PRIVATE, 0600);
  bool passed = !msgsnd(queue, sent, sizeof sent->text, 0) && msgrcv(queue, got, sizeof got->text, 0, 0) == sizeof got->text;
  CHECK(!msgctl(queue, IPC_RMID, NULL) && passed && !strcmp(got->text, "hi"));
}

// stdio hands a long string straight to the kernel, and many programs ignore the error.
CASE(formatted_output) {
  char *text = memset(fresh(BIG), 'x', BIG - 1);
  FILE *stream = fdopen(scratch_file(0), "w"), *wide = fdopen(scratch_file(0), "w");
  CHECK(fprintf(stream, "%s.", (char *)cool(text, BIG)) == BIG && !fflush(stream) && ftell(stream) == BIG);
  CHECK(dprintf(fileno(stream), "%s.", (char *)cool(text, BIG)) == BIG && lseek(fileno(stream), 0, SEEK_END) == 2 * BIG);
  char *buffer = fresh(PAGE);
  setbuffer(wide, buffer, PAGE);
  CHECK(fputws(L"wide", wide) >= 0 && !fflush(wide) && ftell(wide) == 4);
  stream = fdopen(scratch_file(0), "w");
  setbuffer(stream, buffer, PAGE);
  CHECK(fputs("pending", stream) >= 0 && cool(buffer, PAGE) && !fflush(stream) && ftell(stream) == 7);
}

// The first far allocation comes when libc has a thread of its own, which then makes the call.
CASE(posix_asynchronous_io) {
  int fd = scratch_file(0);
  char *to = NULL;
  for (int round = 0; round < 3; round++) {
    struct aiocb request = {.aio_fildes = fd, .aio_nbytes = 5};
    request.aio_buf = round == 0 ? "first" : round == 1 ? TEXT("later") : (to = fresh(8));
    CHECK(!(round < 2 ? aio_write : aio_read)(&request) && !aio_suspend(&(const struct aiocb *){&request}, 1, NULL));
    CHECK(aio_return(&request) == 5);
  }
  CHECK(!strcmp(to, "later"));
}

// As ctypes and other foreign function interfaces call it.
CASE(through_a_handle_on_libc) {
  void *libc = dlopen("libc.so.6", RTLD_NOW);
  int (*own_pipe)(int *) = dlsym(libc, "pipe"), *ends = OUT(int);
  long (*own_syscall)(long, ...) = dlsym(libc, "syscall");
  CHECK(!own_pipe(ends) && own_syscall(SYS_write, ends[1], TEXT("abc"), 3) == 3);
  CHECK(syscall(SYS_getcwd, fresh(PAGE), PAGE) > 0);
}

// JIT compilers choose their own addresses.
CASE(memory_outside_the_region) {
  char *p = filled(mmap((void *)(64UL << 30), BIG, RW, ANON | MAP_FIXED_NOREPLACE, -1, 0), 1);
  int fd = scratch_file(0);
  CHECK(write(fd, cool(p, PAGE), PAGE) == PAGE && pread(fd, cool(p + MIB, PAGE), PAGE, 0) == PAGE);
  CHECK(holds(p + MIB, 0, PAGE, 1));
}

// far merges its records of so many, and then takes the stacks of its own threads for far too.
CASE(many_mappings_outside_the_region) {
  char *above = mmap(NULL, 4 * BIG, PROT_NONE, MAP_SHARED | MAP_ANONYMOUS, -1, 0), *p = big(1);
  char *below = mmap(NULL, 4 * BIG, PROT_NONE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  for (size_t i = 0; i <= 100; i++) {
    char *place = i == 0 ? above : i == 100 ? below : (char *)((64 + i) << 30);
    CHECK(mmap(place, 2 * MIB, RW, ANON | MAP_FIXED, -1, 0) == place);
  }
  IN_CHILD(CHECK(holds(p, 0, BIG, 1) && !pipe(OUT(int))));
}

#define FAULTS(call) CHECK((call) == -1 && errno == EFAULT)

CASE(bad_pointers_give_efault) {
  int ends[2];
  char *hidden = TEXT("far"), *gone = mmap(NULL, PAGE, RW, ANON, -1, 0);
  CHECK(!socketpair(AF_UNIX, SOCK_STREAM, 0, ends) && !writev(ends[0], (struct iovec *)gone, 1));
  CHECK(!mprotect(hidden, PAGE, PROT_NONE) && !munmap(gone, PAGE));
  void *pointers[] = {hidden, gone, (void *)8, (void *)-PAGE, (void *)(1UL << 62)};
  for (size_t i = 0; i < 5; i++) {
    void *bad = pointers[i];
    FAULTS(write(ends[0], bad, 1));
    FAULTS(writev(ends[0], bad, 1));
    FAULTS(writev(ends[0], &(struct iovec){bad, 1}, 1));
    FAULTS(sendmsg(ends[0], bad, 0));
    FAULTS(sendmsg(ends[0], &(struct msghdr){.msg_iov = bad, .msg_iovlen = 1}, 0));
    FAULTS(sendmmsg(ends[0], bad, 2, 0));
    FAULTS(getsockopt(ends[0], SOL_SOCKET, SO_TYPE, &(int){0}, bad));
    FAULTS(setsockopt(ends[0], SOL_SOCKET, SO_ATTACH_FILTER, bad, sizeof(struct sock_fprog)));
    FAULTS(ioctl(ends[0], SIOCGIFCONF, bad));
    FAULTS(open(bad, O_RDONLY));
    FAULTS(execve("/bin/false", bad, environ));
    FAULTS(execve("/bin/false", (char *[]){bad, NULL}, environ));
    FAULTS(sigaltstack(bad, NULL));
    FAULTS(sigaltstack(NULL, bad));
    FAULTS(sigsuspend(bad));
    FAULTS(syscall(SYS_rt_sigaction, SIGUSR1, bad, NULL, 8));
    FAULTS(syscall(SYS_rt_sigaction, SIGUSR1, NULL, bad, 8));
    FAULTS(syscall(SYS_pselect6, 0, NULL, NULL, NULL, &(struct timespec){0}, bad));
  }
  CHECK(!mprotect(hidden, PAGE, PROT_READ) && !strcmp(hidden, "far") && write(ends[0], "x", 1) == 1);
  FAULTS(read(ends[1], hidden, 1));
}
