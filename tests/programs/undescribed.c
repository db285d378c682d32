// A system call in code that has no unwind tables, as in Go's runtime. It is a library, and a program
// that fills memory and then writes some of it that way.
// cc: -shared -fPIC -Wl,-e,start
#include <stdlib.h>
#include <string.h>

const char loader[] __attribute__((section(".interp"))) = "/lib64/ld-linux-x86-64.so.2";

long own_write(int fd, const void *from, size_t bytes);
__asm__(".text; .globl own_write; own_write: mov $1, %eax; syscall; ret");

int fill_and_write(void) {
  char *p = memset(malloc(32 << 20), 'x', 32 << 20);
  return own_write(1, p, 3) != 3;
}

__attribute__((force_align_arg_pointer)) void start(void) { exit(fill_and_write()); }
