// Maps, touches and unmaps far memory as fast as it can until SIGUSR1, and then waits for SIGUSR2. It
// prints as keeper.c does, and says when it rests.
#include <signal.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

enum { BYTES = 2 << 20 };

static volatile sig_atomic_t received[NSIG];
static void note(int signal) { received[signal] = 1; }

int main(void) {
  signal(SIGUSR1, note);
  signal(SIGUSR2, note);
  for (int round = 0; !received[SIGUSR1]; round++) {
    char *memory = mmap(NULL, BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED) return 1;
    *memory = 1;
    munmap(memory, BYTES);
    if (!round) printf("filled %d\n", getpid()), fflush(stdout);
  }
  puts("resting"), fflush(stdout);
  while (!received[SIGUSR2]) usleep(10000);
}
