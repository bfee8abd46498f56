/*
 * HTTP/1.1 messages, the caching fields, ranges, dates, URLs and lines of the access log. The first
 * byte says which.
 */
#include <inttypes.h>
#include <jansson.h>
#include <time.h>

#include "cache/rules/coding.h"
#include "cache/rules/freshness.h"
#include "cache/rules/range.h"
#include "cache/rules/validation.h"
#include "cache/rules/vary.h"
#include "fuzz.h"
#include "http/date.h"
#include "http/url.h"
#include "logs/access_line.h"
#include "net/proxy/header.h"

#define NOW_S INT64_C(1800000000)
#define NOW_MS (NOW_S * 1000)

enum message_kind {
	REQUEST,
	RESPONSE,
	RESPONSE_TO_HEAD,
};

struct reading {
	struct http1_parser parser;
	struct http_request request;
	struct http_response response;
	struct buffer body;
	enum http1_result result;
	bool has_head;
	size_t taken_bytes;
};

static void read_more(struct reading *reading, enum message_kind kind, struct slice arrived,
		      struct arena *arena)
{
	struct http1_parser *parser = &reading->parser;

	if (!reading->has_head) {
		reading->result =
			kind == REQUEST
				? http1_parse_request(parser, arrived, &reading->request, arena)
				: http1_parse_response(parser, arrived, kind == RESPONSE_TO_HEAD,
						       &reading->response, arena);
		if (reading->result != HTTP1_DONE)
			return;
		reading->has_head = true;
		reading->taken_bytes = parser->scanned_bytes;
	}

	struct slice rest = slice_skip(arrived, reading->taken_bytes);

	reading->result = fuzz_take_body(parser, &rest, &reading->body);
	reading->taken_bytes = arrived.length - rest.length;
}

static void read_in_steps(struct reading *reading, enum message_kind kind, struct slice text,
			  size_t step, struct arena *arena)
{
	*reading = (struct reading){ .result = HTTP1_MORE };
	for (size_t length = 0; reading->result == HTTP1_MORE && length < text.length;) {
		length = MIN(length + step, text.length);
		read_more(reading, kind, slice_make(text.data, length), arena);
	}
}

static bool stays_on_its_line(struct slice text)
{
	return !fuzz_contains(text, SLICE("\r")) && !fuzz_contains(text, SLICE("\n")) &&
	       !fuzz_contains(text, SLICE("\0"));
}

static void check_fields_may_be_forwarded(const struct http_fields *fields)
{
	assert(!http_fields_has(fields, HTTP_CONTENT_LENGTH));
	assert(!http_fields_has(fields, HTTP_TRANSFER_ENCODING));
	assert(!http_fields_has(fields, HTTP_CONNECTION));
	http_fields_for_each(field, fields) {
		assert(field->name.length && !fuzz_contains(field->name, SLICE(" ")));
		assert(stays_on_its_line(field->name) && stays_on_its_line(field->value));
	}
}

static void check_same_message(const struct reading *a, const struct reading *b)
{
	assert(slice_equal(a->request.method, b->request.method));
	assert(slice_equal(a->request.host, b->request.host));
	assert(slice_equal(a->request.target, b->request.target));
	assert(a->request.content_length == b->request.content_length);
	assert(fuzz_fields_equal(&a->request.fields, &b->request.fields));
	assert(a->response.status == b->response.status);
	assert(a->response.content_length == b->response.content_length);
	assert(fuzz_fields_equal(&a->response.fields, &b->response.fields));
	assert(slice_equal(buffer_slice(&a->body), buffer_slice(&b->body)));
	assert(a->parser.keep_alive == b->parser.keep_alive);
}

/* How the bytes were split into packets has no say in what they mean. */
static void try_message(enum message_kind kind, struct slice input, struct arena *arena)
{
	uint8_t choice = fuzz_take_byte(&input);
	struct slice text = choice & 0x80 ? input : fuzz_with_crlf(input, arena);
	struct reading whole, split;

	read_in_steps(&whole, kind, text, text.length, arena);
	read_in_steps(&split, kind, text, 1 + choice % 10, arena);
	assert(whole.has_head == split.has_head);
	assert((whole.result == HTTP1_DONE) == (split.result == HTTP1_DONE));
	if (whole.result == HTTP1_DONE)
		assert(whole.taken_bytes == split.taken_bytes);
	if (whole.has_head && whole.result != HTTP1_FAILED && split.result != HTTP1_FAILED)
		check_same_message(&whole, &split);
	assert(!whole.parser.untidy ||
	       (kind != REQUEST && (whole.result == HTTP1_FAILED || !whole.parser.keep_alive)));
	if (whole.has_head) {
		check_fields_may_be_forwarded(&whole.request.fields);
		check_fields_may_be_forwarded(&whole.response.fields);
		assert(stays_on_its_line(whole.request.target));
		assert(!fuzz_contains(whole.request.target, SLICE(" ")));
	}
	buffer_release(&whole.body);
	buffer_release(&split.body);
}

