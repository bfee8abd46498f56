#include "relay/sockmap/client.h"

#include <poll.h>
#include <stdlib.h>

#include "base/metrics.h"
#include "cluster/cluster.h"
#include "http/bypass.h"
#include "http/url.h"
#include "net/lending.h"
#include "relay/sockmap/lanes.h"

/* A lent connection is looked at this many times in each `peer_timeout`. */
#define LOOKS_PER_TIMEOUT 4

/* After this many loans in a row without an answer, it is kept for 1, 2, 4... requests. */
#define FREE_LOANS 4
#define MAX_DOUBLINGS 6

METRIC_COUNTER(retried, "ringside_sockmap_retried_total", "",
	       "Requests that the kernel sent to an owner and the daemon then had to answer.");

struct sockmap_thread {
	struct sockmap *sockmap;
	unsigned worker;
	struct cluster_view *view;
	struct operation watch; /* for notices, while there are clients */
	bool is_watching;
	struct task cleanup;
	size_t count;
	struct sockmap_client *clients[SOCKMAP_MAX_SESSIONS];
};

enum phase {
	KEPT, /* the daemon has the connection */
	LENT,
	FLUSHING, /* it has it back, but may not write until the kernel has written */
};

struct sockmap_client {
	struct http_bypass bypass;
	struct lanes lanes;
	struct timer timer;
	enum phase phase;
	bool is_added, has_idled;
	uint64_t answered_before; /* bytes, when this loan began */
	uint64_t kept_at; /* bytes read, when it was last decided not to lend */
	int64_t since_ms; /* the start of the phase */
	unsigned vain_loans, requests_to_keep;
};

static __thread struct sockmap_thread *this_thread;

bool sockmap_suits_zone(const struct zone *zone)
{
	/* Each node counts for itself, so a limit must be applied where the client is. */
	return zone->sharding == ZONE_RELAY && !zone->has_path_tokens &&
	       !zone->limits.request_rate.count && !zone->limits.bandwidth_bytes_per_s;
}

bool sockmap_suits_response(const struct http_request *request,
			    const struct http_response *response)
{
	/* A range may be of a part that the origin has yet to send. */
	return response->status != 206 &&
	       (http_request_is(request, "HEAD") || !http_status_allows_body(response->status) ||
		response->content_length <= SOCKMAP_MAX_BODY_BYTES);
}

static void take_notice(uint32_t index)
{
	const struct sockmap_client *client = this_thread->clients[index];

	if (client)
		task_schedule(client->lanes.client->task);
}

static void watch_for_notices(struct sockmap_thread *thread)
{
	if (thread->is_watching || !thread->count)
		return;
	thread->is_watching = true;
	io_uring_prep_poll_add(loop_prepare(&thread->watch),
			       sockmap_notice_descriptor(thread->sockmap, thread->worker), POLLIN);
}

static void take_notices(struct operation *operation, int result, unsigned flags)
{
	struct sockmap_thread *thread = CONTAINER_OF(operation, struct sockmap_thread, watch);

	(void)result, (void)flags;
	thread->is_watching = false;
	sockmap_take_notices(thread->sockmap, thread->worker, take_notice);
	watch_for_notices(thread);
}

static void destroy_thread(struct task *task)
{
	(void)task;
	cluster_view_drop(this_thread->view);
	free(this_thread);
	this_thread = NULL;
}

/* With the current view; NULL without memory. */
static struct sockmap_thread *prepare_thread(const struct sockmap_worker *worker)
{
	struct sockmap_thread *thread = this_thread;

	if (!thread) {
		thread = this_thread = calloc(1, sizeof(*thread));
		if (!thread)
			return NULL;
		thread->sockmap = worker->sockmap;
		thread->worker = worker->index;
		thread->watch.complete = take_notices;
		task_init(&thread->cleanup, destroy_thread);
		loop_at_destroy(&thread->cleanup);
	}
	if (!thread->view || thread->view->generation != cluster_generation(worker->cluster)) {
		cluster_view_drop(thread->view);
		thread->view = cluster_hold_view(worker->cluster);
	}
	return thread;
}

static struct stream *stream_of(const struct sockmap_client *client)
{
	return client->lanes.client->stream;
}

static enum sockmap_state state_of(const struct sockmap_session *session)
{
	return __atomic_load_n(&session->state, __ATOMIC_SEQ_CST);
}

static bool move(struct sockmap_session *session, __u32 from, enum sockmap_state to)
{
	return __atomic_compare_exchange_n(&session->state, &from, to, false, __ATOMIC_SEQ_CST,
					   __ATOMIC_SEQ_CST);
}

static void enter(struct sockmap_client *client, enum phase phase)
{
	client->phase = phase;
	client->since_ms = loop_now_ms();
}

static int64_t look_interval_ms(const struct sockmap_client *client)
{
	return client->lanes.settings->peer_timeout_ms / LOOKS_PER_TIMEOUT;
}

static const struct http_server_options *options_of(const struct sockmap_client *client)
{
	return http_server_options(client->lanes.client->server);
}

