// A library for RTLD_DEEPBIND, which finds libc's allocator before any other.
// cc: -shared -fPIC
#include <malloc.h>

void *grow(void *block, size_t bytes) { return malloc_usable_size(block) ? realloc(block, bytes) : NULL; }
void release(void *block) { free(block); }
