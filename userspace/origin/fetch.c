/* The course of a fetch: which origin is tried, and what follows when an attempt fails. */
#include "base/clock.h"
#include "origin/fetch_private.h"
#include "origin/guests.h"
#include "origin/login.h"

#define MAX_SENDS 3

/* A failure this late may be some server's limit on time, which a slow URL has run into. */
#define SLOW_FAILURE_US 2000000

/*
 * A request that cannot be repeated must not race the origin's idle timeout, and the shortest of
 * those in common use is 2 s.
 */
#define UNREPEATABLE_MAX_IDLE_MS 1000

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
		fetch->origin->sponsor->refusals++;
	else if (fault != ORIGIN_FAULT_EXHAUSTED && fault != ORIGIN_FAULT_REQUEST_BODY)
		blame_origin(fetch, fault, cause);
	fetch->fault = fault;
	end_attempt(fetch);
	if (goes_on)
		fetch->state = FETCH_CHOOSING;
	else
		report(fetch, FETCH_FAILED);
}

/* Takes over a reference to the origin. */
static void begin_attempt(struct origin_fetch *fetch, struct origin *origin, int64_t max_idle_ms)
{
	enum origin_fault fault = ORIGIN_FAULT_NONE;

	if (!fetch->logs_in ||
	    !origin_permit_resume(&fetch->permit, origin, fetch->request.connection, &fetch->task))
		fault = origin_permit_start(&fetch->permit, origin, max_idle_ms, &fetch->task);
	origin_drop(fetch->origin);
	fetch->origin = origin;
	fetch->started_us = clock_monotonic_us();
	fetch->state = FETCH_QUEUED;
	origin->sponsor->requests++;
	if (fetch->attempts++)
		origin->sponsor->retries++;
	if (fault)
		fail_attempt(fetch, fault, NULL);
	else if (!fetch->permit.granted)
		timer_start(&fetch->queue_timer, fetch->group->progress_timeout_ms);
}

/* Passes a held origin on if its breaker admits it. NULL stands for a lack of memory. */
static struct origin *admit(struct origin_fetch *fetch, struct origin *origin)
{
	if (!origin) {
		fetch->fault = ORIGIN_FAULT_EXHAUSTED;
		return NULL;
	}
	if (breaker_admit(&origin->breaker, loop_now_ms()))
		return origin;
	origin->sponsor->refusals++;

	/* An open breaker gives the status that trying would have given. */
	if (!fetch->fault)
		fetch->fault = origin_fault_describe(origin->last_fault).status == 504
				       ? ORIGIN_FAULT_SILENT
				       : ORIGIN_FAULT_DEAD;
	origin_drop(origin);
	return NULL;
}

/* The next origin that its breaker admits, held; or NULL. */
static struct origin *next_origin(struct origin_fetch *fetch)
{
	while (fetch->next_index < fetch->order.count) {
		struct origin *listed = fetch->order.origins[fetch->next_index++];
		struct origin *origin = admit(
			fetch, origin_take_for_host(listed, fetch->request.host, &fetch->arena));

		if (origin) {
			fetch->chosen = listed;
			return origin;
		}
	}
	return NULL;
}

static void choose(struct origin_fetch *fetch)
{
	if (!fetch->order.count && !fetch->check &&
	    !origin_order_make(&fetch->order, fetch->group, &fetch->request, fetch->shift,
			       &fetch->arena))
		fetch->fault = ORIGIN_FAULT_EXHAUSTED;

	struct origin *origin = next_origin(fetch);
	bool is_repeatable =
		http_request_is_idempotent(&fetch->request) && !fetch->request.content_length;

	if (origin)
		begin_attempt(fetch, origin, is_repeatable ? INT64_MAX : UNREPEATABLE_MAX_IDLE_MS);
	else
		report(fetch, FETCH_FAILED);
}

static void send_request(struct origin_fetch *fetch)
{
	struct http_request request;

	fetch_address_request(fetch, &request);
	if (fetch->arena.overflowed) {
		fail_attempt(fetch, ORIGIN_FAULT_EXHAUSTED, NULL);
		return;
	}
	origin_transfer_start(&fetch->transfer, fetch->origin, fetch->permit.stream, &request,
			      fetch->request_body, &fetch->task);
	fetch->sent_target = request.target;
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
		fetch->origin->sponsor->connections_reused++;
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
	begin_attempt(fetch, origin_hold(fetch->origin), 0);
	return true;
}

