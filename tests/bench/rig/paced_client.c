/*
 * A load generator that keeps to a timetable, on connections that outlive each run.
 *
 * Usage: paced_client ADDRESS PORT http1|tls|h2 CONNECTIONS PREFIX OBJECTS HOSTS SIZE
 *
 * Each line "COUNT RATE FIRST" on standard input starts a run of COUNT requests, and is answered
 * with "DURATION_US P99_US". The requests are for PREFIX and a number: FIRST, FIRST + 1 and so on,
 * or, if FIRST is negative, random ones below OBJECTS. Number N is on the host "siteM.test", where
 * M is N modulo HOSTS; with no HOSTS it is on "localhost".
 *
 * Request N is due N / RATE seconds into the run, and its latency counts from then, however long it
 * has to wait for an idle connection. So a stall costs every request that falls due during it. With
 * a RATE of 0, a request is due as soon as a connection is idle.
 *
 * Anything but a 200 with SIZE bytes ends the program.
 */
#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <llhttp.h>
#include <netinet/tcp.h>
#include <nghttp2/nghttp2.h>
#include <openssl/ssl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "base/clock.h"

#define H2_STREAMS 8
#define PATIENCE_US 30000000
#define SECOND_US 1000000
/* Requests leave on a tick: waking up for each one would saturate this program at high rates. */
#define TICK_US 100

/* Room for one request under way. */
struct lane {
	struct connection *connection;
	struct lane *next_idle;
	int64_t due_us;
	long body_bytes;
	bool ok;
};

struct connection {
	int fd;
	SSL *tls;
	nghttp2_session *h2;
	llhttp_t parser;
	struct lane lanes[H2_STREAMS];
};

static struct {
	const char *prefix;
	long objects, hosts, size;
} site;

static struct {
	int64_t *latencies_us;
	long finished;
} run;

/* A queue, so that every connection gets its share. */
static struct lane *first_idle, *last_idle;
static int epoll_fd;

static void require(bool condition, const char *what)
{
	if (!condition)
		errx(1, "%s", what);
}

static void lane_rest(struct lane *lane)
{
	*lane = (struct lane){ .connection = lane->connection };
	*(first_idle ? &last_idle->next_idle : &first_idle) = lane;
	last_idle = lane;
}

static void lane_finish(struct lane *lane)
{
	require(lane->due_us && lane->ok, "a response was not a 200");
	require(lane->body_bytes == site.size, "a body had the wrong length");
	run.latencies_us[run.finished++] = clock_monotonic_us() - lane->due_us;
	lane_rest(lane);
}

/* ---- Responses ---- */

static int on_http1_body(llhttp_t *parser, const char *bytes, size_t length)
{
	struct lane *lane = parser->data;

	(void)bytes;
	lane->body_bytes += (long)length;
	return 0;
}

static int on_http1_end(llhttp_t *parser)
{
	struct lane *lane = parser->data;

	lane->ok = parser->status_code == 200;
	lane_finish(lane);
	return 0;
}

static int on_h2_field(nghttp2_session *h2, const nghttp2_frame *frame, const uint8_t *name,
		       size_t name_length, const uint8_t *value, size_t value_length, uint8_t flags,
		       void *context)
{
	struct lane *lane = nghttp2_session_get_stream_user_data(h2, frame->hd.stream_id);

	(void)name_length, (void)value_length, (void)flags, (void)context;
	if (strcmp((const char *)name, ":status") == 0)
		lane->ok = strcmp((const char *)value, "200") == 0;
	return 0;
}

static int on_h2_body(nghttp2_session *h2, uint8_t flags, int32_t stream, const uint8_t *bytes,
		      size_t length, void *context)
{
	struct lane *lane = nghttp2_session_get_stream_user_data(h2, stream);

	(void)flags, (void)bytes, (void)context;
	lane->body_bytes += (long)length;
	return 0;
}

static int on_h2_end(nghttp2_session *h2, int32_t stream, uint32_t error, void *context)
{
	(void)context;
	require(!error, "a stream was reset");
	lane_finish(nghttp2_session_get_stream_user_data(h2, stream));
	return 0;
}

/* ---- Connections ---- */

static void start_http1(struct connection *connection)
{
	static const llhttp_settings_t callbacks = { .on_body = on_http1_body,
						     .on_message_complete = on_http1_end };

	llhttp_init(&connection->parser, HTTP_RESPONSE, &callbacks);
	connection->parser.data = connection->lanes;
}

