#include "logs/access_log.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/metrics.h"
#include "base/thread.h"

#define QUEUE_BYTES (2 * MIB)
#define WAKE_BYTES (QUEUE_BYTES / 8)
#define FLUSH_INTERVAL_MS 100
#define CLOSE_TIMEOUT_MS 1000

METRIC_COUNTER(lines_written, "ringside_access_log_lines_total", "result=\"written\"",
	       "Lines of the access log, by what became of them.");
METRIC_COUNTER(lines_dropped, "ringside_access_log_lines_total", "result=\"dropped\"",
	       "Lines of the access log, by what became of them.");

/* A ring of whole lines. Its positions count all the bytes that have ever passed. */
struct queue {
	_Alignas(CACHE_LINE_BYTES) _Atomic uint64_t added;
	struct buffer line;
	_Alignas(CACHE_LINE_BYTES) _Atomic uint64_t taken;
	char bytes[QUEUE_BYTES];
};

struct access_log {
	const struct config_access_log *settings;
	struct opener *opener;
	struct queue *queues;
	unsigned queue_count;
	int wake_fd;
	atomic_bool wants_reopening;
	_Atomic int64_t close_deadline_ms; /* 0 until it is being closed */
	pthread_t thread;
	bool has_thread;

	/* The writer's own. */
	int fd; /* -1 while the socket has no listener */
	bool datagrams;
	size_t write_limit_bytes;
	struct buffer batch;
};

static void wake(struct access_log *log)
{
	eventfd_write(log->wake_fd, 1);
}

void access_log_write(struct access_log *log, unsigned worker, const struct access_entry *entry)
{
	struct queue *queue = &log->queues[worker];
	uint64_t added = atomic_load_explicit(&queue->added, memory_order_relaxed);
	uint64_t used = added - atomic_load_explicit(&queue->taken, memory_order_acquire);
	size_t offset = added % QUEUE_BYTES, first;
	struct slice line;

	buffer_consume(&queue->line, buffer_length(&queue->line));
	access_line_format(&queue->line, log->settings->format, entry);
	line = buffer_slice(&queue->line);
	if (queue->line.failed || line.length > QUEUE_BYTES - used) {
		if (queue->line.failed)
			buffer_release(&queue->line);
		metric_add(&lines_dropped, 1);
		return;
	}
	first = MIN(line.length, QUEUE_BYTES - offset);
	memcpy(queue->bytes + offset, line.data, first);
	memcpy(queue->bytes, line.data + first, line.length - first);
	atomic_store_explicit(&queue->added, added + line.length, memory_order_release);
	if (added / WAKE_BYTES != (added + line.length) / WAKE_BYTES)
		wake(log);
}

static int connect_as(const char *path, int type)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	int fd = socket(AF_UNIX, type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	int cause;

	memcpy(address.sun_path, path, strlen(path));
	if (fd < 0 || connect(fd, (struct sockaddr *)&address, sizeof(address)) == 0)
		return fd;
	cause = errno;
	close(fd);
	errno = cause;
	return -1;
}

static void connect_socket(struct access_log *log)
{
	const char *path = log->settings->socket;

	log->fd = connect_as(path, SOCK_STREAM);
	log->datagrams = log->fd < 0 && errno == EPROTOTYPE;
	if (log->datagrams)
		log->fd = connect_as(path, SOCK_DGRAM);
	if (log->fd < 0)
		log_throttled("cannot reach the access log's socket %s: %s; lines are dropped "
			      "until it answers",
			      path, strerror(errno));
}

static void close_destination(struct access_log *log)
{
	if (log->fd >= 0)
		close(log->fd);
	log->fd = -1;
}

static bool open_file(struct access_log *log, struct error *error)
{
	const char *path = log->settings->file;
	bool is_output = strcmp(path, "-") == 0;
	int fd = is_output ? dup(STDOUT_FILENO) : opener_append(log->opener, path);
	struct stat status;

	if (fd < 0)
		return error_set(error,
				 "cannot open the access log %s: %s; make its directory writable "
				 "or change access_log",
				 path, strerror(errno));
	close_destination(log);
	log->fd = fd;

	/* Others share standard output, so it stays blocking: write only what poll() promises. */
	if (is_output && (fstat(fd, &status) != 0 || !S_ISREG(status.st_mode)))
		log->write_limit_bytes = PIPE_BUF;
	return true;
}

static void reopen(struct access_log *log)
{
	struct error error;

	if (log->settings->socket)
		close_destination(log);
	else if (!open_file(log, &error))
		log_line("%s", error.text);
}

/* Waits for a wake-up, for `fd` (or -1) to take more, or for one interval. */
static bool wait_for(struct access_log *log, int fd)
{
	struct pollfd waits[] = { { .fd = log->wake_fd, .events = POLLIN },
				  { .fd = fd, .events = POLLOUT } };
	eventfd_t count;

	if (poll(waits, ARRAY_LENGTH(waits), FLUSH_INTERVAL_MS) > 0 && waits[0].revents)
		eventfd_read(log->wake_fd, &count);
	return waits[1].revents;
}

