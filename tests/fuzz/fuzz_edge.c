/*
 * A node's whole request path, between clients and an origin on loopback that follow a script. Each
 * step is "~", a letter and its text:
 *
 * - C, O: the client or the origin sends the text, with CRLF for LF; c and o send it as it is.
 * - H: the client opens an HTTP/2 stream with "name: value" lines; h leaves it open for a body.
 * - F: the client sends an HTTP/2 frame: a byte each of type, flags and stream, then the payload.
 * - A: the origin answers truthfully, as edge/truth.h says; a stops halfway, until its next step.
 * - B: the origin sends 64 KiB. X: it closes its connection.
 * - N: the next client takes over. Q: the client vanishes.
 *
 * The origin uses the connection that it last heard from. All that the node writes in HTTP/1.1 must
 * parse back, with the right bodies unless the origin has lied, and nothing of a request may be
 * left once its client has gone.
 */
#include <netinet/tcp.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "cache/rules/syntax.h"
#include "edge/lifecycle.h"
#include "edge/request.h"
#include "edge/truth.h"
#include "edge/worker.h"
#include "fuzz.h"
#include "http/http2/http2.h"
#include "net/listener.h"

#define CLIENTS 3
#define ORIGIN_CONNECTIONS 16
#define QUIET_TURNS 3
#define MAX_STEPS 48
#define MAX_HEARD_BYTES (4 * MIB)
#define HTTP2_PREFACE "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

#define CONFIG                                                                               \
	"{listen: '127.0.0.1:0', workers: 1, stores: 'ram:16MiB',"                           \
	" access_log: /dev/null, trusted_proxies: 127.0.0.1, zones: {"                       \
	"open: {hosts: '*', origin: &origin 'http://127.0.0.1:%u', purge_from: 127.0.0.1},"  \
	"ruled: {hosts: ruled, origin: *origin, cache_key: {parameters: v}, ttl: {ttl: 60}," \
	" cors: {origins: '*'}, cookies: {strip_request: yes, strip_response: yes},"         \
	" access: {paths: /private/*, signed_link: {secrets: 0123456789abcdef}}}}}"

struct party {
	int fd; /* 0 unless it is connected */
	struct buffer said, heard;
	uint8_t streams; /* opened in HTTP/2 */

	/* Of truthful answers. */
	size_t answered_bytes, withheld_bytes;
	struct buffer unsent;
};

static struct {
	char config[1024];
	struct node *node;
	struct worker worker;
	struct address address, origin_address;
	int origin_fd;
	unsigned runs;
	char zone_names[2][16];
} rig;

static struct {
	struct party clients[CLIENTS], origins[ORIGIN_CONNECTIONS];
	struct party *client, *origin;
	size_t origin_count;
	bool origin_may_lie;
	struct arena *arena;
} run;

static int open_config(void *context, const char *path)
{
	(void)context, (void)path;
	return fuzz_memory_file(slice_from_string(rig.config));
}

static int listen_on_loopback(struct address *address)
{
	struct error error;
	int fd = -1;

	fuzz_require(address_parse(address, SLICE("127.0.0.1:0"), &error) &&
			     listener_bind(address, &fd, 1, &error),
		     &error);
	return fd;
}

/* The node's own worker stays idle. This thread is another, so it can tell when all is quiet. */
void fuzz_start(void)
{
	struct config_flags flags = { .file = "/fuzz.yaml", .open_file = open_config };
	struct error error;

	signal(SIGPIPE, SIG_IGN);
	rig.origin_fd = listen_on_loopback(&rig.origin_address);
	snprintf(rig.config, sizeof(rig.config), CONFIG, address_port(&rig.origin_address));
	rig.node = node_open(&flags, &error);
	fuzz_require(rig.node && loop_create(&error) && node_start(rig.node, &error), &error);
	rig.worker =
		(struct worker){ .handler = { request_start, request_finish }, .node = rig.node };
	rig.worker.server = http_server_create(
		&rig.worker.handler, &(struct http_server_options){ .start_http2 = http2_start });
	assert(http_server_listen(rig.worker.server, listen_on_loopback(&rig.address), NULL));
}

static void turn_loop(void)
{
	struct task task;

	task_init(&task, fuzz_stop_loop);
	task_yield(&task);
	loop_run();
	task_cancel(&task);
}

static bool hear(struct party *party)
{
	if (!party->fd || buffer_length(&party->heard) > MAX_HEARD_BYTES)
		return false;

	static char bytes[64 * KIB];
	ssize_t count = recv(party->fd, bytes, sizeof(bytes), MSG_DONTWAIT);

	if (count > 0)
		buffer_append(&party->heard, slice_make(bytes, (size_t)count));
	return count > 0;
}

static bool send_answers(struct party *origin)
{
	size_t length = buffer_length(&origin->unsent) - origin->withheld_bytes;
	ssize_t count =
		length ? send(origin->fd, buffer_slice(&origin->unsent).data, length, MSG_DONTWAIT)
		       : 0;

	if (count > 0)
		buffer_consume(&origin->unsent, (size_t)count);
	return count > 0;
}