static void start_h2(struct connection *connection)
{
	nghttp2_settings_entry window = { NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, GIB };
	nghttp2_session_callbacks *callbacks;

	require(!nghttp2_session_callbacks_new(&callbacks), "out of memory");
	nghttp2_session_callbacks_set_on_header_callback(callbacks, on_h2_field);
	nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_h2_body);
	nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_h2_end);
	require(!nghttp2_session_client_new(&connection->h2, callbacks, NULL) &&
			!nghttp2_submit_settings(connection->h2, 0, &window, 1) &&
			!nghttp2_session_set_local_window_size(connection->h2, 0, 0, GIB),
		"out of memory");
	nghttp2_session_callbacks_del(callbacks);
}

static void connection_open(struct connection *connection, const struct sockaddr_in *server,
			    SSL_CTX *tls)
{
	struct epoll_event event = { .events = EPOLLIN, .data.ptr = connection };
	struct timeval patience = { .tv_sec = PATIENCE_US / SECOND_US };
	int fd = socket(AF_INET, SOCK_STREAM, 0), on = 1;

	if (fd < 0 || setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)) ||
	    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)) ||
	    connect(fd, (const struct sockaddr *)server, sizeof(*server)))
		err(1, "connect");
	connection->fd = fd;
	if (tls) {
		connection->tls = SSL_new(tls);
		require(connection->tls && SSL_set_fd(connection->tls, fd) &&
				SSL_connect(connection->tls) == 1,
			"a handshake failed");
	}
	if (fcntl(fd, F_SETFL, O_NONBLOCK) || epoll_ctl(epoll_fd, EPOLL_CTL_ADD, fd, &event))
		err(1, "epoll_ctl");
}

/* So little is ever unanswered that the socket always has room. */
static void connection_send(struct connection *connection, const void *bytes, ssize_t length)
{
	ssize_t sent = connection->tls ? SSL_write(connection->tls, bytes, (int)length)
				       : write(connection->fd, bytes, (size_t)length);

	require(sent == length, "a request could not be sent");
}

static void connection_flush_h2(struct connection *connection)
{
	const uint8_t *bytes;
	ssize_t length;

	while ((length = nghttp2_session_mem_send(connection->h2, &bytes)) > 0)
		connection_send(connection, bytes, length);
	require(length == 0, "HTTP/2 failed");
}

static void connection_parse(struct connection *connection, const void *bytes, ssize_t length)
{
	require(length > 0, "the server closed a connection");
	if (connection->h2) {
		require(nghttp2_session_mem_recv(connection->h2, bytes, (size_t)length) == length,
			"malformed HTTP/2");
		connection_flush_h2(connection);
	} else {
		require(llhttp_execute(&connection->parser, bytes, (size_t)length) == HPE_OK,
			"malformed HTTP/1.1");
	}
}

static void connection_receive(struct connection *connection)
{
	static char bytes[256 * KIB];

	if (!connection->tls) {
		connection_parse(connection, bytes, read(connection->fd, bytes, sizeof(bytes)));
		return;
	}
	do {
		int length = SSL_read(connection->tls, bytes, sizeof(bytes));

		if (SSL_get_error(connection->tls, length) == SSL_ERROR_WANT_READ)
			return;
		connection_parse(connection, bytes, length);
	} while (SSL_has_pending(connection->tls));
}

static void open_connections(const struct sockaddr_in *server, const char *protocol, long count)
{
	struct connection *connections = calloc((size_t)count, sizeof(*connections));
	bool h2 = strcmp(protocol, "h2") == 0;
	SSL_CTX *tls = NULL;

	require(connections, "out of memory");
	if (strcmp(protocol, "http1") != 0) {
		tls = SSL_CTX_new(TLS_client_method());
		require(tls && !(h2 && SSL_CTX_set_alpn_protos(tls, (const uint8_t *)"\2h2", 3)),
			"out of memory");
		SSL_CTX_set_read_ahead(tls, true);
		SSL_CTX_set_default_read_buffer_len(tls, 64 * KIB);
	}
	for (long i = 0; i < count; i++) {
		connection_open(&connections[i], server, tls);
		(h2 ? start_h2 : start_http1)(&connections[i]);
	}
	for (long i = 0; i < count * (h2 ? H2_STREAMS : 1); i++) {
		struct lane *lane = &connections[i % count].lanes[i / count];

		lane->connection = &connections[i % count];
		lane_rest(lane);
	}
}

