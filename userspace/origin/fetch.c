/* The course of a fetch: which origin is tried, and what follows when an attempt fails. */
#include "base/clock.h"
#include "origin/check.h"
#include "origin/dial.h"
#include "origin/error_page.h"
#include "origin/location.h"
#include "origin/login.h"
#include "origin/pool.h"
#include "origin/transfer.h"

#define MAX_SENDS 3

/* A failure this late may be some server's limit on time, which a slow URL has run into. */
#define SLOW_FAILURE_US 2000000

/*
 * A request that cannot be repeated must not race the origin's idle timeout, and the shortest of
 * those in common use is 2 s.
 */
#define UNREPEATABLE_MAX_IDLE_MS 1000

enum fetch_state {
	FETCH_CHOOSING,
	FETCH_QUEUED,
	FETCH_AWAITING_TURN,
	FETCH_DIALLING,
	FETCH_ASKING,
	FETCH_INTERIM, /* until the consumer has seen it */
	FETCH_INTERIM_SEEN, /* until the consumer polls again */
	FETCH_ANSWERED,
	FETCH_FAILED,
};

struct origin_fetch {
	struct arena arena; /* holds the fetch itself */
	struct origin_group *group;
	struct http_request request;
	struct body *request_body;
	struct task task, *consumer;
	enum fetch_state state;

	size_t shift; /* of the list of origins, for `next_index` */
	size_t next_index; /* of the first origin that has not been considered */
	unsigned attempts, sends;
	bool repeated; /* an origin has been given its second chance */
	bool is_check; /* see check.h */
	bool logs_in, login_goes_on; /* see login.h */
	enum origin_fault fault;

	struct origin *origin;
	int64_t started_us;
	struct timer queue_timer;
	struct origin_permit permit;
	struct origin_dial dial;
	struct origin_transfer transfer;
	bool transferring;

	struct arena response_arena;
	struct http_response response;
	struct body *body;
	struct memory_body error_page;
};

static void end_attempt(struct origin_fetch *fetch)
{
	enum stream_close how = STREAM_FLUSH;

	timer_stop(&fetch->queue_timer);
	origin_dial_cancel(&fetch->dial);

	bool is_reusable = fetch->transferring && origin_transfer_finish(&fetch->transfer, &how);

	if (is_reusable && !fetch->logs_in)
		origin_permit_return(&fetch->permit);
	else if (is_reusable && fetch->login_goes_on && fetch->request.connection)
		origin_permit_reserve(&fetch->permit, fetch->request.connection);
	else
		origin_permit_close(&fetch->permit, how);
	fetch->transferring = false;
}

static void report(struct origin_fetch *fetch, enum fetch_state state)
{
	fetch->state = state;
	if (fetch->consumer)
		task_schedule(fetch->consumer);
}

static bool may_send_again(const struct origin_fetch *fetch)
{
	return !fetch->transferring ||
	       (http_request_is_idempotent(&fetch->request) && !fetch->transfer.writer.body_bytes &&
		fetch->sends < MAX_SENDS);
}

static void blame_origin(struct origin_fetch *fetch, enum origin_fault fault, const char *cause)
{
	bool was_slow = fault == ORIGIN_FAULT_READ_TIMEOUT || fault == ORIGIN_FAULT_WRITE_TIMEOUT ||
			clock_monotonic_us() - fetch->started_us >= SLOW_FAILURE_US;

	if (!fetch->transferring || !was_slow)
		origin_note_no_response(fetch->origin, fault, cause,
					fetch->transferring ? &fetch->request : NULL);
	else if (origin_note_slow_failure(fetch->origin, fault, cause, &fetch->request))
		origin_check_start(fetch->origin, fetch->request.host);
}

static void fail_attempt(struct origin_fetch *fetch, enum origin_fault fault, const char *cause)
{
	bool goes_on = may_send_again(fetch) && fault != ORIGIN_FAULT_REQUEST_BODY;

	if (fault == ORIGIN_FAULT_LIMIT)
		fetch->origin->refusals++;
	else if (fault != ORIGIN_FAULT_EXHAUSTED && fault != ORIGIN_FAULT_REQUEST_BODY)
		blame_origin(fetch, fault, cause);
	fetch->fault = fault;
	end_attempt(fetch);
	if (goes_on)
		fetch->state = FETCH_CHOOSING;
	else
		report(fetch, FETCH_FAILED);
}

