/*
 *	begin -> recall -> look_up -> fetch -> await_head -> compare -> go on, or cut
 *	                      ^   \-- another request has stored it --^ |
 *	                      +------------- try_again <----------------+
 *
 * Both `recall` and `compare` read through the response's own chunk reader, which is suspended.
 */
#include "cache/resume/resume.h"

#include "base/clock.h"
#include "base/metrics.h"
#include "cache/resume/fingerprint.h"
#include "cache/resume/milestones.h"
#include "cache/rules/coding.h"
#include "cache/rules/validation.h"
#include "cache/waiting.h"

/* Each attempt may fetch all that was sent again. */
#define MAX_ATTEMPTS 8
#define MAX_ATTEMPTS_IN_ONE_PLACE 3
#define PAUSE_MS 500 /* after the origin has failed one */

METRIC_COUNTER(resumed, "ringside_cache_resumed_total", "result=\"proven\"",
	       "Responses that lost their object after they had begun, by whether they went on.");
METRIC_COUNTER(cut_short, "ringside_cache_resumed_total", "result=\"cut\"",
	       "Responses that lost their object after they had begun, by whether they went on.");

/* It lives in the request's arena. */
struct resumption {
	uint64_t length; /* as the client was told it */
	struct identifier lost_body;
	int64_t lost_asked_us;

	struct range rest; /* of the range that was being sent */
	unsigned attempts, attempts_here;
	bool is_own; /* the version being compared comes from this request's own fetch */

	struct range recalled;
	const struct receipt_run *compared;
	struct fingerprint *fingerprint;
};

static void look_up(struct cache_transaction *transaction);

static struct chunk_reader *reader_of(struct cache_transaction *transaction)
{
	return &transaction->delivery.reader;
}

static void hand_back(struct cache_transaction *transaction, struct metric *result)
{
	metric_add(result, 1);
	lookup_close(&transaction->lookup);
	reader_of(transaction)->suspended = false;
	transaction->step = resume_wake_body;
	body_wake(&reader_of(transaction)->body);
}

static void cut(struct cache_transaction *transaction)
{
	fill_leave(&transaction->fill);
	reader_of(transaction)->failure = CHUNK_FAILURE_ORIGIN;
	hand_back(transaction, &cut_short);
}

static void await_pause(struct cache_transaction *transaction)
{
	if (timer_has_expired(&transaction->timer))
		look_up(transaction);
}

static void try_again(struct cache_transaction *transaction, int64_t pause_ms)
{
	struct resumption *resumption = transaction->resumption;

	fill_leave(&transaction->fill);
	if (resumption->attempts++ >= MAX_ATTEMPTS ||
	    resumption->attempts_here++ >= MAX_ATTEMPTS_IN_ONE_PLACE) {
		cut(transaction);
		return;
	}
	transaction->step = await_pause;
	timer_start(&transaction->timer, pause_ms);
}

static void reopen(struct chunk_reader *reader, struct object *object, uint64_t length)
{
	object_hold(object);
	chunk_reader_close(reader);
	chunk_reader_open(reader, object, length);
	object_drop(object);
}

static void start_run(struct cache_transaction *transaction, struct range range, uint64_t seed)
{
	fingerprint_reset_with_seed(transaction->resumption->fingerprint, seed);
	chunk_reader_seek(&reader_of(transaction)->body, range);
	task_yield(&transaction->task);
}

/* Adds a piece of the run to the fingerprint; BODY_WAIT ends with the task being run again. */
static enum body_status read_run(struct cache_transaction *transaction)
{
	struct slice bytes;
	enum body_status status = chunk_reader_take(reader_of(transaction), &bytes);

	if (status != BODY_READY)
		return status;
	fingerprint_add(transaction->resumption->fingerprint, bytes);
	task_yield(&transaction->task);
	return BODY_WAIT;
}

