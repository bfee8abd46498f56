#include "http/server.h"

#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "base/metrics.h"
#include "http/http1/server.h"
#include "net/listener.h"

#define DEFAULT_HEAD_TIMEOUT_MS 10000
#define DEFAULT_IDLE_TIMEOUT_MS 75000
#define DEFAULT_PROGRESS_TIMEOUT_MS 60000
#define DEFAULT_TUNNEL_TIMEOUT_MS 600000
#define STUCK_PART_OF_HEAD_TIMEOUT 5

METRIC_GAUGE(connections_open, "ringside_connections", "", "Open client connections.");
METRIC_COUNTER(connections_accepted, "ringside_connections_accepted_total", "",
	       "Client connections accepted.");
#define X(name, label)                                                                             \
	METRIC_COUNTER(closed_##name, "ringside_connections_closed_total", "reason=\"" label "\"", \
		       "Client connections closed, by reason.");
HTTP_CLOSE_REASONS(X)
#undef X

static const struct metric *const connections_closed[] = {
#define X(name, label) &closed_##name,
	HTTP_CLOSE_REASONS(X)
#undef X
};

struct http_server {
	struct http_handler *handler;
	struct http_server_options options;
	struct list entrances;
	struct list busy, idle, in_head; /* those that have been there longest first */
	struct stream_group streams;
	bool draining;
};

struct entrance {
	struct list link;
	struct http_server *server;
	struct tls_server *tls;
	bool for_peers;
	struct listener *listener;
};

struct http_server *http_server_create(struct http_handler *handler,
				       const struct http_server_options *options)
{
	struct http_server *server = calloc(1, sizeof(*server));

	if (!server)
		return NULL;
	server->handler = handler;
	list_init(&server->entrances);
	list_init(&server->busy);
	list_init(&server->idle);
	list_init(&server->in_head);
	stream_group_init(&server->streams);
	http_server_configure(server, options);
	return server;
}

void http_server_configure(struct http_server *server, const struct http_server_options *options)
{
	server->options = (struct http_server_options){
		.head_timeout_ms = options->head_timeout_ms ?: DEFAULT_HEAD_TIMEOUT_MS,
		.idle_timeout_ms = options->idle_timeout_ms ?: DEFAULT_IDLE_TIMEOUT_MS,
		.progress_timeout_ms = options->progress_timeout_ms ?: DEFAULT_PROGRESS_TIMEOUT_MS,
		.tunnel_timeout_ms = options->tunnel_timeout_ms ?: DEFAULT_TUNNEL_TIMEOUT_MS,
		.max_connections = options->max_connections ?: HTTP_DEFAULT_MAX_CONNECTIONS,
		.turned_away = options->turned_away,
		.proxy_senders = options->proxy_senders,
		.memory_bytes = options->memory_bytes,
		.start_http2 = options->start_http2,
	};
	if (options->memory_bytes)
		stream_group_limit_memory(&server->streams, options->memory_bytes);
}

struct http_handler *http_server_handler(const struct http_server *server)
{
	return server->handler;
}

const struct http_server_options *http_server_options(const struct http_server *server)
{
	return &server->options;
}

bool http_server_is_stopping(const struct http_server *server)
{
	return server->streams.emptied;
}

size_t http_server_connection_count(const struct http_server *server)
{
	return server->streams.count;
}

/* The control socket is no client: reading the counters should not move them. */
static void count(const struct address *peer, const struct metric *metric, int64_t amount)
{
	if (peer->any.sa_family != AF_UNIX)
		metric_add(metric, amount);
}

static bool shed_stuck_connection(struct http_server *server)
{
	if (list_is_empty(&server->in_head))
		return false;

	struct http_connection *oldest =
		CONTAINER_OF(server->in_head.next, struct http_connection, link);

	if (loop_now_ms() - oldest->head_since_ms <
	    server->options.head_timeout_ms / STUCK_PART_OF_HEAD_TIMEOUT)
		return false;
	http_connection_set_in_head(oldest, false);
	stream_shed(oldest->stream, STREAM_EXHAUSTED);
	return true;
}

/* False if there is no room, and no connection to give its place up. */
static bool make_room(struct http_server *server)
{
	if (server->streams.count < server->options.max_connections ||
	    shed_stuck_connection(server))
		return true;
	if (list_is_empty(&server->idle))
		return false;

	struct http_connection *oldest =
		CONTAINER_OF(server->idle.next, struct http_connection, link);

	http_connection_set_idle(oldest, false);
	oldest->displaced = true;
	task_schedule(oldest->task);
	return true;
}

static void admit(void *context, int fd, const struct address *peer)
{
	struct entrance *entrance = context;
	struct http_server *server = entrance->server;

	count(peer, &connections_accepted, 1);
	if (!make_room(server)) {
		log_throttled("at the limit on connections, so new ones are being closed");
		if (server->options.turned_away)
			atomic_fetch_add(server->options.turned_away, 1);
		close(fd);
	} else if (http1_server_accept(server, fd, peer, entrance->tls, entrance->for_peers,
				       &server->streams)) {
		count(peer, &connections_open, 1);
		return;
	}
	count(peer, &closed_OVERLOAD, 1);
}