static void begin_attempt(struct origin_fetch *fetch, struct origin *origin, int64_t max_idle_ms)
{
	enum origin_fault fault = ORIGIN_FAULT_NONE;

	if (!fetch->logs_in ||
	    !origin_permit_resume(&fetch->permit, origin, fetch->request.connection, &fetch->task))
		fault = origin_permit_start(&fetch->permit, origin, max_idle_ms, &fetch->task);
	fetch->origin = origin;
	fetch->started_us = clock_monotonic_us();
	fetch->state = FETCH_QUEUED;
	origin->requests++;
	if (fetch->attempts++)
		origin->retries++;
	if (fault)
		fail_attempt(fetch, fault, NULL);
	else if (!fetch->permit.granted)
		timer_start(&fetch->queue_timer, fetch->group->progress_timeout_ms);
}

/* The next origin that its breaker admits, or NULL. */
static struct origin *next_origin(struct origin_fetch *fetch)
{
	while (fetch->next_index < fetch->group->count) {
		size_t index = (fetch->shift + fetch->next_index++) % fetch->group->count;
		struct origin *origin = &fetch->group->origins[index];

		if (breaker_admit(&origin->breaker, loop_now_ms()))
			return origin;
		origin->refusals++;

		/* An open breaker gives the status that trying would have given. */
		if (!fetch->fault)
			fetch->fault = origin_fault_describe(origin->last_fault).status == 504
					       ? ORIGIN_FAULT_SILENT
					       : ORIGIN_FAULT_DEAD;
	}
	return NULL;
}

static void choose(struct origin_fetch *fetch)
{
	struct origin *origin = next_origin(fetch);
	bool is_repeatable =
		http_request_is_idempotent(&fetch->request) && !fetch->request.content_length;

	if (origin)
		begin_attempt(fetch, origin, is_repeatable ? INT64_MAX : UNREPEATABLE_MAX_IDLE_MS);
	else
		report(fetch, FETCH_FAILED);
}

static void address_request(struct origin_fetch *fetch, struct http_request *request)
{
	const struct origin *origin = fetch->origin;

	*request = fetch->request;
	if (origin->host.length)
		request->host = origin->host;
	else if (!request->host.length)
		request->host = origin->authority;
	if (origin->path_prefix.length && slice_starts_with(request->target, SLICE("/")))
		request->target = ARENA_JOIN(&fetch->arena, origin->path_prefix, request->target);
	if (fetch->group->sign && !fetch->is_check) {
		http_fields_init(&request->fields, &fetch->arena);
		http_fields_append_all(&request->fields, &fetch->request.fields);
		fetch->group->sign(fetch->group->context, request);
	}
}

static void send_request(struct origin_fetch *fetch)
{
	struct http_request request;

	address_request(fetch, &request);
	if (fetch->arena.overflowed) {
		fail_attempt(fetch, ORIGIN_FAULT_EXHAUSTED, NULL);
		return;
	}
	origin_transfer_start(&fetch->transfer, fetch->origin, fetch->permit.stream, &request,
			      fetch->request_body, &fetch->task);
	fetch->transferring = true;
	fetch->sends++;
	fetch->state = FETCH_ASKING;
}

/* This and the other steps return false when they have to wait. */
static bool await_lease(struct origin_fetch *fetch)
{
	if (!fetch->permit.granted) {
		if (!timer_has_expired(&fetch->queue_timer))
			return false;
		fail_attempt(fetch, ORIGIN_FAULT_LIMIT, NULL);
		return true;
	}
	fetch->state = FETCH_AWAITING_TURN;
	timer_stop(&fetch->queue_timer);
	/*
	 * A handshake with a peer costs both nodes as much as a hundred hits. If a burst began one
	 * for each request, all would end late and together, and the peer might be taken for dead.
	 */
	if (!fetch->permit.reused && fetch->group->peer && fetch->origin->tls) {
		origin_permit_ask_for_turn(&fetch->permit);
		timer_start(&fetch->queue_timer, fetch->group->progress_timeout_ms);
	}
	return true;
}

