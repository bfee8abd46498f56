#include <stdlib.h>

#include "base/clock.h"
#include "cluster/etcd/json.h"
#include "cluster/etcd/link.h"

#define QUIET_MS 1000 /* after which the endpoint must show that it is still in touch */
#define RETRY_MS 200

struct etcd_watch {
	struct etcd *etcd;
	json_t *keys; /* the request for its range */
	uint64_t cluster_id;
	int64_t position; /* the last revision that was reported */
	struct etcd_link *stream, *probe;
	bool streaming;
	size_t searched_bytes; /* of the stream's, for the end of a line */
	int64_t due_ms; /* of the next probe, or the next attempt to connect */
};

struct etcd_watch *etcd_watch_open(struct etcd *etcd, struct slice prefix,
				   const struct etcd_result *after)
{
	struct etcd_watch *watch = calloc(1, sizeof(*watch));
	struct etcd_operation keys = { .verb = ETCD_DELETE, .key = prefix, .prefix = true };

	if (!watch)
		return NULL;
	watch->etcd = etcd;
	watch->cluster_id = after->cluster_id;
	watch->position = after->revision;
	watch->keys = etcd_json_operation(etcd->prefix, &keys);
	watch->stream = etcd_link_create(etcd);
	watch->probe = etcd_link_create(etcd);
	if (watch->keys && watch->stream && watch->probe)
		return watch;
	etcd_watch_close(watch);
	return NULL;
}

void etcd_watch_close(struct etcd_watch *watch)
{
	if (!watch)
		return;
	etcd_link_destroy(watch->stream);
	etcd_link_destroy(watch->probe);
	json_decref(watch->keys);
	free(watch);
}

static enum etcd_watch_outcome give_up_on(struct etcd_watch *watch, size_t endpoint)
{
	etcd_pass_over(watch->etcd, endpoint);
	watch->streaming = false;
	watch->due_ms = clock_monotonic_ms() + RETRY_MS;
	return ETCD_WATCH_BROKEN;
}

/* A linearizable read fails on a member that is cut off, and never shows an old revision. */
static enum etcd_watch_outcome probe(struct etcd_watch *watch, size_t endpoint, struct error *error)
{
	json_t *request =
		json_pack("{sO sb}", "key", json_object_get(watch->keys, "key"), "count_only", 1);
	struct etcd_result now = { 0 };
	enum etcd_status status =
		etcd_link_call(watch->probe, endpoint, "kv/range", request, &now, error);
	bool is_same = now.cluster_id == watch->cluster_id && now.revision >= watch->position;

	json_decref(request);
	etcd_result_release(&now);
	if (status != ETCD_OK)
		return give_up_on(watch, endpoint);
	watch->due_ms = clock_monotonic_ms() + QUIET_MS;
	return is_same ? ETCD_WATCH_IDLE : ETCD_WATCH_REPLACED;
}

/*
 * It starts one revision early. Otherwise etcd would silently skip a deletion at the very revision
 * that it was compacted to.
 */
static enum etcd_watch_outcome connect_stream(struct etcd_watch *watch, struct error *error)
{
	size_t endpoint = atomic_load(&watch->etcd->preferred);
	enum etcd_watch_outcome outcome = probe(watch, endpoint, error);

	if (outcome != ETCD_WATCH_IDLE)
		return outcome;

	json_t *request = json_pack("{s{sO sO so}}", "create_request", "key",
				    json_object_get(watch->keys, "key"), "range_end",
				    json_object_get(watch->keys, "range_end"), "start_revision",
				    etcd_json_number(MAX(watch->position, 1)));

	etcd_link_begin(watch->stream, endpoint, "watch", request, 0);
	json_decref(request);
	watch->streaming = true;
	watch->searched_bytes = 0;
	return ETCD_WATCH_IDLE;
}

static enum etcd_watch_outcome take_message(struct etcd_watch *watch, const json_t *message,
					    struct etcd_result *result, struct error *error)
{
	const json_t *answer = etcd_json_unwrap(message);

