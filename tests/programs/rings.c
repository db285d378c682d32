// io_uring through liburing, whose system calls are inline, on buffers that are out of RAM.
// cc: -luring
#include <liburing.h>
#include <sys/socket.h>

#include "cold.h"

static struct io_uring ring;

static int completion(void) {
  struct io_uring_cqe *done;
  CHECK(!io_uring_wait_cqe(&ring, &done));
  int result = done->res;
  io_uring_cqe_seen(&ring, done);
  return result;
}

static void submit(int count) { CHECK(io_uring_submit(&ring) == count); }

static void use_other_memory(void) { CHECK(!munmap(cool(big_map(1), BIG), BIG)); }

// The requests have the same tag, and wait through enough paging to evict anything that can be.
CASE(requests_that_complete_much_later) {
  int first[2], second[2];
  CHECK(!io_uring_queue_init(8, &ring, 0) && !pipe(first) && !socketpair(AF_UNIX, SOCK_DGRAM, 0, second));
  char *a = TEXT("....."), *b = TEXT(".....");
  io_uring_prep_read(io_uring_get_sqe(&ring), first[0], a, 5, 0);
  io_uring_prep_recvmsg(io_uring_get_sqe(&ring), second[0], COLD(struct msghdr, .msg_iov = COLD(struct iovec, b, 5), .msg_iovlen = 1), 0);
  submit(2);
  use_other_memory();
  io_uring_prep_write(io_uring_get_sqe(&ring), first[1], TEXT("first"), 5, 0);
  submit(1);
  CHECK(completion() == 5 && completion() == 5);
  use_other_memory();
  CHECK(write(second[1], "later", 5) == 5 && completion() == 5 && !strcmp(a, "first") && !strcmp(b, "later"));
  io_uring_prep_nop(io_uring_get_sqe(&ring));
  submit(1);
  CHECK(!completion() && cool(a, 5) && cool(b, 5));
}

CASE(more_data_than_the_budget_in_many_batches) {
  enum { EACH = 16 << 10, DEPTH = 40 };
  CHECK(!io_uring_queue_init(DEPTH, &ring, 0) && io_uring_register_ring_fd(&ring) == 1);
  char *from = big(1), *to = big(2);
  int fd = scratch_file(0);
  for (size_t at = 0, queued = 0; at < 2 * BIG; at += EACH) {
    struct io_uring_sqe *request = io_uring_get_sqe(&ring);
    if (at < BIG) io_uring_prep_write(request, fd, from + at, EACH, at);
    else io_uring_prep_read(request, fd, to + at - BIG, EACH, at - BIG);
    request->user_data = at;
    if (++queued < DEPTH && (at + EACH) % BIG) continue;
    for (submit(queued); queued; queued--) CHECK(completion() == EACH);
  }
  CHECK(holds(to, 0, BIG, 1) && (!under_far() || resident_bytes(from, BIG) + resident_bytes(to, BIG) < BIG / 2));
}

CASE(paths_and_provided_buffers) {
  int ends[2];
  CHECK(!io_uring_queue_init(8, &ring, 0) && !pipe(ends));
  char *buffer = TEXT(".....");
  struct statx *about = OUT(struct statx);
  io_uring_prep_statx(io_uring_get_sqe(&ring), AT_FDCWD, TEXT("/usr"), 0, STATX_MODE, about);
  io_uring_prep_provide_buffers(io_uring_get_sqe(&ring), buffer, 5, 1, 1, 0);
  submit(2);
  CHECK(!completion() && !completion() && S_ISDIR(about->stx_mode) && write(ends[1], "given", 5) == 5);
  use_other_memory();
  struct io_uring_sqe *request = io_uring_get_sqe(&ring);
  io_uring_prep_read(request, ends[0], NULL, 5, 0);
  request->flags |= IOSQE_BUFFER_SELECT, request->buf_group = 1;
  submit(1);
  CHECK(completion() == 5 && !strcmp(buffer, "given"));
}
