// A program that knows far only as an installed C library.
#include <far.h>
#include <stdio.h>

int main(void) {
  enum { WORDS = 2 << 20 };
  uint64_t *words = far_alloc(WORDS * sizeof *words);
  if (!words) return perror("far_alloc"), 1;
  for (size_t i = 0; i < WORDS; i++) words[i] = i;
  for (size_t i = 0; i < WORDS; i += 509)
    if (far_load_u64(&words[i]) != i) return 1;
  far_free(words);
  puts("right");
}
