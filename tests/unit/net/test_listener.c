#include <fcntl.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "net/listener.h"
#include "net/rig.h"

static void addresses_are_printed_as_they_were_written(void **state)
{
	static const char *const texts[] = { "0.0.0.0:0", "192.0.2.255:65535", "[::]:80",
					     "[2001:db8::1]:443" };
	char text[ADDRESS_TEXT_BYTES];
	struct address address;
	struct error error;

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(texts); i++) {
		assert_true(address_parse(&address, slice_from_string(texts[i]), &error));
		assert_string_equal(address_format(&address, text).data, texts[i]);
	}
	assert_string_equal(address_format_host(&address, text).data, "2001:db8::1");
}

static void malformed_addresses_are_refused(void **state)
{
	static const char *const texts[] = { "",
					     ":80",
					     "80",
					     "1.2.3.4",
					     "1.2.3.4:",
					     "1.2.3:80",
					     "1.2.3.4:65536",
					     "::1:80",
					     "[::1]",
					     "[1.2.3.4]:1",
					     "localhost:80",
					     "[:80" };
	struct address address;
	struct error error;

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(texts); i++)
		assert_false(address_parse(&address, slice_from_string(texts[i]), &error));
}

static void workers_share_a_port_that_nobody_else_can_join(void **state)
{
	struct address address, bound;
	struct error error;
	int fds[3], others[2];

	(void)state;
	assert_true(address_parse(&address, SLICE("127.0.0.1:0"), &error));
	assert_true(listener_bind(&address, fds, ARRAY_LENGTH(fds), &error));
	assert_false(listener_bind(&address, others, ARRAY_LENGTH(others), &error));
	assert_non_null(strstr(error.text, "Address already in use"));
	for (size_t i = 0; i < ARRAY_LENGTH(fds); i++) {
		assert_int_equal(getsockname(fds[i], &bound.any, &(socklen_t){ sizeof(bound) }), 0);
		assert_int_equal(address_port(&bound), address_port(&address));
		close(fds[i]);
	}
}

static unsigned count;

static void count_connection(void *context, int fd, const struct address *peer)
{
	int no_delay = 0;

	assert_int_equal(peer->any.sa_family, AF_INET);
	getsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &no_delay, &(socklen_t){ sizeof(no_delay) });
	assert_true(no_delay);
	++*(unsigned *)context;
	close(fd);
}

static void stopping_hands_over_the_backlog_and_refuses_the_rest(void **state)
{
	struct address address;
	struct listener *listener = listener_start(rig_listen(&address), count_connection, &count);
	int late = socket(AF_INET, SOCK_STREAM, 0);

	(void)state;
	close(rig_connect(&address));
	rig_run_until(count == 1);
	for (int i = 0; i < 100; i++)
		close(rig_connect(&address));
	listener_stop(listener);
	assert_int_equal(count, 101);
	assert_int_equal(connect(late, &address.any, address_size(&address)), -1);
	close(late);
}

static void a_unix_socket_replaces_only_a_dead_socket(void **state)
{
	char folder[] = "/tmp/ringside-XXXXXX", path[64];
	struct error error;
	struct stat status;

	(void)state;
	(void)snprintf(path, sizeof(path), "%s/socket", mkdtemp(folder));

	int fd = listener_bind_unix(path, 0660, &error);

	assert_int_equal(stat(path, &status), 0);
	assert_int_equal(status.st_mode, S_IFSOCK | 0660);
	assert_int_equal(listener_bind_unix(path, 0660, &error), -1);
	assert_non_null(strstr(error.text, "in use"));
	close(fd);
	assert_int_equal(close(listener_bind_unix(path, 0660, &error)), 0);

	unlink(path);
	close(creat(path, 0600));
	assert_int_equal(listener_bind_unix(path, 0660, &error), -1);
	assert_int_equal(unlink(path), 0);
	rmdir(folder);
}

static int lingering_fd = -1;

/* A wait is when a dead process's socket goes. */
int __wrap_usleep(useconds_t pause_us)
{
	(void)pause_us;
	if (lingering_fd >= 0)
		close(lingering_fd);
	lingering_fd = -1;
	return 0;
}

static void a_socket_that_outlives_its_process_for_a_moment_is_waited_for(void **state)
{
	char folder[] = "/tmp/ringside-XXXXXX", path[64];
	struct address address;
	struct error error;
	int fd;

	(void)state;
	(void)snprintf(path, sizeof(path), "%s/socket", mkdtemp(folder));
	lingering_fd = listener_bind_unix(path, 0660, &error);
	assert_int_equal(close(listener_bind_unix(path, 0660, &error)), 0);
	assert_int_equal(lingering_fd, -1);
	unlink(path);
	rmdir(folder);

	assert_true(address_parse(&address, SLICE("127.0.0.1:0"), &error));
	assert_true(listener_bind(&address, &fd, 1, &error));
	lingering_fd = fd;
	assert_true(listener_bind(&address, &fd, 1, &error));
	assert_int_equal(lingering_fd, -1);
	close(fd);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(addresses_are_printed_as_they_were_written),
		cmocka_unit_test(malformed_addresses_are_refused),
		cmocka_unit_test(workers_share_a_port_that_nobody_else_can_join),
		rig_test(stopping_hands_over_the_backlog_and_refuses_the_rest),
		cmocka_unit_test(a_unix_socket_replaces_only_a_dead_socket),
		cmocka_unit_test(a_socket_that_outlives_its_process_for_a_moment_is_waited_for),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