static void handle_failure(struct origin_fetch *fetch)
{
	enum origin_fault fault = fetch->transfer.fault;
	bool is_last = fetch->next_index == fetch->order.count;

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

	if (fetch->check == ORIGIN_CHECK_HANG &&
	    fetch->origin->sponsor < &group->origins[group->count - 1]) {
		fail_attempt(fetch, ORIGIN_FAULT_STATUS, NULL);
		return true;
	}
	if (!origin)
		return false;
	fail_attempt(fetch, ORIGIN_FAULT_STATUS, NULL);
	begin_attempt(fetch, origin, INT64_MAX);
	return true;
}

/* What follows is another request, with retries of its own. */
static void end_request(struct origin_fetch *fetch)
{
	end_attempt(fetch);
	fetch->attempts = fetch->sends = 0;
	fetch->repeated = false;
	fetch->fault = ORIGIN_FAULT_NONE;
}

/* Held, or NULL with the fetch's fault set. */
static struct origin *redirect_target(struct origin_fetch *fetch)
{
	struct origin_group *group = fetch->group;

	if (fetch->trail.count > ORIGIN_MAX_REDIRECTS) {
		fetch->fault = ORIGIN_FAULT_REDIRECTS;
		origin_note_failure(fetch->origin, fetch->fault, NULL);
		return NULL;
	}
	if (!fetch->trail.is_away)
		return origin_hold(fetch->origin);
	return admit(fetch, origin_guest_take(&group->origins[group->count], &fetch->trail.url));
}

static bool follow_redirect(struct origin_fetch *fetch)
{
	if (fetch->check || !redirect_follow(&fetch->trail, fetch->origin, fetch->sent_target,
					     &fetch->request, &fetch->response, &fetch->arena))
		return false;
	end_request(fetch);
	fetch->logs_in = false;
	fetch->next_index = fetch->order.count;

	struct origin *origin = redirect_target(fetch);

	if (origin)
		begin_attempt(fetch, origin, INT64_MAX);
	else
		report(fetch, FETCH_FAILED);
	return true;
}

/* The link may have come out of a cache, or have expired while this waited for a connection. */
static bool ask_for_new_link(struct origin_fetch *fetch)
{
	if (fetch->has_restarted ||
	    !redirect_may_have_expired(&fetch->trail, fetch->response.status))
		return false;
	end_request(fetch);
	http_fields_set(&fetch->request.fields, HTTP_CACHE_CONTROL, SLICE("no-cache"));
	fetch->has_restarted = true;
	fetch->trail = (struct redirect_trail){ 0 };
	fetch->logs_in = origin_login_is_for_connection(&fetch->request.fields);
	fetch->next_index = 0;
	fetch->state = FETCH_CHOOSING;
	return true;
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
	if (follow_redirect(fetch) || ask_for_new_link(fetch))
		return;
	/* It may be a redirect that should have been followed. */
	if (fetch->arena.overflowed) {
		fail_attempt(fetch, ORIGIN_FAULT_EXHAUSTED, NULL);
		return;
	}
	fetch_present_response(fetch);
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
		if (!fetch->trail.is_away)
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

struct origin_fetch *origin_fetch_start_check(struct origin *origin, enum origin_check_kind kind,
					      const struct http_request *request,
					      struct task *consumer)
{
	struct origin_fetch *fetch = origin_fetch_start(origin->group, request, NULL, consumer);

	if (fetch) {
		fetch->check = kind;
		begin_attempt(fetch, origin_hold(origin), 0);
	}
	return fetch;
}

void origin_fetch_shift(struct origin_fetch *fetch, unsigned places)
{
	fetch->shift = places;
}

bool origin_fetch_is_shifted(const struct origin_fetch *fetch)
{
	return fetch->chosen != fetch->order.authority;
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
	origin_drop(fetch->origin);
	origin_group_drop(fetch->group);
	arena_release(&fetch->response_arena);
	arena_release(&fetch->arena);
}
