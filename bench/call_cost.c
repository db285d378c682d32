// What a system call costs an ordinary user under far. Run it as one: far run -- ./call_cost
// Each call is timed in turn through libc and through a copy of the instruction that far cannot know
// of, so that both see the same machine. Without far, the difference is libc's own wrapper.
#define _GNU_SOURCE
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

enum { ROUNDS = 301, CALLS = 500 };
static long (*bare)(long, long, long, long, long);
static int file, zero, ends[2];

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1e9 + time.tv_nsec;
}

static int ascending(const void *a, const void *b) { return *(double *)a > *(double *)b ? 1 : -1; }

static double median(double *values) {
  qsort(values, ROUNDS, sizeof *values, ascending);
  return values[ROUNDS / 2];
}

#define TIME(call) ({ double began = now(); for (int i = 0; i < CALLS; i++) if ((call) < 0) abort(); (now() - began) / CALLS; })
#define BARE(name, a, b, c) bare(a, (long)(b), c, 0, SYS_##name)
#define COMPARE(name, through_libc, direct) do { \
    double base[ROUNDS], extra[ROUNDS]; \
    for (int round = 0; round < ROUNDS; round++) base[round] = TIME(direct), extra[round] = TIME(through_libc) - base[round]; \
    printf("%-9s %-22s %6.0f ns %+6.1f ns %+5.1f%%\n", place, name, median(base), median(extra), 100 * median(extra) / median(base)); \
  } while (0)

static void measure(const char *place, char *p) {
  struct iovec *pieces = memcpy(p + 8192, (struct iovec[]){{p, 32}, {p + 64, 32}}, 32);
  struct pollfd *wanted = memcpy(p + 8256, &(struct pollfd){file, POLLIN}, 8);
  COMPARE("read 1 B of /dev/zero", read(zero, p, 1), BARE(read, zero, p, 1));
  COMPARE("pread 4 KiB", pread(file, p, 4096, 0), BARE(pread64, file, p, 4096));
  COMPARE("pwrite 4 KiB", pwrite(file, p, 4096, 0), BARE(pwrite64, file, p, 4096));
  COMPARE("preadv 2 x 32 B", preadv(file, pieces, 2, 0), BARE(preadv, file, pieces, 2));
  COMPARE("poll", poll(wanted, 1, 0), bare((long)wanted, 1, 0, 0, SYS_poll));
  COMPARE("stat", stat(strcpy(p, "/usr"), (void *)(p + 64)), bare(AT_FDCWD, (long)strcpy(p, "/usr"), (long)(p + 64), 0, SYS_newfstatat));
  COMPARE("socket write and read", write(ends[0], p, 64) + read(ends[1], p, 64), BARE(write, ends[0], p, 64) + BARE(read, ends[1], p, 64));
}

int main(void) {
  // mov rax, r8; mov r10, rcx; xor r8d, r8d; xor r9d, r9d; syscall; ret
  static const char code[] = "\x4c\x89\xc0\x49\x89\xca\x45\x31\xc0\x45\x31\xc9\x0f\x05\xc3";
  static char local[16384];
  bare = memcpy(mmap(NULL, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), code, sizeof code);
  char *far = memset(malloc(4 << 20), 1, 16384);
  file = memfd_create("file", 0), zero = open("/dev/zero", O_RDONLY);
  if (write(file, local, 4096) < 0 || socketpair(AF_UNIX, SOCK_STREAM, 0, ends)) return 1;
  measure("local", local);
  measure("resident", far);
}