	if (etcd_link_judge(watch->stream, message, error) != ETCD_OK)
		return give_up_on(watch, watch->stream->endpoint);
	if (etcd_json_read_number(answer, "compact_revision"))
		return ETCD_WATCH_COMPACTED;
	if (json_is_true(json_object_get(answer, "canceled"))) {
		error_format(error, "etcd ended a watch: %s",
			     json_string_value(json_object_get(answer, "cancel_reason")) ?: "");
		return give_up_on(watch, watch->stream->endpoint);
	}
	if (!etcd_json_result(watch->etcd->prefix, message, watch->position, result, error))
		return give_up_on(watch, watch->stream->endpoint);
	if (!result->entry_count)
		return ETCD_WATCH_IDLE;
	watch->position = result->revision = result->entries[result->entry_count - 1].mod_revision;
	watch->due_ms = clock_monotonic_ms() + QUIET_MS;
	return ETCD_WATCH_EVENTS;
}

/* Goes through the lines that have come, up to the first that matters. */
static enum etcd_watch_outcome read_stream(struct etcd_watch *watch, struct etcd_result *result,
					   struct error *error)
{
	struct buffer *received = &watch->stream->transfer.received;
	enum etcd_watch_outcome outcome = ETCD_WATCH_IDLE;

	while (outcome == ETCD_WATCH_IDLE && buffer_length(received) > watch->searched_bytes) {
		struct slice text = buffer_slice(received);
		const char *end = memchr(text.data + watch->searched_bytes, '\n',
					 text.length - watch->searched_bytes);

		watch->searched_bytes = end ? 0 : text.length;
		if (!end)
			break;

		json_t *message = json_loadb(text.data, (size_t)(end - text.data), 0, NULL);

		buffer_consume(received, (size_t)(end + 1 - text.data));
		outcome = take_message(watch, message, result, error);
		json_decref(message);
	}
	if (outcome != ETCD_WATCH_IDLE || watch->stream->transfer.running)
		return outcome;
	if (buffer_length(received) > ETCD_MAX_ANSWER_BYTES)
		return ETCD_WATCH_COMPACTED;
	error_format(error, "etcd at %s: the connection ended",
		     watch->etcd->options.endpoints[watch->stream->endpoint]);
	return give_up_on(watch, watch->stream->endpoint);
}

static enum etcd_watch_outcome advance(struct etcd_watch *watch, int64_t deadline_ms,
				       struct etcd_result *result, struct error *error)
{
	enum etcd_watch_outcome outcome =
		watch->streaming ? read_stream(watch, result, error) : ETCD_WATCH_IDLE;
	int64_t now_ms = clock_monotonic_ms();

	if (outcome != ETCD_WATCH_IDLE)
		return outcome;
	if (now_ms >= watch->due_ms)
		return watch->streaming ? probe(watch, watch->stream->endpoint, error)
					: connect_stream(watch, error);
	etcd_link_wait(watch->stream, MAX(MIN(deadline_ms, watch->due_ms) - now_ms, 0));
	if (watch->streaming)
		return read_stream(watch, result, error);

	/* What the abandoned stream still brings must not pile up. */
	buffer_release(&watch->stream->transfer.received);
	return ETCD_WATCH_IDLE;
}

enum etcd_watch_outcome etcd_watch_next(struct etcd_watch *watch, int64_t timeout_ms,
					struct etcd_result *result, struct error *error)
{
	int64_t deadline_ms = clock_monotonic_ms() + MIN(timeout_ms, INT32_MAX);
	enum etcd_watch_outcome outcome;

	*result = (struct etcd_result){ 0 };
	do {
		outcome = advance(watch, deadline_ms, result, error);
		if (atomic_load(&watch->etcd->cancelled)) {
			etcd_result_release(result);
			return ETCD_WATCH_CANCELLED;
		}
	} while (outcome == ETCD_WATCH_IDLE && clock_monotonic_ms() < deadline_ms);
	return outcome;
}
