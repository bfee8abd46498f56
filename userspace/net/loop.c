#include "net/loop.h"

#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "net/wheel.h"

/*
 * Recent kernels charge rings to RLIMIT_MEMLOCK, 8 MiB for all of a user's processes, so these are
 * small: about 56 KiB a loop. A full queue costs one more system call and loses nothing.
 */
#define SUBMISSION_ENTRIES 256
#define COMPLETION_ENTRIES 2048
#define SHORTAGE_PAUSE_US 1000

struct loop {
	struct io_uring ring;
	struct list ready, yielded, cleanups;
	int64_t now_ms;
	size_t operations_running;
	bool stopping;
	struct wheel wheel;

	int wakeup_fd;
	struct operation wakeup_poll;
	pthread_mutex_t wakeup_lock;
	struct list wakeups;
	atomic_uint wakeup_senders; /* the task that they wake may destroy the loop */
};

static __thread struct loop *current;

struct loop *loop_current(void)
{
	return current;
}

int64_t loop_now_ms(void)
{
	return current->now_ms;
}

struct io_uring *loop_ring(void)
{
	return &current->ring;
}

void task_init(struct task *task, void (*run)(struct task *task))
{
	list_init(&task->link);
	task->run = run;
}

void task_schedule(struct task *task)
{
	if (list_is_empty(&task->link))
		list_append(&current->ready, &task->link);
}

void task_schedule_first(struct task *task)
{
	list_remove(&task->link);
	list_append(current->ready.next, &task->link);
}

void task_yield(struct task *task)
{
	list_remove(&task->link);
	list_append(&current->yielded, &task->link);
}

void task_cancel(struct task *task)
{
	list_remove(&task->link);
}

void loop_at_destroy(struct task *task)
{
	list_append(&current->cleanups, &task->link);
}

static void run_tasks(struct list *tasks)
{
	struct list *link;

	while ((link = list_pop(tasks))) {
		struct task *task = CONTAINER_OF(link, struct task, link);

		task->run(task);
	}
}

void timer_start(struct timer *timer, int64_t delay_ms)
{
	wheel_set(&current->wheel, timer, current->now_ms + MIN(delay_ms, WHEEL_MAX_DELAY_MS));
}

/* A shortage in the kernel passes; any other failure of io_uring_enter leaves the loop deaf. */
static void check_enter(int result)
{
	if (result >= 0 || result == -EINTR || result == -ETIME || result == -EBUSY)
		return;
	log_throttled("io_uring_enter: %s", strerror(-result));
	assert(result == -EAGAIN || result == -ENOMEM || result == -EBADR);
	usleep(SHORTAGE_PAUSE_US);
}

struct io_uring_sqe *loop_prepare(struct operation *operation)
{
	struct io_uring_sqe *entry;

	while (!(entry = io_uring_get_sqe(&current->ring)))
		check_enter(io_uring_submit(&current->ring));
	io_uring_sqe_set_data(entry, operation);
	current->operations_running++;
	return entry;
}

void loop_cancel(struct operation *operation)
{
	io_uring_prep_cancel(loop_prepare(NULL), operation, 0);
}

void wakeup_init(struct wakeup *wakeup, struct task *task)
{
	*wakeup = (struct wakeup){ .loop = current, .task = task };
	list_init(&wakeup->link);
}

void wakeup_send(struct wakeup *wakeup)
{
	struct loop *loop = wakeup->loop;

	if (loop == current) {
		task_schedule(wakeup->task);
		return;
	}
	atomic_fetch_add(&loop->wakeup_senders, 1);
	pthread_mutex_lock(&loop->wakeup_lock);
	bool first = list_is_empty(&loop->wakeups);

	if (list_is_empty(&wakeup->link))
		list_append(&loop->wakeups, &wakeup->link);
	pthread_mutex_unlock(&loop->wakeup_lock);

	/* Outside the lock, or the loop would wake only to block on it. */
	if (first)
		eventfd_write(loop->wakeup_fd, 1);
	atomic_fetch_sub(&loop->wakeup_senders, 1);
}

void wakeup_cancel(struct wakeup *wakeup)
{
	pthread_mutex_lock(&wakeup->loop->wakeup_lock);
	list_remove(&wakeup->link);
	pthread_mutex_unlock(&wakeup->loop->wakeup_lock);
}

/* A multishot poll reports every write, so the eventfd is never read. */
static void watch_wakeups(struct loop *loop)
{
	io_uring_prep_poll_multishot(loop_prepare(&loop->wakeup_poll), loop->wakeup_fd, POLLIN);
}

static void deliver_wakeups(struct operation *operation, int result, unsigned flags)
{
	struct loop *loop = CONTAINER_OF(operation, struct loop, wakeup_poll);
	struct list *link;

	(void)result;
	pthread_mutex_lock(&loop->wakeup_lock);
	while ((link = list_pop(&loop->wakeups)))
		task_schedule(CONTAINER_OF(link, struct wakeup, link)->task);
	pthread_mutex_unlock(&loop->wakeup_lock);
	if (!(flags & IORING_CQE_F_MORE))
		watch_wakeups(loop);
}