static bool needs_daemon(const struct sockmap_client *client)
{
	const struct stream *stream = stream_of(client);

	return stream_peek(stream).length || lending_has_hung_up(stream) ||
	       http_connection_is_draining(client->lanes.client) ||
	       (client->is_added &&
		__atomic_load_n(&client->lanes.session->passed_bytes, __ATOMIC_SEQ_CST) !=
			lending_read_bytes(stream));
}

static enum http_bypass_result keep(struct sockmap_client *client)
{
	client->phase = KEPT;
	timer_stop(&client->timer);
	lending_end(stream_of(client));
	return HTTP_BYPASS_INACTIVE;
}

static enum http_bypass_result await_flush(struct sockmap_client *client)
{
	const struct sockmap_session *session = client->lanes.session;
	int64_t waited_ms = loop_now_ms() - client->since_ms;

	if (session->answered_bytes == client->answered_before ||
	    sockmap_is_flushed(session, lending_descriptor(stream_of(client)))) {
		keep(client);
		return client->has_idled && !needs_daemon(client) ? HTTP_BYPASS_IDLE
								  : HTTP_BYPASS_INACTIVE;
	}
	if (waited_ms >= options_of(client)->progress_timeout_ms)
		return HTTP_BYPASS_STALLED;
	timer_start(&client->timer, MIN(waited_ms + 1, look_interval_ms(client)));
	return HTTP_BYPASS_ACTIVE;
}

static enum http_bypass_result take_back(struct sockmap_client *client)
{
	if (client->lanes.session->answered_bytes != client->answered_before)
		client->vain_loans = 0;
	else if (client->vain_loans < FREE_LOANS + MAX_DOUBLINGS)
		client->vain_loans++;
	if (client->vain_loans > FREE_LOANS)
		client->requests_to_keep = 1U << (client->vain_loans - FREE_LOANS);
	http_connection_set_idle(client->lanes.client, false);
	enter(client, FLUSHING);
	return await_flush(client);
}

static int64_t quiet_ms(const struct sockmap_client *client)
{
	int64_t active_ms = (int64_t)(client->lanes.session->active_ns / 1000000);

	return loop_now_ms() - MAX(active_ms, client->since_ms);
}

/* Whether the request that is under way will get no more of a response. */
static bool is_lost(struct sockmap_client *client, enum sockmap_state state)
{
	struct lanes *lanes = &client->lanes;
	unsigned index = lanes->session->lane;
	struct lane *lane = &lanes->items[index];
	int64_t limit_ms = state == SOCKMAP_WAITING ? lanes->settings->peer_timeout_ms
						    : options_of(client)->progress_timeout_ms;

	/* The probe's verdict is then ready for the daemon's own attempt. */
	if (lane->stream && quiet_ms(client) >= look_interval_ms(client) &&
	    (!relay_peer_check(lane->peer) || quiet_ms(client) >= limit_ms))
		lanes_close(lanes, index);
	return !lane->stream;
}

static enum http_bypass_result oversee(struct sockmap_client *client)
{
	struct sockmap_session *session = client->lanes.session;
	int64_t idle_left_ms = options_of(client)->idle_timeout_ms - quiet_ms(client);
	enum sockmap_state state = state_of(session);
	bool is_busy = state == SOCKMAP_WAITING || state == SOCKMAP_ANSWERING;

	client->has_idled = state == SOCKMAP_IDLE && idle_left_ms <= 0;
	if ((is_busy && is_lost(client, state)) || client->has_idled || needs_daemon(client))
		__atomic_store_n(&session->recalled, true, __ATOMIC_SEQ_CST);
	if (__atomic_load_n(&session->recalled, __ATOMIC_SEQ_CST) &&
	    move(session, SOCKMAP_IDLE, SOCKMAP_TAKEN))
		return take_back(client);

	client->has_idled = false;
	state = state_of(session);

	bool has_lane = client->lanes.items[session->lane].stream;

	if (state == SOCKMAP_ANSWERING && !has_lane)
		return HTTP_BYPASS_CUT;
	if (state == SOCKMAP_RETURNED || (state == SOCKMAP_WAITING && !has_lane)) {
		__atomic_store_n(&session->recalled, true, __ATOMIC_SEQ_CST);
		__atomic_store_n(&session->state, SOCKMAP_TAKEN, __ATOMIC_SEQ_CST);
		lending_put_back(stream_of(client),
				 slice_make((char *)session->head, session->head_length));
		metric_add(&retried, 1);
		return take_back(client);
	}
	http_connection_set_idle(client->lanes.client, true);
	timer_start(&client->timer, idle_left_ms > 0 ? MIN(idle_left_ms, look_interval_ms(client))
						     : look_interval_ms(client));
	return HTTP_BYPASS_ACTIVE;
}

/* Once for each request that the daemon has read. */
static bool is_due(struct sockmap_client *client)
{
	uint64_t read_bytes = lending_read_bytes(stream_of(client));

	if (client->requests_to_keep && client->kept_at != read_bytes)
		client->requests_to_keep--;
	client->kept_at = read_bytes;
	return !client->requests_to_keep;
}

