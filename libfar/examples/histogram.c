// Counts random keys in a 64 MiB table. It is C and C++ alike. After `cargo build --release`:
//
//   cc -O2 -I libfar/include libfar/examples/histogram.c -L target/release -lfar -o histogram
//   LD_LIBRARY_PATH=target/release FAR_LOCAL=8M FAR_STORE=mem: ./histogram
#include <far.h>
#include <stdio.h>
#include <stdlib.h>

enum { BUCKETS = 1 << 24, BATCH = 1024, BATCHES = 1000 };

int main(void) {
  if (far_start()) {
    fprintf(stderr, "histogram: %s\n", far_error());
    return 1;
  }
  uint32_t *counts = (uint32_t *)far_alloc(BUCKETS * sizeof *counts);
  if (!counts) return 1;

  // Plain access pages, which suits a sweep. Every bucket starts at one.
  for (size_t i = 0; i < BUCKETS; i++) counts[i] = 1;

  // Random access goes by lines, a batch at a time.
  size_t keys[BATCH];
  uint32_t ones[BATCH];
  for (int batch = 0; batch < BATCHES; batch++) {
    for (int i = 0; i < BATCH; i++) {
      keys[i] = (size_t)rand() % BUCKETS;
      ones[i] = 1;
    }
    far_update_u32(counts, FAR_ADD, keys, ones, NULL, BATCH);
  }
  printf("%lld updates by line, %lld pages in\n", (long long)far_statistic("line_accesses"),
         (long long)far_statistic("pages_in"));

  far_sequential(counts, BUCKETS * sizeof *counts);
  size_t total = 0;
  for (size_t i = 0; i < BUCKETS; i++) total += counts[i] - 1;
  printf("%zu keys counted\n", total);
  far_free(counts);
  return 0;
}