static void check_freshness(const struct http_request *request,
			    const struct http_response *response)
{
	struct freshness_policy policy = { .ttl_override_s = FRESHNESS_NO_OVERRIDE,
					   .negative_ttl_s = 5,
					   .grace_s = 3600 };
	struct freshness freshness;
	struct freshness_demand demand;

	if (freshness_judge(request, response, &policy, NOW_MS - 1000, NOW_MS, &freshness) !=
	    FRESHNESS_STORABLE)
		return;
	assert(!http_fields_has(&response->fields, HTTP_SET_COOKIE));
	assert(vary_can_match(&response->fields));
	freshness_parse_demand(&request->fields, &demand);
	for (int64_t later_ms = 1; later_ms < NOW_MS; later_ms *= 1000) {
		int64_t now_ms = NOW_MS + later_ms;
		enum freshness_use use = freshness_decide(&freshness, &demand, now_ms);

		assert(freshness_age_s(&freshness, now_ms) >= later_ms / 1000);
		if (use == FRESHNESS_USE_FRESH && !demand.has_max_stale)
			assert(freshness_ttl_s(&freshness, now_ms) >= 0);
		freshness_covers_failure(&freshness, &demand, 503, now_ms);
		freshness_refresh_early(&freshness, now_ms, 1);
	}
}

/* No other directive or field outvotes `objection`, unless it is meant for a CDN. */
static void check_objection(const struct http_request *request, struct http_response response,
			    struct slice objection, struct arena *arena)
{
	struct freshness_policy policy = {
		.ttl_override_s = 60, .negative_ttl_s = 5, .grace_s = 3600, .live_segment_s = 6
	};
	struct http_fields fields;
	struct freshness freshness;

	http_fields_clone(&fields, &response.fields, arena);
	http_fields_remove_named(&fields, SLICE("CDN-Cache-Control"));
	http_fields_remove_named(&fields, SLICE("Surrogate-Control"));
	http_fields_add(&fields, HTTP_CACHE_CONTROL, objection);
	response.fields = fields;
	assert(freshness_judge(request, &response, &policy, NOW_MS, NOW_MS, &freshness) !=
	       FRESHNESS_STORABLE);
}

/* Requests that differ in a field that Vary names are told apart, whatever else it names. */
static void check_vary(const struct http_fields *request, const struct http_fields *response,
		       struct arena *arena)
{
	struct buffer first = { 0 }, second = { 0 };
	struct http_fields varied, copy;

	http_fields_clone(&varied, response, arena);
	http_fields_add(&varied, HTTP_VARY, SLICE("X-User"));
	if (!vary_can_match(&varied))
		return;

	struct slice description = vary_describe(&varied, true, arena);

	http_fields_clone(&copy, request, arena);
	http_fields_add_named(&copy, SLICE("x-user"), SLICE("other"));
	vary_select(description, request, &first);
	vary_select(description, &copy, &second);
	assert(!slice_equal(buffer_slice(&first), buffer_slice(&second)));
	buffer_release(&first);
	buffer_release(&second);
}

static void check_codings(const struct http_fields *request, struct http_response *response,
			  struct arena *arena)
{
	unsigned accepted = coding_accepted(request);
	struct http_fields canonical;

	http_fields_init(&canonical, arena);
	http_fields_add(&canonical, HTTP_ACCEPT_ENCODING, coding_format(accepted));
	assert(coding_accepted(&canonical) == accepted);
	if (coding_may_compress(response)) {
		coding_mark_compressed(&response->fields);
		assert(!coding_may_compress(response) && coding_may_inflate(response));
	}
	if (coding_may_inflate(response)) {
		coding_mark_inflated(&response->fields);
		assert(!coding_may_inflate(response));
	}
}