static void compare_from(struct cache_transaction *transaction, const struct receipt_run *run)
{
	struct resumption *resumption = transaction->resumption;
	struct chunk_reader *reader = reader_of(transaction);

	resumption->compared = run;
	if (run) {
		start_run(transaction,
			  (struct range){ run->range.start, MIN(run->range.end, reader->length) },
			  run->seed);
		return;
	}
	chunk_reader_seek(&reader->body,
			  (struct range){ resumption->rest.start,
					  MIN(resumption->rest.end, reader->length) });
	hand_back(transaction, &resumed);
}

/* What another request fetched may differ in its coding alone. */
static void reject(struct cache_transaction *transaction)
{
	if (transaction->resumption->is_own)
		cut(transaction);
	else
		try_again(transaction, 0);
}

static void compare(struct cache_transaction *transaction)
{
	const struct resumption *resumption = transaction->resumption;
	const struct receipt_run *run = resumption->compared;
	struct chunk_reader *reader = reader_of(transaction);
	enum body_status status = read_run(transaction);

	if (status == BODY_WAIT)
		return;

	struct identifier found = fingerprint_value(resumption->fingerprint);

	if (status == BODY_END && identifier_equal(&found, &run->fingerprint))
		compare_from(transaction, run->next);
	else if (status == BODY_FAILED && reader->failure <= CHUNK_FAILURE_CUT)
		try_again(transaction, reader->failure == CHUNK_FAILURE_CUT ? PAUSE_MS : 0);
	else
		cut(transaction);
}

static bool is_own_gzip(const struct object *object)
{
	return object->content.flags & OBJECT_COMPRESSED;
}

/* Whether the head that the client has would be true of this object too. */
static bool matches_head(struct cache_transaction *transaction, const struct object *object,
			 uint64_t length)
{
	const struct resumption *resumption = transaction->resumption;
	const struct http_fields *told = &transaction->first_object->content.fields;
	struct http_response found = object_response(object);

	if (found.status != transaction->first_object->content.status ||
	    is_own_gzip(object) != is_own_gzip(transaction->first_object) ||
	    identifier_equal(&object->content.body, &resumption->lost_body) ||
	    (length != resumption->length &&
	     MAX(length, resumption->length) != HTTP_LENGTH_UNKNOWN) ||
	    !validation_same_coding(told, &found) ||
	    coding_digests_conflict(&transaction->delivery.response.fields, &found.fields))
		return false;
	/* Where no byte has been sent, none can show that the versions are alike. */
	return reader_of(transaction)->receipt.known ||
	       validation_compare(told, &found, clock_wall_ms() / 1000) == VALIDATION_SAME;
}

static void try_object(struct cache_transaction *transaction, struct object *object,
		       uint64_t length)
{
	struct chunk_reader *reader = reader_of(transaction);

	/* If only the client knows a length, the reader sees to it that the body has that. */
	reopen(reader, object, MIN(length, transaction->resumption->length));
	if (!object->content.chunk_bytes)
		fill_leave(&transaction->fill);
	transaction->step = compare;
	compare_from(transaction, reader->receipt.known);
}

/* The same bytes give the same gzip again. */
static void await_compression(struct cache_transaction *transaction,
			      const struct fill_progress *progress)
{
	struct object *compressed = progress->compressed;

	if (progress->compressing &&
	    (progress->state == FILL_STREAMING || progress->state == FILL_RECEIVED))
		return;
	if (!compressed) {
		try_again(transaction, PAUSE_MS);
	} else if (matches_head(transaction, compressed, compressed->content.length)) {
		/* The fill's memory has only the plain bytes. */
		object_hold(compressed);
		fill_leave(&transaction->fill);
		try_object(transaction, compressed, compressed->content.length);
		object_drop(compressed);
	} else {
		reject(transaction);
	}
}

/* An older version may begin alike, and would go out under the newer one's validators. */
static bool is_newer(const struct cache_transaction *transaction, const struct object *object)
{
	return object->place.asked_us > transaction->resumption->lost_asked_us;
}

static bool has_directives_of(const struct http_fields *found, const struct http_fields *told)
{
	http_fields_for_each(field, told) {
		struct slice rest = field->value, directive;

		while (field->id == HTTP_CACHE_CONTROL && http_list_next(&rest, &directive))
			if (!http_fields_list_has(found, HTTP_CACHE_CONTROL, directive))
				return false;
	}
	return true;
}

