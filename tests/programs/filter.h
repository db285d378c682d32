// Seccomp filters that list system calls.
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>

#define CALLS(...) ((const int[]){__VA_ARGS__, -1})

// A filter that answers `listed` to the calls and `others` to the rest. The next one overwrites it.
static inline struct sock_fprog *filter_for(const int *calls, unsigned listed, unsigned others) {
  static struct sock_filter code[64];
  static struct sock_fprog program = {0, code};
  size_t count = 0;
  while (calls[count] >= 0) count++;
  code[0] = (struct sock_filter)BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr));
  for (size_t i = 0; i < count; i++)
    code[1 + i] = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, calls[i], count - i, 0);
  code[count + 1] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, others);
  code[count + 2] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, listed);
  program.len = count + 3;
  CHECK(!prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
  return &program;
}

static inline void allow_only(const int *calls, unsigned verdict, unsigned flags) {
  CHECK(!syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, filter_for(calls, SECCOMP_RET_ALLOW, verdict)));
}

static inline void forbid(const int *calls, unsigned verdict, unsigned flags) {
  CHECK(!syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, filter_for(calls, verdict, SECCOMP_RET_ALLOW)));
}

// What glibc's malloc needs in a program with one thread, and the checks of cases.h.
#define ALLOCATING SYS_write, SYS_brk, SYS_mmap, SYS_munmap, SYS_mremap, SYS_madvise, SYS_mincore, SYS_getrandom, SYS_exit_group