/* With a reset, so that no port is held afterwards. */
static void hang_up(int fd)
{
	setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){ 1, 0 }, sizeof(struct linger));
	close(fd);
}

static bool hear_all(void)
{
	int fd = accept4(rig.origin_fd, NULL, NULL, SOCK_CLOEXEC);
	bool stirred = fd >= 0;

	if (fd >= 0 && run.origin_count == ORIGIN_CONNECTIONS)
		hang_up(fd);
	else if (fd >= 0)
		run.origins[run.origin_count++].fd = fd;
	for (size_t i = 0; i < run.origin_count; i++) {
		stirred |= send_answers(&run.origins[i]);
		if (hear(&run.origins[i])) {
			run.origin = &run.origins[i];
			stirred = true;
		}
	}
	for (size_t i = 0; i < CLIENTS; i++)
		stirred |= hear(&run.clients[i]);
	return stirred;
}

static void settle(void)
{
	for (unsigned quiet = 0; quiet < QUIET_TURNS; quiet = hear_all() ? 0 : quiet + 1)
		turn_loop();
}

static void say(struct party *party, struct slice text)
{
	ssize_t count = party->fd ? send(party->fd, text.data, text.length, MSG_DONTWAIT) : 0;

	if (count > 0)
		buffer_append(&party->said, slice_make(text.data, (size_t)count));
}

