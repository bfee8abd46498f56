#include "cache/delivery.h"

#include "base/metrics.h"
#include "cache/partial.h"
#include "cache/rules/validation.h"

/* A range of gzip is reached by inflating all before it, which is too slow past these sizes. */
#define MAX_MEASURED_GZIP_BYTES (16 * MIB)
#define MAX_MEASURED_BYTES (256 * MIB)

METRIC_COUNTER(inflated, "ringside_inflated_responses_total", "",
	       "Responses inflated because the client did not take gzip or asked for a range.");

METRIC_COUNTER(sent_brotli, "ringside_recoded_responses_total", "coding=\"br\"",
	       "Responses in a coding that was made here because their object is popular.");
METRIC_COUNTER(sent_zstd, "ringside_recoded_responses_total", "coding=\"zstd\"",
	       "Responses in a coding that was made here because their object is popular.");

static bool takes_gzip(const struct http_request *request)
{
	return coding_accepted(&request->fields) & CODING_GZIP;
}

bool delivery_must_inflate(const struct object *object, const struct http_request *request)
{
	struct http_response stored = object_response(object);

	return object->content.flags & OBJECT_NEGOTIATED && !takes_gzip(request) &&
	       coding_may_inflate(&stored);
}

/* Ranges are always of the origin's bytes, which are the same on every node. */
bool delivery_wants_gzip(const struct http_request *request, const struct freshness_demand *demand)
{
	return takes_gzip(request) && !demand->no_transform &&
	       !http_fields_has(&request->fields, HTTP_RANGE);
}

/* Sets the fields and length for the coding to send; true if the stored body must be inflated. */
static bool choose_coding(struct delivery *delivery, const struct freshness_demand *demand)
{
	const struct http_request *request = delivery->reader.request->request;
	const struct object *object = delivery->reader.object;
	struct http_response *response = &delivery->response;

	if (!(object->content.flags & OBJECT_NEGOTIATED))
		return false;
	if (delivery->reader.request->verbatim) {
		if (!(object->content.flags & OBJECT_COMPRESSED))
			return false;
		response->content_length = object->content.plain_length;
		return true;
	}
	coding_add_vary(&response->fields);
	if (object->content.flags & OBJECT_COMPRESSED) {
		/* A revalidation may have added no-transform since. */
		if (!delivery_wants_gzip(request, demand) || !coding_may_compress(response)) {
			response->content_length = object->content.plain_length;
			return true;
		}
		coding_mark_compressed(&response->fields);
		return false;
	}
	if (!delivery_must_inflate(object, request))
		return false;
	coding_mark_inflated(&response->fields);
	response->content_length = atomic_load(&object->inflated_length) ?: HTTP_LENGTH_UNKNOWN;
	return true;
}

bool delivery_lacks_length(const struct delivery_source *source, const struct http_request *request)
{
	const struct object *object = source->object;

	if (!(object->content.flags & OBJECT_NEGOTIATED) || source->recoding ||
	    !http_request_is(request,
			     http_fields_has(&request->fields, HTTP_RANGE) ? "GET" : "HEAD"))
		return false;
	return object->content.kind == OBJECT_RESPONSE && object->content.status == 200 &&
	       source->length && source->length != HTTP_LENGTH_UNKNOWN &&
	       !atomic_load(&object->inflated_length) && delivery_must_inflate(object, request);
}

bool delivery_start_measuring(struct delivery *delivery, const struct delivery_source *source)
{
	if (source->length > MAX_MEASURED_GZIP_BYTES)
		return false;
	delivery->inflater = inflater_create(&delivery->reader.body);
	if (!delivery->inflater)
		return false;
	chunk_reader_open(&delivery->reader, source->object, source->length);
	inflater_body(delivery->inflater)->consumer = delivery->reader.task;
	delivery->measured_bytes = 0;
	return true;
}

enum body_status delivery_measure(struct delivery *delivery)
{
	struct body *body = inflater_body(delivery->inflater);
	struct body_piece piece;
	enum body_status status = body_peek(body, MAX_MEASURED_BYTES, &piece);

	if (status == BODY_END)
		atomic_store(&delivery->reader.object->inflated_length, delivery->measured_bytes);
	if (status != BODY_READY)
		return status;
	body_consume(body, piece.length);
	delivery->measured_bytes += piece.length;
	if (delivery->measured_bytes > MAX_MEASURED_BYTES)
		return BODY_FAILED;
	task_yield(body->consumer);
	return BODY_WAIT;
}

static void copy_head(struct http_response *response, const struct delivery_source *source,
		      struct arena *arena, int64_t now_ms)
{
	const struct object_content *content = &source->object->content;

	http_response_init(response, content->status, arena);
	response->content_length = source->length;
	http_fields_append_all(&response->fields, source->fields ?: &content->fields);
	if (!source->fields)
		http_fields_add(&response->fields, HTTP_AGE,
				arena_decimal(arena, (uint64_t)freshness_age_s(&content->freshness,
									       now_ms)));
}

static void open_recoding(struct delivery *delivery, const struct delivery_source *source)
{
	struct http_response *response = &delivery->response;

	response->content_length = source->recoding->content.length;
	coding_mark_recoded(&response->fields, source->coding);
	chunk_reader_open(&delivery->reader, source->recoding, response->content_length);
	metric_add(source->coding == CODING_BROTLI ? &sent_brotli : &sent_zstd, 1);
}

static void advertise_ranges(struct http_response *response)
{
	if (response->status == 200 && response->content_length != HTTP_LENGTH_UNKNOWN &&
	    !http_fields_has(&response->fields, HTTP_ACCEPT_RANGES))
		http_fields_add(&response->fields, HTTP_ACCEPT_RANGES, SLICE("bytes"));
}

bool delivery_open(struct delivery *delivery, const struct delivery_source *source,
		   const struct freshness_demand *demand, int64_t now_ms)
{
	const struct http_request *request = delivery->reader.request->request;
	struct arena *arena = delivery->reader.request->arena;
	struct http_response *response = &delivery->response;
	struct partial_source whole = { &delivery->reader.body, chunk_reader_seek };
	bool inflates = false;

	copy_head(response, source, arena, now_ms);
	if (source->recoding) {
		open_recoding(delivery, source);
	} else {
		chunk_reader_open(&delivery->reader, source->object, source->length);
		inflates = choose_coding(delivery, demand);
	}
	advertise_ranges(response);
	if (http_request_is_safe(request) &&
	    validation_is_not_modified(&request->fields, response, now_ms / 1000))
		validation_make_not_modified(response);
	if (http_request_is(request, "HEAD") || !http_status_allows_body(response->status))
		return !arena->overflowed;
	if (inflates) {
		delivery->inflater = inflater_create(whole.body);
		if (!delivery->inflater)
			return false;
		whole = (struct partial_source){ inflater_body(delivery->inflater), NULL };
		arena_charge(arena, 0, INFLATER_BYTES);
		metric_add(&inflated, 1);
	}
	if (source->growing_range.end)
		delivery->body =
			partial_apply_growing(response, whole, source->growing_range,
					      source->growing_range.end <= source->received);
	else
		delivery->body = partial_apply(request, response, whole);
	return !arena->overflowed;
}

void delivery_close(struct delivery *delivery)
{
	inflater_destroy(delivery->inflater);
	delivery->inflater = NULL;
	delivery->body = NULL;
	chunk_reader_close(&delivery->reader);
	delivery->reader.body.consumer = NULL;
}