static bool add_client(struct sockmap_client *client)
{
	struct lanes *lanes = &client->lanes;
	struct stream *stream = stream_of(client);

	lanes->session->passed_bytes = lending_read_bytes(stream);
	client->is_added =
		sockmap_add_client(lanes->sockmap, lanes->session, lending_descriptor(stream));
	if (client->is_added)
		lending_expect(stream, &lanes->session->passed_bytes);
	else
		client->requests_to_keep = 1U << MAX_DOUBLINGS;
	return client->is_added;
}

static enum http_bypass_result lend(struct sockmap_client *client)
{
	struct sockmap_session *session = client->lanes.session;
	struct stream *stream = stream_of(client);

	if (needs_daemon(client) || !is_due(client) ||
	    (!client->is_added && lending_is_mid_segment(stream)))
		return keep(client);
	lending_begin(stream);
	if (!client->is_added && lending_is_pending(stream))
		return HTTP_BYPASS_ACTIVE;
	if (!client->is_added && !add_client(client))
		return keep(client);

	/* The last response need not have left: the program waits for it to be acknowledged. */
	session->read_bytes = lending_read_bytes(stream);
	session->written_bytes = lending_written_bytes(stream);
	client->answered_before = session->answered_bytes;
	enter(client, LENT);
	__atomic_store_n(&session->recalled, false, __ATOMIC_SEQ_CST);
	__atomic_store_n(&session->state, SOCKMAP_IDLE, __ATOMIC_SEQ_CST);
	return oversee(client);
}

static enum http_bypass_result run(struct http_bypass *bypass)
{
	struct sockmap_client *client = CONTAINER_OF(bypass, struct sockmap_client, bypass);

	lanes_tend(&client->lanes);
	if (client->phase == KEPT)
		return lend(client);
	return client->phase == LENT ? oversee(client) : await_flush(client);
}

static void destroy(struct http_bypass *bypass)
{
	struct sockmap_client *client = CONTAINER_OF(bypass, struct sockmap_client, bypass);
	struct lanes *lanes = &client->lanes;
	struct sockmap_thread *thread = this_thread;

	if (client->is_added)
		sockmap_release(lanes->sockmap, lending_descriptor(stream_of(client)));
	lanes_close_all(lanes);
	lending_expect(stream_of(client), NULL);
	keep(client);
	thread->clients[sockmap_session_index(lanes->sockmap, lanes->session)] = NULL;
	sockmap_end_session(lanes->sockmap, lanes->session);
	if (!--thread->count && thread->is_watching)
		loop_cancel(&thread->watch);
	free(client);
}

static struct sockmap_client *create(struct sockmap_thread *thread,
				     struct http_connection *connection,
				     const struct config_cluster *settings)
{
	struct sockmap_session *session = sockmap_begin_session(thread->sockmap, thread->worker);
	struct sockmap_client *client = session ? malloc(sizeof(*client)) : NULL;

	if (!client) {
		if (session)
			sockmap_end_session(thread->sockmap, session);
		return NULL;
	}
	*client = (struct sockmap_client){
		.bypass = { run, destroy },
		.lanes = { .sockmap = thread->sockmap,
			   .session = session,
			   .client = connection,
			   .settings = settings },
	};
	timer_init(&client->timer, connection->task);
	connection->bypass = &client->bypass;
	thread->clients[sockmap_session_index(thread->sockmap, session)] = client;
	thread->count++;
	watch_for_notices(thread);
	return client;
}

void sockmap_client_offer(const struct sockmap_worker *worker, struct http_exchange *exchange,
			  const struct cache_zone *zone, uint64_t generation,
			  uint64_t purge_sequence)
{
	const struct http_request *request = &exchange->request;
	struct http_connection *connection = exchange->reused_connection;
	struct sockmap_thread *thread = prepare_thread(worker);

	if (!thread)
		return;

	const struct cluster_view *view = thread->view;
	uint8_t owner =
		view->slots[cluster_slot_by(request->host, request->target, zone->shards_by_url)]
			.first;

	if (owner == CLUSTER_NOBODY || owner == view->self || view->self == CLUSTER_NOBODY)
		return;

	struct relay_peer *peer = relay_peer_find(worker->relay, &view->members[owner]);

	if (!relay_peer_is_up(peer) || !peer->plaintext)
		return;

	struct sockmap_client *client =
		connection->bypass ? CONTAINER_OF(connection->bypass, struct sockmap_client, bypass)
				   : create(thread, connection, worker->settings);
	struct sockmap_session *session = client ? client->lanes.session : NULL;

	if (!session || !sockmap_set_host(session, request->host, http_host_name(request->host)))
		return;
	session->shards_by_url = zone->shards_by_url;

	/* Members have other indexes in another view. */
	if (session->generations.members != view->generation)
		lanes_close_all(&client->lanes);
	session->generations = (struct sockmap_generations){ view->generation, generation };
	lanes_open(&client->lanes, &view->members[owner], owner, peer, purge_sequence);

	/* Ahead of the response, so that the next request does not meet a receive. */
	if (!client->is_added)
		lending_begin(connection->stream);
}