/*
 * What was fetched for this user alone must not reach another cache under the head of what is
 * shared, nor anyone under directives that the origin did not give it.
 */
static bool may_use_own(const struct cache_transaction *transaction,
			const struct fill_progress *progress)
{
	const struct cache_request *request = transaction->request;
	const struct http_fields *told = &transaction->first_object->content.fields;

	if (!progress->why_unstored)
		return true;
	return !request->asker_keeps && !http_fields_has(&request->request->fields, HTTP_VIA) &&
	       !is_own_gzip(transaction->first_object) &&
	       has_directives_of(&progress->object->content.fields, told);
}

static void await_head(struct cache_transaction *transaction)
{
	struct resumption *resumption = transaction->resumption;
	struct fill_progress progress = fill_watch(&transaction->fill);

	transaction->step = await_head;
	resumption->is_own = transaction->fill.leads;
	if (progress.state == FILL_ASKING) {
		if (!waiting_for_head(transaction, &progress))
			try_again(transaction, 0);
		return;
	}
	if (!progress.object || progress.state >= FILL_UNSHARED) {
		if (progress.state != FILL_UNSHARED || progress.origin_status >= 500)
			try_again(transaction, PAUSE_MS);
		else
			reject(transaction);
		return;
	}

	uint64_t length = waiting_length(&progress);
	bool may_use = resumption->is_own ? may_use_own(transaction, &progress)
					  : is_newer(transaction, progress.object) &&
						    waiting_may_share(transaction, &progress);

	if (may_use && is_own_gzip(transaction->first_object))
		await_compression(transaction, &progress);
	else if (may_use && matches_head(transaction, progress.object, length))
		try_object(transaction, progress.object, length);
	else
		reject(transaction);
}

/* All that is needed, in one response: each further one might come from another backend. */
static struct range span_to_fetch(struct cache_transaction *transaction)
{
	const struct resumption *resumption = transaction->resumption;
	const struct receipt_run *first = reader_of(transaction)->receipt.known;
	uint64_t start = MIN(resumption->rest.start, first ? first->range.start : UINT64_MAX);

	start = align_down(start, OBJECT_MAX_CHUNK_BYTES);
	if (!start || resumption->attempts >= MAX_ATTEMPTS_IN_ONE_PLACE ||
	    is_own_gzip(transaction->first_object))
		return (struct range){ 0 };
	return (struct range){ start, HTTP_LENGTH_UNKNOWN };
}

static void fetch(struct cache_transaction *transaction, bool alone)
{
	struct slice coding =
		http_fields_get(&transaction->first_object->content.fields, HTTP_CONTENT_ENCODING);
	struct fill_order order = transaction_order(transaction, FILL_FETCH);

	order.stored = NULL;
	order.under_way = true;
	order.span = span_to_fetch(transaction);
	order.coding = coding.length ? coding : coding_format(0);
	if (!transaction->request->arena->overflowed &&
	    (alone ? fill_start_alone(&order, &transaction->fill)
		   : fill_share(&order, &transaction->fill, true) == FILL_ATTACHED))
		await_head(transaction);
	else
		cut(transaction);
}

/* The first attempt takes what others who lost the same object have fetched. */
static void choose_source(struct cache_transaction *transaction)
{
	struct object *stored = transaction->lookup.object;
	bool alone = transaction->alone || transaction->resumption->attempts > 1;

	if (!alone && stored && is_newer(transaction, stored) && object_is_shareable(stored) &&
	    matches_head(transaction, stored, stored->content.length))
		try_object(transaction, stored, stored->content.length);
	else if (transaction->demand.only_if_cached)
		cut(transaction);
	else
		fetch(transaction, alone);
}

static void await_lookup(struct cache_transaction *transaction)
{
	if (lookup_continue(&transaction->lookup))
		choose_source(transaction);
}

static void look_up(struct cache_transaction *transaction)
{
	lookup_close(&transaction->lookup);
	transaction->step = await_lookup;
	if (lookup_start(&transaction->lookup))
		choose_source(transaction);
}