static void enter_kernel(struct loop *loop)
{
	int64_t next_ms = wheel_next_ms(&loop->wheel);
	int64_t wait_ms = next_ms - loop->now_ms;
	struct __kernel_timespec timeout = { wait_ms / 1000, wait_ms % 1000 * 1000000 };
	struct io_uring_cqe *first;

	if (wait_ms <= 0 || !list_is_empty(&loop->yielded) || !list_is_empty(&loop->ready))
		check_enter(io_uring_submit_and_get_events(&loop->ring));
	else if (next_ms == WHEEL_NEVER)
		check_enter(io_uring_submit_and_wait(&loop->ring, 1));
	else
		check_enter(
			io_uring_submit_and_wait_timeout(&loop->ring, &first, 1, &timeout, NULL));
}

static void dispatch_completions(struct loop *loop)
{
	for (unsigned left = io_uring_cq_ready(&loop->ring); left; left--) {
		struct io_uring_cqe *entry;

		if (io_uring_peek_cqe(&loop->ring, &entry))
			return;

		struct operation *operation = io_uring_cqe_get_data(entry);
		unsigned flags = entry->flags;
		int result = entry->res;

		io_uring_cqe_seen(&loop->ring, entry);
		if (!(flags & IORING_CQE_F_MORE))
			loop->operations_running--;
		if (operation)
			operation->complete(operation, result, flags);
	}
}

static void turn(struct loop *loop)
{
	struct list yielded, woken, *link;

	enter_kernel(loop);
	loop->now_ms = clock_monotonic_ms();

	/* Tasks that yielded go behind those that the completions wake. */
	list_init(&yielded);
	list_move_all(&yielded, &loop->yielded);
	dispatch_completions(loop);
	wheel_advance(&loop->wheel, loop->now_ms);
	list_init(&woken);
	list_move_all(&woken, &loop->ready);
	list_move_all(&woken, &yielded);

	/*
	 * What a task schedules runs before the next of these, so that a request goes as far as it
	 * can while its memory is in the CPU's cache, and the next request reuses that memory.
	 */
	while ((link = list_pop(&woken))) {
		list_append(&loop->ready, link);
		run_tasks(&loop->ready);
	}
}

void loop_run(void)
{
	struct loop *loop = current;

	loop->now_ms = clock_monotonic_ms();
	run_tasks(&loop->ready);
	while (!loop->stopping)
		turn(loop);
	loop->stopping = false;
}

void loop_stop(void)
{
	current->stopping = true;
}

static const char *setup_cure(int code)
{
	switch (code) {
	case EINVAL:
		return "run Linux 6.1 or later";
	case ENOMEM:
		return "raise the locked-memory limit (ulimit -l) or use fewer workers";
	case EMFILE:
	case ENFILE:
		return "raise the limit on open files (ulimit -n)";
	default:
		return "allow io_uring (sysctl kernel.io_uring_disabled, or the seccomp profile)";
	}
}

/* Returns 0 or an errno. */
static int open_descriptors(struct loop *loop)
{
	struct io_uring_params parameters = {
		.flags = IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN |
			 IORING_SETUP_SUBMIT_ALL | IORING_SETUP_CQSIZE,
		.cq_entries = COMPLETION_ENTRIES,
	};

	loop->wakeup_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	if (loop->wakeup_fd < 0)
		return errno;

	int result = io_uring_queue_init_params(SUBMISSION_ENTRIES, &loop->ring, &parameters);

	if (result < 0) {
		close(loop->wakeup_fd);
		return -result;
	}
	/* Saves a descriptor lookup on each entry; the ring works without. */
	io_uring_register_ring_fd(&loop->ring);
	return 0;
}

/* sendfile has no MSG_NOSIGNAL. */
static void block_sigpipe(void)
{
	sigset_t signals;

	sigemptyset(&signals);
	sigaddset(&signals, SIGPIPE);
	pthread_sigmask(SIG_BLOCK, &signals, NULL);
}

struct loop *loop_create(struct error *error)
{
	struct loop *loop = calloc(1, sizeof(*loop));
	int code = loop ? open_descriptors(loop) : ENOMEM;

	assert(!current);
	if (!loop || code) {
		error_format(error, "cannot set up io_uring: %s; %s", strerror(code),
			     setup_cure(code));
		free(loop);
		return NULL;
	}
	list_init(&loop->ready);
	list_init(&loop->yielded);
	list_init(&loop->cleanups);
	list_init(&loop->wakeups);
	pthread_mutex_init(&loop->wakeup_lock, NULL);
	loop->now_ms = clock_monotonic_ms();
	wheel_init(&loop->wheel, loop->now_ms);
	loop->wakeup_poll.complete = deliver_wakeups;
	current = loop;
	block_sigpipe();
	watch_wakeups(loop);
	return loop;
}

void loop_destroy(struct loop *loop)
{
	assert(loop == current);

	/* Wakeups that were sent are delivered; their poll is the one operation that stays. */
	deliver_wakeups(&loop->wakeup_poll, 0, IORING_CQE_F_MORE);
	run_tasks(&loop->ready);
	while (loop->operations_running > 1 || !list_is_empty(&loop->yielded))
		turn(loop);
	run_tasks(&loop->cleanups);
	while (atomic_load(&loop->wakeup_senders))
		sched_yield();
	io_uring_queue_exit(&loop->ring);
	close(loop->wakeup_fd);
	pthread_mutex_destroy(&loop->wakeup_lock);
	free(loop);
	current = NULL;
}