/* One that has waited for long dials out of turn. */
static bool await_turn(struct origin_fetch *fetch)
{
	if (!list_is_empty(&fetch->permit.turn_link)) {
		if (!timer_has_expired(&fetch->queue_timer))
			return false;
		origin_permit_end_turn(&fetch->permit);
	}
	timer_stop(&fetch->queue_timer);
	if (fetch->permit.reused) {
		fetch->origin->connections_reused++;
		send_request(fetch);
	} else {
		origin_dial_start(&fetch->dial, fetch->origin, &fetch->task);
		fetch->state = FETCH_DIALLING;
	}
	return true;
}

static bool await_connection(struct origin_fetch *fetch)
{
	fetch->permit.stream = origin_dial_poll(&fetch->dial);
	if (fetch->permit.stream) {
		origin_permit_end_turn(&fetch->permit);
		send_request(fetch);
	} else if (fetch->dial.fault) {
		fail_attempt(fetch, fetch->dial.fault, fetch->dial.cause);
	}
	return fetch->state != FETCH_DIALLING;
}

/* Tries the same origin on a new connection, once, and does not hold the first try against it. */
static bool repeat(struct origin_fetch *fetch)
{
	if (fetch->repeated || !may_send_again(fetch))
		return false;
	fetch->repeated = true;
	end_attempt(fetch);
	begin_attempt(fetch, fetch->origin, 0);
	return true;
}

static void handle_failure(struct origin_fetch *fetch)
{
	enum origin_fault fault = fetch->transfer.fault;
	bool is_last = fetch->next_index == fetch->group->count;

	/* On a reused connection, what is not a head may be the late tail of the response before.
	 */
	bool is_no_head = fault == ORIGIN_FAULT_PROTOCOL || fault == ORIGIN_FAULT_INCOMPLETE;
	bool may_be_chance =
		(fault == ORIGIN_FAULT_TERMINATED && (fetch->permit.reused || is_last)) ||
		(is_no_head && fetch->permit.reused);

	if (!may_be_chance || fetch->transfer.interim_count || !repeat(fetch))
		fail_attempt(fetch, fault, fetch->transfer.cause);
}

/*
 * An error status counts against an origin only when another takes over. Otherwise one URL that
 * fails would let any client open the breaker for all.
 */
static bool fail_over(struct origin_fetch *fetch)
{
	struct origin *origin = may_send_again(fetch) ? next_origin(fetch) : NULL;
	struct origin_group *group = fetch->group;

	if (fetch->is_check && fetch->origin != &group->origins[group->count - 1]) {
		fail_attempt(fetch, ORIGIN_FAULT_STATUS, NULL);
		return true;
	}
	if (!origin)
		return false;
	fail_attempt(fetch, ORIGIN_FAULT_STATUS, NULL);
	begin_attempt(fetch, origin, INT64_MAX);
	return true;
}

/* Takes out of a response what is only between this node and the origin. */
static void present_response(struct origin_fetch *fetch)
{
	struct http_response *response = &fetch->response;

	fetch->login_goes_on = fetch->logs_in && origin_login_goes_on(response);
	fetch->body = &fetch->transfer.body;
	if (fetch->group->rewrites_locations)
		origin_rewrite_locations(fetch->origin, &fetch->request, &response->fields);
	if (fetch->group->sign && !fetch->is_check && response->status >= 300 &&
	    response->status != 304) {
		struct slice text = origin_replace_error_page(fetch->origin, response,
							      stream_peek(fetch->permit.stream));

		fetch->body = memory_body_init(&fetch->error_page,
					       fetch->transfer.is_head ? SLICE("") : text, NULL);
	}
}

static void handle_response(struct origin_fetch *fetch)
{
	unsigned status = fetch->response.status;

	/* Some servers announce with 408 that they are closing an idle connection. */
	if (status == 408 && fetch->permit.reused && !fetch->transfer.reader.parser.keep_alive &&
	    repeat(fetch))
		return;
	if (status >= 502 && status <= 504 && fail_over(fetch))
		return;
	origin_note_response(fetch->origin, clock_monotonic_us() - fetch->started_us);
	present_response(fetch);
	report(fetch, FETCH_ANSWERED);
}

static bool await_head(struct origin_fetch *fetch)
{
	origin_transfer_run(&fetch->transfer);
	switch (origin_transfer_read_head(&fetch->transfer, &fetch->response,
					  &fetch->response_arena)) {
	case ORIGIN_WAIT:
		return false;
	case ORIGIN_INTERIM:
		report(fetch, FETCH_INTERIM);
		break;
	case ORIGIN_RESPONSE:
		handle_response(fetch);
		break;
	case ORIGIN_FAILED:
		handle_failure(fetch);
		break;
	}
	return true;
}

