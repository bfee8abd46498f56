#include "net/receive_buffers.h"

#include <sys/mman.h>

#include "net/loop.h"

/* A receive that finds none left is retried in the next turn. */
#define BUFFER_COUNT 512

struct area {
	struct io_uring_buf ring[BUFFER_COUNT]; /* page-aligned, as the kernel requires */
	char buffers[BUFFER_COUNT][RECEIVE_BUFFER_BYTES];
};

static __thread struct area *area;
static __thread struct task cleanup;

static void offer(unsigned short id)
{
	struct io_uring_buf_ring *ring = (struct io_uring_buf_ring *)area->ring;

	io_uring_buf_ring_add(ring, area->buffers[id], RECEIVE_BUFFER_BYTES, id, BUFFER_COUNT - 1,
			      0);
	io_uring_buf_ring_advance(ring, 1);
}

static void release(struct task *task)
{
	(void)task;
	io_uring_unregister_buf_ring(loop_ring(), RECEIVE_BUFFER_GROUP);
	munmap(area, sizeof(*area));
	area = NULL;
}

bool receive_buffers_prepare(void)
{
	if (area)
		return true;

	void *memory = mmap(NULL, sizeof(*area), PROT_READ | PROT_WRITE,
			    MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	struct io_uring_buf_reg registration = { .ring_addr = (uintptr_t)memory,
						 .ring_entries = BUFFER_COUNT,
						 .bgid = RECEIVE_BUFFER_GROUP };

	if (memory == MAP_FAILED)
		return false;
	if (io_uring_register_buf_ring(loop_ring(), &registration, 0)) {
		munmap(memory, sizeof(*area));
		return false;
	}
	area = memory;
	for (unsigned short id = 0; id < BUFFER_COUNT; id++)
		offer(id);
	task_init(&cleanup, release);
	loop_at_destroy(&cleanup);
	return true;
}

const char *receive_buffers_get(unsigned flags)
{
	return area->buffers[flags >> IORING_CQE_BUFFER_SHIFT];
}

void receive_buffers_give(unsigned flags)
{
	offer((unsigned short)(flags >> IORING_CQE_BUFFER_SHIFT));
}
