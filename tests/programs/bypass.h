// Mapping calls made by the `syscall` instruction itself, which no preloaded library can see.
static inline long bypass(long number, const void *a, long b, long c, long d, long e) {
  register long r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = 0;
  __asm__ volatile("syscall"
                   : "+a"(number)
                   : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                   : "rcx", "r11", "memory");
  return number < 0 && number > -4096 ? (errno = -number, -1) : number;
}

static inline int bypass_madvise(void *p, size_t bytes, int advice) { return bypass(SYS_madvise, p, bytes, advice, 0, 0); }
static inline int bypass_munmap(void *p, size_t bytes) { return bypass(SYS_munmap, p, bytes, 0, 0, 0); }
static inline char *bypass_mmap(void *p, size_t bytes, int protection, int flags, int fd) {
  return (char *)bypass(SYS_mmap, p, bytes, protection, flags, fd);
}
static inline char *bypass_mremap(void *p, size_t old, size_t new, int flags, void *to) {
  return (char *)bypass(SYS_mremap, p, old, new, flags, (long)to);
}
