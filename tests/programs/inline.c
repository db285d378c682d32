// System calls that the program and its libraries make by themselves.
// cc: -Wl,-rpath,$ORIGIN
// loads: inline_library.c
#include <dlfcn.h>

#include "cold.h"
#include "inline.h"

CASE(in_the_program) {
  int fd = scratch_file(0);
  char *to = fresh(8);
  CHECK(inline_call(SYS_write, fd, TEXT("inline"), 7) == 7 && !lseek(fd, 0, SEEK_SET));
  CHECK(inline_call(SYS_readv, fd, COLD(struct iovec, to, 8), 1) == 7 && !strcmp(to, "inline"));
}

// The second copy may be mapped where the first was.
CASE(in_a_library_that_is_loaded_later) {
  int fd = scratch_file(0);
  for (int round = 0; round < 3; round++) {
    const char *text = TEXT("plugin");
    void *library = round < 2 ? dlopen("inline_library", RTLD_NOW) : dlmopen(LM_ID_NEWLM, "inline_library", RTLD_NOW);
    long (*call)(long, long, const void *, long) = dlsym(library, "call");
    CHECK(library && call(SYS_write, fd, text, 6) == 6);
    pid_t child = call(SYS_fork, 0, NULL, 0);
    if (!child) call(SYS_exit_group, 5, NULL, 0);
    CHECK(status_of(child) == 5 << 8 && !dlclose(library));
  }
}

// A compiler may keep anything in the registers, the flags and the red zone across the instruction.
static void __attribute__((noinline, target("avx"))) write_amid_live_state(int fd, const char *from) {
  static unsigned char before[16][32], after[16][32];
  register long r8 __asm__("r8") = 8, r9 __asm__("r9") = 9, r10 __asm__("r10") = 10;
  long result = SYS_write, a = fd, c = 1, below, carry = 0, overflow = 0;
  const char *b = from;
  for (size_t i = 0; i < sizeof before; i++) before[i / 32][i % 32] = word_at(i, 1);
  __asm__ volatile(
      ".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15; vmovdqu 32*\\n+%[before], %%ymm\\n; .endr;"
      "movq $77, -128(%%rsp); mov $0x80, %%cl; add %%cl, %%cl; mov %%eax, %%eax; mov %%rdi, %%rdi;"
      "syscall; setc %b[carry]; seto %b[overflow]; mov -128(%%rsp), %[below];"
      ".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15; vmovdqu %%ymm\\n, 32*\\n+%[after]; .endr; vzeroupper"
      : "+a"(result), "+D"(a), "+S"(b), "+d"(c), "+r"(r8), "+r"(r9), "+r"(r10), [below] "=&r"(below),
        [carry] "+r"(carry), [overflow] "+r"(overflow), [after] "=m"(after)
      : [before] "m"(before)
      : "rcx", "r11", "memory", "cc");
  CHECK(result == 1 && a == fd && b == from && c == 1 && r8 == 8 && r9 == 9 && r10 == 10);
  CHECK(below == 77 && carry && overflow && !memcmp(before, after, sizeof before));
}

CASE(nothing_else_changes) {
  int fd = scratch_file(0);
  const char *cold = TEXT("x");
  CHECK(__builtin_cpu_supports("avx"));
  errno = EDOM;
  for (int round = 0; round < 3; round++) write_amid_live_state(fd, round < 2 ? cold : "local");
  CHECK(errno == EDOM);
}
