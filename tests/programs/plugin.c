// A library whose constructor, which runs under the loader's lock, makes the first large object.
// cc: -shared -fPIC
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

__attribute__((constructor)) static void load(void) {
  enum { BYTES = 6 << 20 };
  char *memory = memset(malloc(BYTES), 7, BYTES);
  _exit(memcmp(memory, memory + 1, BYTES - 1) ? 1 : 42);
}