static void check_validation(const struct http_fields *request, const struct http_response *stored,
			     const struct http_response *update, struct arena *arena)
{
	struct http_fields once, twice;

	validation_is_not_modified(request, stored, NOW_S);
	validation_range_applies(request, &stored->fields, NOW_S);
	validation_confirms(stored, update);
	validation_compare(&stored->fields, update, NOW_S);
	http_fields_init(&once, arena);
	http_fields_init(&twice, arena);
	validation_merge(&once, &stored->fields, &update->fields);
	validation_merge(&twice, &once, &update->fields);
	assert(once.count == twice.count);
	validation_strip_for_storage(&once);
	assert(!http_fields_has(&once, HTTP_AGE));
}

/* A status; then the fields of a request, of its response and of a later 304. */
static void try_fields(struct slice input, struct arena *arena)
{
	struct http_request request = { .method = SLICE_INIT("GET"), .target = SLICE_INIT("/") };
	struct http_response response = { 0 }, update = { .status = 304 };
	uint64_t status;

	if (!slice_to_u64(fuzz_take_line(&input, arena), &status) || status < 200 || status > 599)
		return;
	response.status = (unsigned)status;
	fuzz_take_fields(&input, &request.fields, arena);
	fuzz_take_fields(&input, &response.fields, arena);
	fuzz_take_fields(&input, &update.fields, arena);
	http_fields_add(&response.fields, HTTP_DATE, SLICE("Fri, 15 Jan 2027 08:00:00 GMT"));
	check_freshness(&request, &response);
	check_objection(&request, response, SLICE("private"), arena);
	check_vary(&request.fields, &response.fields, arena);
	check_validation(&request.fields, &response, &update, arena);
	check_codings(&request.fields, &response, arena);
}

static void check_parts(const struct range_set *set, uint64_t length)
{
	assert(set->count >= 1 && set->count <= RANGE_MAX_PARTS);
	for (const struct range *part = set->parts; part < set->parts + set->count; part++) {
		assert(part->start < part->end && part->end <= length);
		for (const struct range *other = set->parts; other < part; other++)
			assert(other->end < part->start || part->end < other->start);
	}
}

/* A range that is added to any list is served, unless the whole list is ignored. */
static void check_added_range(struct slice header, uint64_t length, struct arena *arena)
{
	uint64_t middle = length / 2;
	struct range_set set;
	size_t holders = 0;

	header = ARENA_JOIN(arena, header,
			    arena_printf(arena, ",%" PRIu64 "-%" PRIu64, middle, middle));

	enum range_result result = range_resolve(header, length, &set);

	for (size_t i = 0; result == RANGE_PARTS && i < set.count; i++)
		holders += set.parts[i].start <= middle && middle < set.parts[i].end;
	assert(result == RANGE_WHOLE || holders == 1);
}

static void try_range(struct slice input, struct arena *arena)
{
	struct slice header = fuzz_take_line(&input, arena);
	struct range range, again;
	struct range_set set;
	uint64_t length, length_again;

	if (slice_to_u64(slice_cut(&input, '\n'), &length) && length <= INT64_MAX &&
	    range_resolve(header, length, &set) == RANGE_PARTS) {
		check_parts(&set, length);
		check_added_range(header, length, arena);
	}
	if (range_first_wanted(header, &range))
		assert(range.start < range.end && range.start < UINT64_C(1) << 62);
	if (!range_parse_content(header, &range, &length))
		return;
	assert(range.start < range.end && range.end <= length);
	if (length == HTTP_LENGTH_UNKNOWN)
		return;
	assert(range_parse_content(arena_printf(arena, "bytes %" PRIu64 "-%" PRIu64 "/%" PRIu64,
						range.start, range.end - 1, length),
				   &again, &length_again));
	assert(again.start == range.start && again.end == range.end && length_again == length);
}

static void try_date(struct slice input)
{
	const int64_t year_10000_s = 253402300800;
	char text[HTTP_DATE_LENGTH], by_libc[64];
	int64_t time_s, again_s;

	if (!http_date_parse(input, NOW_S, &time_s) || time_s < 0 || time_s >= year_10000_s)
		return;
	assert(http_date_parse(http_date_format(text, time_s), NOW_S, &again_s));
	assert(again_s == time_s);
	strftime(by_libc, sizeof(by_libc), "%a, %d %b %Y %T GMT", gmtime(&(time_t){ time_s }));
	assert(slice_equal(slice_from_string(by_libc), slice_make(text, sizeof(text))));
}