static void recall_next(struct cache_transaction *transaction)
{
	struct resumption *resumption = transaction->resumption;
	struct chunk_reader *reader = reader_of(transaction);

	if (transaction->request->arena->overflowed) {
		cut(transaction);
		return;
	}
	reader->stored_only = receipt_find_gap(&reader->receipt, &resumption->recalled);
	if (reader->stored_only)
		start_run(transaction, resumption->recalled, fingerprint_seed());
	else
		try_again(transaction, resumption->attempts_here ? PAUSE_MS : 0);
}

/* A milestone stands for more than was sent, so it is the second choice. */
static void recall_from_milestone(struct cache_transaction *transaction)
{
	struct chunk_reader *reader = reader_of(transaction);
	struct receipt_run run;

	if (!milestones_find(&reader->object->content, receipt_sent_end(&reader->receipt), &run)) {
		cut(transaction);
		return;
	}
	receipt_note_run(&reader->receipt, run, transaction->request->arena);
	receipt_prune(&reader->receipt);
	recall_next(transaction);
}

/* Fingerprints the bytes that were sent from the store, while they are still there. */
static void recall(struct cache_transaction *transaction)
{
	struct resumption *resumption = transaction->resumption;
	enum body_status status = read_run(transaction);

	if (status == BODY_FAILED) {
		recall_from_milestone(transaction);
	} else if (status == BODY_END) {
		receipt_note_known(&reader_of(transaction)->receipt, resumption->recalled,
				   fingerprint_value(resumption->fingerprint),
				   transaction->request->arena);
		recall_next(transaction);
	}
}

static struct resumption *create(struct cache_transaction *transaction)
{
	struct arena *arena = transaction->request->arena;
	struct resumption *resumption = arena_allocate_zeroed(arena, sizeof(*resumption));
	struct chunk_reader *reader = reader_of(transaction);
	const struct receipt_run *sent = reader->receipt.sent;

	if (!resumption)
		return NULL;
	/* The response's fields borrow their text from the object, and the caller may yet log them.
	 */
	transaction->first_object = object_hold(reader->object);
	resumption->length = reader->length;
	resumption->fingerprint = fingerprint_create(arena);

	/* A client that resumes a download has the bytes before its range too. */
	if (sent && http_fields_has(&transaction->request->request->fields, HTTP_IF_RANGE))
		receipt_note_sent(&reader->receipt, (struct range){ 0, sent->range.start }, arena);
	return arena->overflowed ? NULL : resumption;
}

/* With nothing sent, an object that has no validator is recognised by how it would have begun. */
static void count_next_byte_as_sent(struct chunk_reader *reader)
{
	const struct object_content *content = &reader->object->content;
	const struct receipt_run *known = reader->receipt.known;
	struct range next = { reader->position, reader->position + 1 };

	if (content->flags & OBJECT_REFILLABLE)
		return;
	if ((known && known->range.end >= next.end) ||
	    milestones_find(content, next.end, &(struct receipt_run){ 0 }))
		receipt_note_sent(&reader->receipt, next, reader->request->arena);
}

static void begin(struct cache_transaction *transaction)
{
	struct chunk_reader *reader = reader_of(transaction);

	if (!reader->receipt.sent)
		count_next_byte_as_sent(reader);
	if (!transaction->resumption)
		transaction->resumption = create(transaction);

	struct resumption *resumption = transaction->resumption;

	if (!resumption) {
		cut(transaction);
		return;
	}
	if (reader->position != resumption->rest.start)
		resumption->attempts_here = 0;
	resumption->rest = (struct range){ reader->position, reader->end };
	resumption->lost_body = reader->object->content.body;
	resumption->lost_asked_us = reader->object->place.asked_us;
	receipt_prune(&reader->receipt);
	reopen(reader, reader->object, reader->length);
	transaction->step = recall;
	recall_next(transaction);
}

void resume_wake_body(struct cache_transaction *transaction)
{
	if (reader_of(transaction)->suspended)
		begin(transaction);
	else
		body_wake(&reader_of(transaction)->body);
}