static void say_as_client(struct slice text)
{
	struct party *client = run.client;

	if (!client->fd) {
		client->fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
		setsockopt(client->fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
		assert(connect(client->fd, &rig.address.any, address_size(&rig.address)) == 0);
	}
	say(client, text);
}

static void say_frame(uint8_t type, uint8_t flags, uint8_t stream, struct slice payload)
{
	uint8_t header[9] = {
		0,	     (uint8_t)(payload.length >> 8), (uint8_t)payload.length, type, flags,
		[8] = stream
	};

	if (!run.client->fd)
		say_as_client(SLICE(HTTP2_PREFACE "\0\0\0\4\0\0\0\0\0"));
	say_as_client(ARENA_JOIN(run.arena, slice_make(header, sizeof(header)), payload));
}

static void append_literal(struct buffer *block, struct slice text)
{
	text.length = MIN(text.length, 126);
	buffer_append(block, slice_make(&(char){ (char)text.length }, 1));
	buffer_append(block, text);
}

static void open_stream(struct slice lines, bool has_body)
{
	enum {
		HEADERS = 1,
		END_STREAM = 1,
		END_HEADERS = 4
	};
	struct buffer block = { 0 };

	while (lines.length) {
		struct slice value = slice_cut(&lines, '\n'), name = slice_cut(&value, ' ');

		name.length -= slice_ends_with(name, SLICE(":"));
		buffer_append(&block, SLICE("\0"));
		append_literal(&block, name);
		append_literal(&block, value);
	}
	say_frame(HEADERS, END_HEADERS | (has_body ? 0 : END_STREAM),
		  (uint8_t)(2 * run.client->streams++ + 1), buffer_slice(&block));
	buffer_release(&block);
}

static void answer(struct party *origin, struct slice order, bool halfway)
{
	struct slice unanswered = slice_skip(buffer_slice(&origin->heard), origin->answered_bytes);
	struct http1_parser parser = { 0 };
	struct http_request request;

	origin->withheld_bytes = 0;
	if (!unanswered.length ||
	    http1_parse_request(&parser, unanswered, &request, run.arena) != HTTP1_DONE ||
	    !(http_request_is(&request, "GET") || http_request_is(&request, "HEAD")) ||
	    request.content_length)
		return;
	origin->answered_bytes += parser.scanned_bytes;
	truth_answer(&request, order, &origin->unsent);
	if (halfway)
		origin->withheld_bytes = buffer_length(&origin->unsent) / 2;
}

static void check_requests(struct slice heard)
{
	for (;;) {
		struct http1_parser parser = { 0 };
		struct http_request request;

		/* HTTP/2 takes methods that the parser does not know. */
		struct slice method = syntax_take_token(&heard);

		assert(method.length || !heard.length);
		heard = ARENA_JOIN(run.arena, SLICE("POST"), heard);

		enum http1_result result = http1_parse_request(&parser, heard, &request, run.arena);

		/* What the node adds may take a head past a limit. */
		if (result == HTTP1_MORE || parser.fault == &HTTP1_FAULT_HEAD_SIZE)
			return;
		assert(result == HTTP1_DONE);
		assert(!fuzz_contains(http_request_path(&request), SLICE("/../")));
		assert(!slice_equal(request.host, SLICE("ruled")) ||
		       !slice_starts_with(request.target, SLICE("/private/")));
		if (request.upgrade.length)
			return;
		heard = slice_skip(heard, parser.scanned_bytes);
		result = fuzz_take_body(&parser, &heard, NULL);
		assert(result != HTTP1_FAILED);
		if (result == HTTP1_MORE)
			return;
	}
}

/* False if no further response can be told apart. */
static bool take_response(struct slice *heard, const struct http_request *request)
{
	bool answers_head = http_request_is(request, "HEAD");
	struct buffer body = { 0 };
	struct http1_parser parser;
	struct http_response response;
	enum http1_result result;

	do {
		parser = (struct http1_parser){ 0 };
		result = http1_parse_response(&parser, *heard, answers_head, &response, run.arena);
		if (result == HTTP1_MORE || parser.fault == &HTTP1_FAULT_HEAD_SIZE)
			return false;
		assert(result == HTTP1_DONE && !parser.untidy);
		*heard = slice_skip(*heard, parser.scanned_bytes);
	} while (response.status < 200 && response.status != 101);
	assert(http_fields_has(&response.fields, HTTP_CACHE_STATUS));
	if (response.status == 101)
		return false;
	result = fuzz_take_body(&parser, heard, &body);
	assert(result != HTTP1_FAILED);
	if (!run.origin_may_lie)
		truth_check(request, &response, buffer_slice(&body), result == HTTP1_DONE);
	buffer_release(&body);
	return result == HTTP1_DONE && parser.keep_alive;
}

static void check_responses(struct slice said, struct slice heard)
{
	struct http1_parser parser;
	struct http_request request;

	do {
		parser = (struct http1_parser){ 0 };
		if (http1_parse_request(&parser, said, &request, run.arena) != HTTP1_DONE ||
		    !take_response(&heard, &request))
			return;
		said = slice_skip(said, parser.scanned_bytes);
	} while (!request.upgrade.length && fuzz_take_body(&parser, &said, NULL) == HTTP1_DONE);
}

static void dismiss(struct party *party)
{
	if (party->fd)
		hang_up(party->fd);
	buffer_release(&party->said);
	buffer_release(&party->heard);
	buffer_release(&party->unsent);
	*party = (struct party){ 0 };
}

static void dismiss_client(struct party *client)
{
	check_responses(buffer_slice(&client->said), buffer_slice(&client->heard));
	dismiss(client);
}

static void take_step(struct slice text)
{
	static const char filler[64 * KIB];
	uint8_t letter = fuzz_take_byte(&text);

	run.origin_may_lie |= letter == 'O' || letter == 'o' || letter == 'B';
	if (letter == 'C' || letter == 'O')
		text = fuzz_with_crlf(text, run.arena);
	if (letter == 'C' || letter == 'c')
		say_as_client(text);
	else if (letter == 'O' || letter == 'o')
		say(run.origin, text);
	else if (letter == 'H' || letter == 'h')
		open_stream(text, letter == 'h');
	else if (letter == 'F' && text.length >= 3)
		say_frame(text.data[0] & 15, text.data[1] ^ '0', text.data[2] & 15,
			  slice_skip(text, 3));
	else if (letter == 'A' || letter == 'a')
		answer(run.origin, text, letter == 'a');
	else if (letter == 'B')
		say(run.origin, slice_make(filler, sizeof(filler)));
	else if (letter == 'X' && run.origin->fd)
		shutdown(run.origin->fd, SHUT_WR);
	else if (letter == 'N')
		run.client = &run.clients[(run.client - run.clients + 1) % CLIENTS];
	else if (letter == 'Q')
		dismiss_client(run.client);
	settle();
}

/* New zones know nothing of the origin's health, and under new names they find nothing cached. */
static struct zone_set *create_zone_set(void)
{
	struct error error;
	struct zone_set *zone_set = zone_set_create(rig.node->config, NULL, 1, &error);

	fuzz_require(zone_set, &error);
	rig.runs++;
	for (size_t i = 0; i < zone_set->count; i++) {
		snprintf(rig.zone_names[i], sizeof(rig.zone_names[i]), "%zu-%u", i, rig.runs);
		zone_set->items[i]->cache.name = slice_from_string(rig.zone_names[i]);
	}
	return zone_set;
}

/* A client that is not being read from is noticed only once the origin has failed its request. */
static void end_run(void)
{
	for (size_t i = 0; i < CLIENTS; i++)
		dismiss_client(&run.clients[i]);
	do {
		for (size_t i = 0; i < run.origin_count; i++) {
			check_requests(buffer_slice(&run.origins[i].heard));
			dismiss(&run.origins[i]);
		}
		run.origin_count = 0;
		settle();
	} while (run.origin_count || http_server_connection_count(rig.worker.server));
	cache_thread_finish();
	origin_thread_finish();
	/* A stream that is still closing is known only to the kernel, and would pass for a leak. */
	settle();
}

void fuzz_one(struct slice input, struct arena *arena)
{
	struct zone_set_reference reference = { .zone_set = create_zone_set(), .users = 1 };

	rig.worker.reference = &reference;
	run.client = run.clients;
	run.origin = run.origins;
	run.origin_may_lie = false;
	run.arena = arena;
	for (unsigned i = 0; input.length && i < MAX_STEPS; i++)
		take_step(slice_cut(&input, '~'));
	end_run();
	assert(reference.users == 1);
	zone_set_drop(reference.zone_set);
}