static bool add_entrance(struct http_server *server, int fd, struct tls_server *tls, bool for_peers)
{
	struct entrance *entrance = malloc(sizeof(*entrance));

	if (!entrance) {
		close(fd);
		return false;
	}
	*entrance = (struct entrance){ .server = server,
				       .tls = tls,
				       .for_peers = for_peers,
				       .listener = listener_start(fd, admit, entrance) };
	if (!entrance->listener) {
		free(entrance);
		return false;
	}
	list_append(&server->entrances, &entrance->link);
	return true;
}

bool http_server_listen(struct http_server *server, int fd, struct tls_server *tls)
{
	return add_entrance(server, fd, tls, false);
}

bool http_server_listen_for_peers(struct http_server *server, int fd, struct tls_server *tls)
{
	return add_entrance(server, fd, tls, true);
}

static void schedule_all(struct list *connections)
{
	list_for_each(link, connections)
		task_schedule(CONTAINER_OF(link, struct http_connection, link)->task);
}

void http_server_set_keep_alive(struct http_server *server, bool keep_alive)
{
	server->draining = !keep_alive;
	if (server->draining) {
		schedule_all(&server->busy);
		schedule_all(&server->idle);
		schedule_all(&server->in_head);
	}
}

static void close_entrances(struct http_server *server)
{
	struct list *link;

	while ((link = list_pop(&server->entrances))) {
		struct entrance *entrance = CONTAINER_OF(link, struct entrance, link);

		listener_stop(entrance->listener);
		free(entrance);
	}
}

void http_server_stop(struct http_server *server, struct task *emptied)
{
	close_entrances(server);
	http_server_set_keep_alive(server, false);
	server->streams.emptied = emptied;
	if (!server->streams.count)
		task_schedule(emptied);
}

void http_server_abort(struct http_server *server)
{
	stream_group_abort(&server->streams);
}

void http_server_destroy(struct http_server *server)
{
	if (!server)
		return;
	assert(!server->streams.count);
	server->options.max_connections = 0; /* turns away what is still in a backlog */
	close_entrances(server);
	free(server);
}

void http_connection_attach(struct http_connection *connection, struct http_server *server,
			    struct stream *stream, struct task *task)
{
	static __thread uint64_t count;

	*connection = (struct http_connection){
		.server = server, .stream = stream, .task = task, .number = ++count
	};
	list_append(&server->busy, &connection->link);
	stream_set_owner(stream, task);
	stream_set_send_timeout(stream, server->options.progress_timeout_ms);
	if (server->draining)
		task_schedule(task);
}

bool http_connection_is_draining(const struct http_connection *connection)
{
	const struct http_server *server = connection->server;

	return connection->displaced ||
	       (server->draining && (!connection->from_peer || http_server_is_stopping(server)));
}

void http_connection_set_idle(struct http_connection *connection, bool idle)
{
	if (idle == connection->idle || connection->displaced)
		return;
	connection->idle = idle;
	connection->head_since_ms = 0;
	stream_forgive_lag(connection->stream);
	list_remove(&connection->link);
	list_append(idle ? &connection->server->idle : &connection->server->busy,
		    &connection->link);
}

void http_connection_set_in_head(struct http_connection *connection, bool in_head)
{
	if (in_head == (connection->head_since_ms != 0) || connection->idle)
		return;
	connection->head_since_ms = in_head ? loop_now_ms() : 0;
	list_remove(&connection->link);
	list_append(in_head ? &connection->server->in_head : &connection->server->busy,
		    &connection->link);
}

static enum http_close_reason true_reason(const struct http_connection *connection,
					  enum http_close_reason claimed)
{
	switch (stream_error(connection->stream)) {
	case STREAM_OK:
		return claimed == HTTP_CLOSE_DRAIN && connection->displaced ? HTTP_CLOSE_OVERLOAD
									    : claimed;
	case STREAM_TIMED_OUT:
		return HTTP_CLOSE_SEND_TIMEOUT;
	case STREAM_TLS_FAILED:
	case STREAM_BAD_CERTIFICATE:
		return HTTP_CLOSE_TLS;
	case STREAM_BAD_PROXY_HEADER:
		return HTTP_CLOSE_BAD_REQUEST;
	case STREAM_EXHAUSTED:
		return HTTP_CLOSE_OVERLOAD;
	case STREAM_SHED:
		return HTTP_CLOSE_MEMORY;
	case STREAM_FILE_FAILED:
		return HTTP_CLOSE_BODY_FAILED;
	case STREAM_ABORTED:
		return HTTP_CLOSE_DRAIN;
	default:
		return HTTP_CLOSE_CLIENT;
	}
}

void http_connection_close(struct http_connection *connection, enum http_close_reason reason,
			   enum stream_close how)
{
	const struct address *peer = stream_peer(connection->stream);

	count(peer, connections_closed[true_reason(connection, reason)], 1);
	count(peer, &connections_open, -1);
	list_remove(&connection->link);
	stream_close(connection->stream, how);
}
