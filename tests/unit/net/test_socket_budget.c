/* Streams whose peers do not read, on a thread with a budget for its sockets. */
#include <sys/stat.h>
#include <unistd.h>

#include "net/rig.h"
#include "net/socket_budget.h"

#define LIMIT_BYTES (64 * MIB)
#define FILE_BYTES (16 * MIB)
#define TAIL_BYTES (64 * KIB)
#define CROWD 48

struct download {
	struct task task;
	struct stream *stream;
	size_t sent_bytes, size_bytes;
	int peer;
};

static struct stream_group group;
static struct address address;
static int listener, file;

static int set_up(void **state)
{
	int result = rig_set_up(state);

	stream_group_init(&group);
	socket_budget_start(LIMIT_BYTES);
	listener = rig_listen(&address);
	assert_int_equal(
		setsockopt(listener, SOL_SOCKET, SO_SNDBUF, &(int){ 2 * MIB }, sizeof(int)), 0);
	return result;
}

static int tear_down(void **state)
{
	stream_group_abort(&group);
	close(listener);
	return rig_tear_down(state);
}

static void send_more(struct task *task)
{
	struct download *download = CONTAINER_OF(task, struct download, task);
	size_t sent = 1;

	while (sent && download->sent_bytes < download->size_bytes) {
		sent = stream_send_file(download->stream, file, download->sent_bytes,
					download->size_bytes - download->sent_bytes, false);
		download->sent_bytes += sent;
	}
}

static void start(struct download *download, size_t size_bytes)
{
	*download = (struct download){ .size_bytes = size_bytes,
				       .peer = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0) };
	setsockopt(download->peer, SOL_SOCKET, SO_RCVBUF, &(int){ 4 * KIB }, sizeof(int));
	(void)connect(download->peer, &address.any, address_size(&address));
	task_init(&download->task, send_more);
	download->stream =
		stream_accept(rig_accept(listener), &address, NULL, &group, &download->task);
	task_schedule(&download->task);
}

static void start_half_closed(struct download *download, size_t size_bytes)
{
	start(download, size_bytes);
	assert_int_equal(shutdown(download->peer, SHUT_WR), 0);
}

static void finish(struct download *download)
{
	task_cancel(&download->task);
	stream_close(download->stream, STREAM_RESET);
	close(download->peer);
}

/* Enough for anything that does not depend on the peer. */
static void settle(void)
{
	for (int i = 0; i < 50; i++)
		rig_turn();
}

static void receive_pattern(int fd, size_t size)
{
	static char bytes[TAIL_BYTES];

	for (size_t offset = 0; offset < size; offset += sizeof(bytes)) {
		assert_int_equal(rig_receive(fd, bytes, sizeof(bytes)), sizeof(bytes));
		for (size_t i = 0; i < sizeof(bytes); i++)
			assert_int_equal(bytes[i], rig_pattern(offset + i));
	}
}

static void a_half_closed_peer_that_does_not_read_times_out(void **state)
{
	static struct download download;

	(void)state;
	start_half_closed(&download, FILE_BYTES);
	stream_set_send_timeout(download.stream, 200);
	rig_run_until(stream_error(download.stream));
	assert_int_equal(stream_error(download.stream), STREAM_TIMED_OUT);
	finish(&download);
}

static size_t count_threads(void)
{
	struct stat status;

	assert_int_equal(stat("/proc/self/task", &status), 0);
	return status.st_nlink - 2;
}

static void a_half_closed_peer_does_not_take_up_a_thread(void **state)
{
	static struct download download;
	struct blob *blob = rig_blob(FILE_BYTES / 2);
	size_t threads = count_threads();

	(void)state;
	start_half_closed(&download, 0);
	stream_write(download.stream, slice_make(blob->data, blob->size));
	stream_set_send_timeout(download.stream, 200);
	rig_run_until(stream_error(download.stream));
	assert_in_range(count_threads(), 1, threads);
	blob_drop(blob);
	finish(&download);
}

static void a_half_closed_peer_that_reads_late_gets_everything(void **state)
{
	static struct download download;

	(void)state;
	start_half_closed(&download, FILE_BYTES / 2);
	settle();
	receive_pattern(download.peer, download.size_bytes);
	finish(&download);
}

static void unsent_output_stays_counted_after_a_half_close(void **state)
{
	static struct download download;

	(void)state;
	start_half_closed(&download, TAIL_BYTES);
	rig_run_until(download.sent_bytes == TAIL_BYTES);
	stream_close(download.stream, STREAM_FLUSH);
	settle();
	assert_int_equal(group.count, 1);

	receive_pattern(download.peer, TAIL_BYTES);
	assert_int_equal(rig_receive(download.peer, &(char){ 0 }, 1), 0);
	assert_int_equal(group.count, 0);
	close(download.peer);
}

static void queues_are_shortened_before_anyone_is_shed(void **state)
{
	static struct download crowd[CROWD];

	(void)state;
	for (size_t i = 0; i < CROWD; i++) {
		start(&crowd[i], FILE_BYTES);
		settle();
	}
	for (size_t i = 0; i < CROWD; i++) {
		assert_int_equal(stream_error(crowd[i].stream), STREAM_OK);
		finish(&crowd[i]);
	}
}

#define budget_test(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
		budget_test(a_half_closed_peer_that_does_not_read_times_out),
		budget_test(a_half_closed_peer_does_not_take_up_a_thread),
		budget_test(a_half_closed_peer_that_reads_late_gets_everything),
		budget_test(unsent_output_stays_counted_after_a_half_close),
		budget_test(queues_are_shortened_before_anyone_is_shed),
	};

	file = rig_file(FILE_BYTES);

	int failures = cmocka_run_group_tests(tests, NULL, NULL);

	close(file);
	return failures;
}
