// Forks while the store's connections cannot be made in the usual way.
#include "cases.h"

CASE(a_child_after_chroot_reads_its_memory) {
  char *p = big(1), empty[] = "emptyXXXXXX";
  CHECK(mkdtemp(empty) && !chroot(empty));
  IN_CHILD(CHECK(holds(p, 0, BIG, 1)); IN_CHILD(CHECK(holds(filled(p, 2), 0, BIG, 2))));
}

// glibc's lock on the list of streams, which `fork`, `fopen` and `fflush(NULL)` take.
void _IO_list_lock(void), _IO_list_unlock(void);

CASE(a_thread_that_holds_the_stdio_lock_faults_and_forks) {
  char *p = big(1);
  IN_CHILD(IN_CHILD(_IO_list_lock(); CHECK(holds(p, 0, BIG, 1)); _IO_list_unlock()));
}