/* ---- Runs ---- */

static nghttp2_nv h2_field(const char *name, const char *value)
{
	return (nghttp2_nv){ (uint8_t *)name, (uint8_t *)value, strlen(name), strlen(value), 0 };
}

static void send_request(long number, int64_t due_us)
{
	struct lane *lane = first_idle;
	struct connection *connection = lane->connection;
	char host[32] = "localhost", path[256], text[512];

	first_idle = lane->next_idle;
	lane->due_us = due_us;
	if (site.hosts)
		(void)snprintf(host, sizeof(host), "site%ld.test", number % site.hosts);
	(void)snprintf(path, sizeof(path), "%s%ld", site.prefix, number);
	if (!connection->h2) {
		connection_send(connection, text,
				snprintf(text, sizeof(text), "GET %s HTTP/1.1\r\nHost: %s\r\n\r\n",
					 path, host));
		return;
	}

	nghttp2_nv fields[] = { h2_field(":method", "GET"), h2_field(":scheme", "https"),
				h2_field(":authority", host), h2_field(":path", path) };
	int32_t stream = nghttp2_submit_request(connection->h2, NULL, fields, ARRAY_LENGTH(fields),
						NULL, lane);

	require(stream > 0, "a stream could not be opened");
	connection_flush_h2(connection);
}

/* Returns whether anything came. */
static bool receive(int64_t timeout_us)
{
	struct timespec timeout = { timeout_us / SECOND_US, timeout_us % SECOND_US * 1000 };
	struct epoll_event events[64];
	int count = epoll_pwait2(epoll_fd, events, ARRAY_LENGTH(events), &timeout, NULL);

	if (count < 0 && errno != EINTR)
		err(1, "epoll_pwait2");
	for (int i = 0; i < count; i++)
		connection_receive(events[i].data.ptr);
	return count != 0;
}

static int compare_latencies(const void *left, const void *right)
{
	int64_t difference = *(const int64_t *)left - *(const int64_t *)right;

	return (difference > 0) - (difference < 0);
}

static void make_run(long count, long rate, long first)
{
	int64_t start_us = clock_monotonic_us();

	require(count > 0 && rate >= 0 && (first >= 0 || site.objects > 0), "an impossible run");
	run.latencies_us = calloc((size_t)count, sizeof(*run.latencies_us));
	run.finished = 0;
	require(run.latencies_us, "out of memory");
	for (long sent = 0; run.finished < count;) {
		int64_t now_us = clock_monotonic_us();
		int64_t due_us = rate ? start_us + sent * SECOND_US / rate : now_us;
		int64_t leave_us = rate ? (int64_t)align_up((uint64_t)due_us, TICK_US) : now_us;

		if (sent == count || !first_idle) {
			require(receive(PATIENCE_US), "the server stopped answering");
		} else if (leave_us > now_us) {
			receive(leave_us - now_us);
		} else {
			send_request(first < 0 ? lrand48() % site.objects : first + sent, due_us);
			sent++;
		}
	}

	int64_t duration_us = clock_monotonic_us() - start_us;

	qsort(run.latencies_us, (size_t)count, sizeof(*run.latencies_us), compare_latencies);
	printf("%ld %ld\n", (long)duration_us, (long)run.latencies_us[count * 99 / 100]);
	(void)fflush(stdout);
	free(run.latencies_us);
}

int main(int argc, char **argv)
{
	struct sockaddr_in server = { .sin_family = AF_INET };
	char line[128];

	require(argc == 9 && inet_pton(AF_INET, argv[1], &server.sin_addr) == 1,
		"expected ADDRESS PORT http1|tls|h2 CONNECTIONS PREFIX OBJECTS HOSTS SIZE");
	server.sin_port = htons((uint16_t)strtol(argv[2], NULL, 10));
	site.prefix = argv[5];
	site.objects = strtol(argv[6], NULL, 10);
	site.hosts = strtol(argv[7], NULL, 10);
	site.size = strtol(argv[8], NULL, 10);
	srand48(getpid());
	epoll_fd = epoll_create1(0);
	open_connections(&server, argv[3], strtol(argv[4], NULL, 10));
	while (fgets(line, sizeof(line), stdin)) {
		char *rest;
		long count = strtol(line, &rest, 10);
		long rate = strtol(rest, &rest, 10);

		make_run(count, rate, strtol(rest, NULL, 10));
	}
	return 0;
}
