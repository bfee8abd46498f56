/* The HTTP/1.x server, with the test playing both the client and the handler. */
#include <errno.h>
#include <unistd.h>

#include "http/reply.h"
#include "http/server.h"
#include "net/rig.h"

#define GET "GET / HTTP/1.1\r\nHost: a\r\n\r\n"
#define HEAD_START "HTTP/1.1 200 OK\r\nDate: now\r\n"

static struct http_server *server;
static struct http_exchange *exchange;
static struct address address;
static unsigned completed, abandoned;
static size_t allocations, allocated_bytes;
static int client;

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
void *__real_malloc(size_t size), *__wrap_malloc(size_t size);
void *__real_calloc(size_t count, size_t size), *__wrap_calloc(size_t count, size_t size);

void *__wrap_malloc(size_t size)
{
	allocations++;
	allocated_bytes += size;
	return __real_malloc(size);
}

void *__wrap_calloc(size_t count, size_t size)
{
	allocations++;
	allocated_bytes += count * size;
	return __real_calloc(count, size);
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

static void start(struct http_handler *handler, struct http_exchange *started)
{
	(void)handler;
	exchange = started;
}

static void finish(struct http_handler *handler, struct http_exchange *finished, bool complete)
{
	(void)handler, (void)finished;
	exchange = NULL;
	completed += complete;
	abandoned += !complete;
}

static int set_up(void **state)
{
	static struct http_handler handler = { start, finish };

	rig_set_up(state);
	completed = abandoned = 0;
	server = http_server_create(&handler, &(struct http_server_options){ 0 });
	assert_true(http_server_listen(server, rig_listen(&address), NULL));
	client = rig_connect(&address);
	return 0;
}

static int tear_down(void **state)
{
	struct rig_task emptied;

	http_server_stop(server, rig_task_init(&emptied));
	http_server_abort(server);
	rig_run_until(emptied.runs);
	http_server_destroy(server);
	close(client);
	return rig_tear_down(state);
}

static void send_text(const char *text)
{
	assert_int_equal(send(client, text, strlen(text), MSG_NOSIGNAL), strlen(text));
}

static void ask(const char *text)
{
	send_text(text);
	rig_run_until(exchange);
}

static void expect_text(const char *expected)
{
	char text[1024] = "";

	rig_receive(client, text, strlen(expected));
	assert_string_equal(text, expected);
}

/* 0 for an orderly close. */
static int await_end(void)
{
	char rest[1024];
	ssize_t count = rig_receive(client, rest, sizeof(rest));

	return count < 0 ? (int)-count : (int)count;
}

static void respond_with(unsigned status, uint64_t length, struct body *body)
{
	struct http_response response;

	http_response_init(&response, status, &exchange->arena);
	http_fields_add(&response.fields, HTTP_DATE, SLICE("now"));
	http_fields_add(&response.fields, HTTP_LOCATION, SLICE("/\r\nInjected: 1"));
	response.content_length = length;
	response.upgrade = exchange->request.upgrade;
	http_exchange_respond(exchange, &response, body);
}

static void respond(uint64_t length, const char *text)
{
	static struct memory_body body;

	respond_with(200, length, memory_body_init(&body, slice_from_string(text), NULL));
}

static void serve_one_request(void)
{
	ask(GET);
	respond(2, "hi");
	expect_text(HEAD_START "Content-Length: 2\r\n\r\nhi");
}

#ifndef __SANITIZE_ADDRESS__ /* under which the pool recycles nothing */
static void a_small_response_allocates_nothing(void **state)
{
	(void)state;
	serve_one_request();
	allocations = 0;
	serve_one_request();
	assert_int_equal(allocations, 0);
}
#endif

static void a_connection_takes_under_a_kibibyte(void **state)
{
	(void)state;
	allocated_bytes = 0;
	rig_run_until(http_server_connection_count(server) == 1);
	assert_in_range(allocated_bytes, 1, 768);
}

static void no_more_is_sent_than_was_declared(void **state)
{
	(void)state;
	ask(GET);
	respond(2, "hiHTTP/1.1 500");
	expect_text(HEAD_START "Content-Length: 2\r\n\r\nhi");
	serve_one_request();
}

static void a_body_that_falls_short_closes_the_connection(void **state)
{
	(void)state;
	ask(GET);
	respond(5, "hi");
	expect_text(HEAD_START "Content-Length: 5\r\n\r\nhi");
	assert_int_equal(await_end(), 0);
	assert_int_equal(abandoned, 1);
}

/* Gives a file, and then ends or fails. */
struct file_body {
	struct body body;
	int fd;
	size_t offset, size;
	enum body_status last;
};

static enum body_status peek_file(struct body *body, size_t limit, struct body_piece *piece)
{
	struct file_body *file = CONTAINER_OF(body, struct file_body, body);

	*piece = (struct body_piece){ .length = MIN(limit, file->size - file->offset),
				      .fd = file->fd,
				      .offset = file->offset };
	return piece->length ? BODY_READY : file->last;
}

static void consume_file(struct body *body, size_t count)
{
	CONTAINER_OF(body, struct file_body, body)->offset += count;
}

static void a_file_of_unknown_length_is_chunked_through_a_full_socket(void **state)
{
	struct file_body file = {
		{ peek_file, consume_file, NULL }, rig_file(12 * MIB), 0, 12 * MIB, BODY_END
	};
	struct blob *expected = rig_blob(file.size), *chunk = blob_create(MIB);

	(void)state;
	ask(GET);
	respond_with(200, HTTP_LENGTH_UNKNOWN, &file.body);
	for (int i = 0; i < 50; i++)
		rig_turn();
	expect_text(HEAD_START "Transfer-Encoding: chunked\r\n\r\n");
	for (size_t offset = 0; offset < file.size; offset += MIB) {
		expect_text("100000\r\n");
		assert_int_equal(rig_receive(client, chunk->data, MIB), MIB);
		assert_true(memcmp(chunk->data, expected->data + offset, MIB) == 0);
		expect_text("\r\n");
	}
	expect_text("0\r\n\r\n");
	blob_drop(expected);
	blob_drop(chunk);
	close(file.fd);
}

static void a_failed_body_without_framing_resets(void **state)
{
	struct file_body file = { { peek_file, consume_file, NULL }, .last = BODY_FAILED };

	(void)state;
	ask("GET / HTTP/1.0\r\n\r\n");
	respond_with(200, HTTP_LENGTH_UNKNOWN, &file.body);
	assert_int_equal(await_end(), ECONNRESET);
}

static void continue_is_sent_only_when_the_body_is_wanted(void **state)
{
	const char *request = "PUT / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\n"
			      "Content-Length: 2\r\n\r\n";
	char body[2];
	size_t count;

	(void)state;
	ask(request);
	assert_int_equal(body_read(exchange->request_body, body, 2, &count), BODY_WAIT);
	expect_text("HTTP/1.1 100 Continue\r\n\r\n");
	send_text("up");
	rig_run_until(body_read(exchange->request_body, body, 2, &count) == BODY_READY);
	respond(0, "");
	expect_text(HEAD_START "Content-Length: 0\r\n\r\n");

	ask(request);
	respond(0, "");
	expect_text(HEAD_START "Content-Length: 0\r\nConnection: close\r\n\r\n");
	assert_int_equal(await_end(), 0);
}

static void an_unread_body_that_has_arrived_is_skipped(void **state)
{
	(void)state;
	ask("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nGET \r\n");
	respond(0, "");
	expect_text(HEAD_START "Content-Length: 0\r\n\r\n");
	serve_one_request();
}

static void a_client_that_half_closes_is_answered(void **state)
{
	(void)state;
	ask(GET);
	shutdown(client, SHUT_WR);
	expect_text("HTTP/1.1 ");
	respond(2, "hi");
	expect_text("200 OK\r\nDate: now\r\nContent-Length: 2\r\n\r\nhi");
	assert_int_equal(await_end(), 0);
	assert_int_equal(completed, 1);
}

static void a_client_that_leaves_while_waiting_is_noticed(void **state)
{
	(void)state;
	ask(GET);
	close(client);
	client = -1;
	rig_run_until(abandoned == 1);
}

static void a_tunnel_echoes_until_both_sides_have_ended(void **state)
{
	(void)state;
	ask("GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\nearly");
	assert_int_equal(body_peek(exchange->request_body, 1, &(struct body_piece){ 0 }),
			 BODY_WAIT);
	respond_with(101, 0, exchange->request_body);
	expect_text("HTTP/1.1 101 Switching Protocols\r\nDate: now\r\nConnection: Upgrade\r\n"
		    "Upgrade: echo\r\n\r\nearly");
	send_text("late");
	shutdown(client, SHUT_WR);
	expect_text("late");
	assert_int_equal(await_end(), 0);
	rig_run_until(completed == 1);
}

static void a_silent_tunnel_is_cut(void **state)
{
	(void)state;
	http_server_configure(server, &(struct http_server_options){ .tunnel_timeout_ms = 20 });
	ask("GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\n");
	respond_with(101, 0, exchange->request_body);
	rig_run_until(abandoned == 1);
}

static void stopping_closes_the_idle_and_finishes_the_rest(void **state)
{
	struct rig_task emptied;
	int idle = client;

	(void)state;
	serve_one_request();
	client = rig_connect(&address);
	send_text(GET);
	http_server_stop(server, rig_task_init(&emptied));
	assert_int_equal(rig_receive(idle, &(char){ 0 }, 1), 0);
	close(idle);

	rig_run_until(exchange);
	assert_int_equal(emptied.runs, 0);
	respond(2, "hi");
	expect_text(HEAD_START "Content-Length: 2\r\nConnection: close\r\n\r\nhi");
	rig_run_until(emptied.runs);
}

static void at_the_limit_an_idle_connection_gives_way_and_a_busy_one_does_not(void **state)
{
	int idle = client, refused;

	(void)state;
	http_server_configure(server, &(struct http_server_options){ .max_connections = 1 });
	serve_one_request();
	client = rig_connect(&address);
	ask(GET);
	assert_int_equal(rig_receive(idle, &(char){ 0 }, 1), 0);
	refused = rig_connect(&address);
	assert_int_equal(rig_receive(refused, &(char){ 0 }, 1), 0);
	assert_int_equal(abandoned, 0);
	close(idle);
	close(refused);
}

#define server_test(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
#ifndef __SANITIZE_ADDRESS__
		server_test(a_small_response_allocates_nothing),
#endif
		server_test(a_connection_takes_under_a_kibibyte),
		server_test(no_more_is_sent_than_was_declared),
		server_test(a_body_that_falls_short_closes_the_connection),
		server_test(a_file_of_unknown_length_is_chunked_through_a_full_socket),
		server_test(a_failed_body_without_framing_resets),
		server_test(continue_is_sent_only_when_the_body_is_wanted),
		server_test(an_unread_body_that_has_arrived_is_skipped),
		server_test(a_client_that_half_closes_is_answered),
		server_test(a_client_that_leaves_while_waiting_is_noticed),
		server_test(a_tunnel_echoes_until_both_sides_have_ended),
		server_test(a_silent_tunnel_is_cut),
		server_test(stopping_closes_the_idle_and_finishes_the_rest),
		server_test(at_the_limit_an_idle_connection_gives_way_and_a_busy_one_does_not),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
