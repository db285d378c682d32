// Things that only root does.
#include <dirent.h>
#include <sched.h>

#include "cases.h"

CASE(fork_after_dropping_privileges) {
  char *p = big(1);
  int fd = scratch_file(0);
  CHECK(!setgid(NOBODY) && !setuid(NOBODY));
  IN_CHILD(CHECK(syscall(SYS_write, fd, p, BIG) == BIG && holds(filled(p, 2), 0, BIG, 2));
           IN_CHILD(CHECK(holds(p, 0, BIG, 2))));
  CHECK(pread(fd, filled(p, 3), BIG, 0) == BIG && holds(p, 0, BIG, 1));
}

CASE(no_thread_keeps_dropped_privileges) {
  CHECK(holds(big(1), 0, BIG, 1) && !setuid(NOBODY));
  DIR *tasks = opendir("/proc/self/task");
  for (struct dirent *task; (task = readdir(tasks));) {
    char path[300], status[4096] = "";
    if (task->d_name[0] == '.') continue;
    sprintf(path, "/proc/self/task/%s/status", task->d_name);
    CHECK(read(open(path, O_RDONLY), status, sizeof status - 1) > 0 && strstr(status, "Uid:\t65534\t65534"));
  }
}

CASE(fork_inside_a_chroot) {
  char *p = big(1);
  CHECK(!chroot("/usr/include") && !chdir("/"));
  IN_CHILD(CHECK(holds(p, 0, BIG, 1) && holds(filled(p, 2), 0, BIG, 2)));
}

CASE(namespaces_entered_before_the_first_large_object) {
  CHECK(!unshare(CLONE_NEWNS | CLONE_NEWNET | CLONE_NEWIPC | CLONE_NEWPID));
  IN_CHILD(char *p = big(1); IN_CHILD(CHECK(holds(p, 0, BIG, 1))));
}

CASE(locking_everything) {
  char *p = big(1);
  CHECK(!mlockall(MCL_CURRENT | MCL_FUTURE) && resident_bytes(p, BIG) == BIG);
  char *later = malloc(BIG);
  fill(later, 0, BIG, 2);
  CHECK(resident_bytes(later, BIG) == BIG && resident_bytes(p, BIG) == BIG && !munlockall());
  push_out(p, BIG);
  CHECK(holds(p, 0, BIG, 1) && holds(later, 0, BIG, 2));
}