static bool step(struct origin_fetch *fetch)
{
	switch (fetch->state) {
	case FETCH_CHOOSING:
		choose(fetch);
		return true;
	case FETCH_QUEUED:
		return await_lease(fetch);
	case FETCH_AWAITING_TURN:
		return await_turn(fetch);
	case FETCH_DIALLING:
		return await_connection(fetch);
	case FETCH_ASKING:
		return await_head(fetch);
	case FETCH_ANSWERED:
		origin_transfer_run(&fetch->transfer);
		return false;
	default:
		return false;
	}
}

static void fetch_run(struct task *task)
{
	struct origin_fetch *fetch = CONTAINER_OF(task, struct origin_fetch, task);

	while (step(fetch))
		;
}

struct origin_fetch *origin_fetch_start(struct origin_group *group,
					const struct http_request *request, struct body *body,
					struct task *consumer)
{
	struct origin_fetch *fetch;
	struct arena arena;

	arena_init(&arena, HTTP_ARENA_BYTES);
	fetch = arena_allocate_zeroed(&arena, sizeof(*fetch));
	if (!fetch)
		return NULL;
	fetch->arena = arena;
	http_request_clone(&fetch->request, request, &fetch->arena);
	if (fetch->arena.overflowed) {
		arena_release(&fetch->arena);
		return NULL;
	}
	refcount_hold(&group->references);
	fetch->group = group;
	fetch->logs_in = origin_login_is_for_connection(&request->fields);
	fetch->request_body = body;
	fetch->consumer = consumer;
	task_init(&fetch->task, fetch_run);
	timer_init(&fetch->queue_timer, &fetch->task);
	if (body)
		body->consumer = &fetch->task;
	task_schedule(&fetch->task);
	return fetch;
}

struct origin_fetch *origin_fetch_start_check(struct origin *origin,
					      const struct http_request *request,
					      struct task *consumer)
{
	struct origin_fetch *fetch = origin_fetch_start(origin->group, request, NULL, consumer);

	if (fetch) {
		fetch->is_check = true;
		fetch->next_index = origin->group->count;
		begin_attempt(fetch, origin, 0);
	}
	return fetch;
}

void origin_fetch_shift(struct origin_fetch *fetch, unsigned places)
{
	fetch->shift = places;
}

bool origin_fetch_is_shifted(const struct origin_fetch *fetch)
{
	return fetch->origin != fetch->group->origins;
}

enum origin_event origin_fetch_poll(struct origin_fetch *fetch)
{
	switch (fetch->state) {
	case FETCH_INTERIM:
		fetch->state = FETCH_INTERIM_SEEN;

		/* Nothing more is read until the next poll, so make sure that one comes. */
		task_schedule(fetch->consumer);
		return ORIGIN_INTERIM;
	case FETCH_INTERIM_SEEN:
		fetch->state = FETCH_ASKING;
		task_schedule(&fetch->task);
		return ORIGIN_WAIT;
	case FETCH_ANSWERED:
		return ORIGIN_RESPONSE;
	case FETCH_FAILED:
		return ORIGIN_FAILED;
	default:
		return ORIGIN_WAIT;
	}
}

struct http_response *origin_fetch_response(struct origin_fetch *fetch)
{
	return &fetch->response;
}

struct body *origin_fetch_body(struct origin_fetch *fetch)
{
	return fetch->body;
}

bool origin_fetch_is_queued(const struct origin_fetch *fetch)
{
	return fetch->state == FETCH_QUEUED;
}

void origin_fetch_splice(struct origin_fetch *fetch)
{
	if (fetch->body == &fetch->transfer.body)
		http1_reader_splice(&fetch->transfer.reader);
}

struct origin_failure origin_fetch_failure(const struct origin_fetch *fetch)
{
	return origin_fault_describe(fetch->fault);
}

void origin_fetch_close(struct origin_fetch *fetch)
{
	if (!fetch)
		return;
	end_attempt(fetch);
	task_cancel(&fetch->task);
	if (fetch->request_body)
		fetch->request_body->consumer = NULL;
	origin_group_drop(fetch->group);
	arena_release(&fetch->response_arena);
	arena_release(&fetch->arena);
}