static void check_url(const struct http_url *url, struct arena *arena)
{
	struct slice text = ARENA_JOIN(arena, url->secure ? SLICE("https://") : SLICE("http://"),
				       url->authority, url->target);
	struct slice host = url->authority;
	struct http_url again;

	assert(slice_starts_with(url->target, SLICE("/")) && stays_on_its_line(text));
	assert(http_url_parse(&again, text, arena));
	assert(again.secure == url->secure && again.port == url->port);
	assert(slice_equal(again.authority, url->authority));
	assert(slice_equal(again.target, url->target));
	assert(http_host_normalise(&host, arena) && slice_equal(host, url->authority));
}

/* A URL, or else a Host value; then a reference. */
static void try_url(struct slice input, struct arena *arena)
{
	struct slice text = fuzz_take_line(&input, arena);
	struct http_url base, resolved;

	if (http_url_parse(&base, text, arena)) {
		check_url(&base, arena);
		if (http_url_resolve(&resolved, &base, fuzz_take_line(&input, arena), arena))
			check_url(&resolved, arena);
	} else if (http_host_normalise(&text, arena)) {
		assert(stays_on_its_line(text) && !fuzz_contains(text, SLICE("/")));
		assert(slice_starts_with(text, http_host_name(text)));
	}
}

/* Whatever a client sent, it cannot add a line or a field. */
static void try_log_line(struct slice text)
{
	struct access_entry entry = { .client = &(struct address){ .v4.sin_family = AF_INET } };
	struct buffer json = { 0 }, combined = { 0 };

	entry.method = entry.host = entry.target = entry.referer = entry.user_agent = text;
	access_line_format(&json, CONFIG_LOG_JSON, &entry);
	access_line_format(&combined, CONFIG_LOG_COMBINED, &entry);

	json_t *line = json_loadb(json.data, buffer_length(&json), JSON_ALLOW_NUL, NULL);

	assert(json_string_length(json_object_get(line, "target")) >= text.length);
	assert(fuzz_count(buffer_slice(&json), '\n') == 1);
	assert(fuzz_count(buffer_slice(&combined), '\n') == 1);
	assert(fuzz_count(buffer_slice(&combined), '"') == 6);
	json_decref(line);
	buffer_release(&json);
	buffer_release(&combined);
}

/* In pieces of a length that the input chooses, it must read as it does in one. */
static void try_proxy_header(struct slice input)
{
	size_t piece_bytes = (size_t)fuzz_take_byte(&input) + 1;
	struct proxy_header whole = { 0 }, split = { 0 };
	struct slice rest = input;
	enum proxy_header_result result = proxy_header_read(&whole, &rest);
	enum proxy_header_result split_result = PROXY_HEADER_MORE;

	for (size_t at = 0; split_result == PROXY_HEADER_MORE && at < input.length;
	     at += piece_bytes) {
		struct slice piece =
			slice_make(input.data + at, MIN(piece_bytes, input.length - at));

		split_result = proxy_header_read(&split, &piece);
		assert(split_result != PROXY_HEADER_MORE || !piece.length);
	}
	assert(split_result == result);
	if (result != PROXY_HEADER_DONE)
		return;

	int family = whole.client.any.sa_family;

	assert(whole.length + rest.length == input.length && split.length == whole.length);
	assert(family == AF_UNSPEC || family == AF_INET || family == AF_INET6);
	assert(!memcmp(&whole.client.any, &split.client.any, address_size(&whole.client)));
}

void fuzz_start(void)
{
}

void fuzz_one(struct slice input, struct arena *arena)
{
	switch (fuzz_take_byte(&input)) {
	case 'Q':
		return try_message(REQUEST, input, arena);
	case 'A':
		return try_message(RESPONSE, input, arena);
	case 'H':
		return try_message(RESPONSE_TO_HEAD, input, arena);
	case 'R':
		return try_range(input, arena);
	case 'D':
		return try_date(slice_trim(fuzz_take_line(&input, arena)));
	case 'U':
		return try_url(input, arena);
	case 'P':
		return try_proxy_header(input);
	case 'L':
		return try_log_line(input);
	default:
		return try_fields(input, arena);
	}
}
