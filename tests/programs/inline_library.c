// A library that makes a system call by itself.
// cc: -shared -fPIC
#include "inline.h"

long call(long number, long a, const void *b, long c) { return inline_call(number, a, b, c); }