static void settle(struct access_log *log, size_t size, const struct metric *fate)
{
	struct slice rest = slice_make(buffer_slice(&log->batch).data, size);
	const char *newline;
	int64_t lines = 0;

	for (; rest.length && (newline = memchr(rest.data, '\n', rest.length)); lines++)
		rest = slice_skip(rest, (size_t)(newline + 1 - rest.data));
	metric_add(fate, lines);
	buffer_consume(&log->batch, size);
}

/* False if the destination has failed. */
static bool write_some(struct access_log *log)
{
	struct slice rest = buffer_slice(&log->batch);
	size_t size = MIN(rest.length, log->write_limit_bytes);
	ssize_t written;

	if (log->datagrams)
		size = slice_cut(&(struct slice){ rest.data, rest.length }, '\n').length + 1;
	written = write(log->fd, rest.data, size);
	if (written >= 0)
		settle(log, (size_t)written, &lines_written);
	if (written >= 0 || errno == EAGAIN || errno == EINTR)
		return true;
	log_throttled("cannot write the access log: %s; lines are dropped", strerror(errno));
	if (log->settings->socket)
		close_destination(log);
	return false;
}

static bool is_out_of_time(struct access_log *log)
{
	int64_t deadline_ms = atomic_load(&log->close_deadline_ms);

	return deadline_ms && clock_monotonic_ms() >= deadline_ms;
}

static void write_batch(struct access_log *log)
{
	if (log->fd < 0)
		connect_socket(log);
	while (log->fd >= 0 && buffer_length(&log->batch)) {
		if (wait_for(log, log->fd) ? !write_some(log) : is_out_of_time(log))
			break;
		if (log->settings->socket && is_out_of_time(log))
			break;
	}
	settle(log, buffer_length(&log->batch), &lines_dropped);
}

/* Returns how many bytes it took. */
static size_t flush_queue(struct access_log *log, struct queue *queue)
{
	uint64_t taken = atomic_load_explicit(&queue->taken, memory_order_relaxed);
	size_t size = atomic_load_explicit(&queue->added, memory_order_acquire) - taken;
	size_t offset = taken % QUEUE_BYTES, first = MIN(size, QUEUE_BYTES - offset);

	if (!size)
		return 0;
	buffer_append(&log->batch, slice_make(queue->bytes + offset, first));
	buffer_append(&log->batch, slice_make(queue->bytes, size - first));
	atomic_store_explicit(&queue->taken, taken + size, memory_order_release);
	write_batch(log);
	return size;
}

static void *run_writer(void *argument)
{
	struct access_log *log = argument;

	for (;;) {
		bool closing = atomic_load(&log->close_deadline_ms);
		size_t size = 0;

		if (atomic_exchange(&log->wants_reopening, false))
			reopen(log);
		for (unsigned i = 0; i < log->queue_count; i++)
			size += flush_queue(log, &log->queues[i]);
		if (closing)
			return NULL;
		if (size < WAKE_BYTES)
			wait_for(log, -1);
	}
}

static bool open_destination(struct access_log *log, struct error *error)
{
	const char *path = log->settings->socket;

	if (!path)
		return open_file(log, error);
	if (strlen(path) >= sizeof(((struct sockaddr_un *)NULL)->sun_path))
		return error_set(
			error, "the access log's socket %s is too long; use a shorter path", path);
	connect_socket(log);
	return true;
}

static bool start(struct access_log *log, unsigned worker_count, struct error *error)
{
	log->wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	log->queues = aligned_alloc(_Alignof(struct queue), worker_count * sizeof(*log->queues));
	if (log->wake_fd < 0 || !log->queues || !buffer_reserve(&log->batch, QUEUE_BYTES))
		return error_set(error, "cannot set up the access log: %s", strerror(errno));
	for (; log->queue_count < worker_count; log->queue_count++)
		memset(&log->queues[log->queue_count], 0, offsetof(struct queue, bytes));
	if (!open_destination(log, error))
		return false;
	log->has_thread = thread_start(&log->thread, "access-log", run_writer, log, error);
	return log->has_thread;
}

struct access_log *access_log_open(const struct config_access_log *settings, unsigned worker_count,
				   struct opener *opener, struct error *error)
{
	struct access_log *log = malloc(sizeof(*log));

	if (!log) {
		error_format(error, "out of memory");
		return NULL;
	}
	*log = (struct access_log){
		.settings = settings, .opener = opener, .fd = -1, .write_limit_bytes = SIZE_MAX
	};
	if (start(log, worker_count, error))
		return log;
	access_log_close(log);
	return NULL;
}

void access_log_reopen(struct access_log *log)
{
	atomic_store(&log->wants_reopening, true);
	wake(log);
}

void access_log_close(struct access_log *log)
{
	if (!log)
		return;
	if (log->has_thread) {
		atomic_store(&log->close_deadline_ms, clock_monotonic_ms() + CLOSE_TIMEOUT_MS);
		wake(log);
		pthread_join(log->thread, NULL);
	}
	close_destination(log);
	if (log->wake_fd >= 0)
		close(log->wake_fd);
	for (unsigned i = 0; i < log->queue_count; i++)
		buffer_release(&log->queues[i].line);
	free(log->queues);
	buffer_release(&log->batch);
	free(log);
}
