#include "zone/s3.h"

#include <time.h>

#include "zone/headers.h"
#include "zone/path.h"
#include "zone/sigv4.h"

#define FIELD_PREFIX "x-amz-"

struct s3_bucket s3_bucket_copy(const struct s3_bucket *bucket, struct arena *arena)
{
	return (struct s3_bucket){
		.name = arena_copy(arena, bucket->name),
		.region = arena_copy(arena, bucket->region),
		.access_key = arena_copy(arena, bucket->access_key),
		.secret_key = arena_copy(arena, bucket->secret_key),
		.session_token = arena_copy(arena, bucket->session_token),
	};
}

bool s3_bucket_is_same(const struct s3_bucket *a, const struct s3_bucket *b)
{
	if (!a || !b)
		return a == b;
	return slice_equal(a->name, b->name) && slice_equal(a->region, b->region) &&
	       slice_equal(a->access_key, b->access_key) &&
	       slice_equal(a->secret_key, b->secret_key) &&
	       slice_equal(a->session_token, b->session_token);
}

static bool starts_with_part(struct slice text, struct slice part, char separator)
{
	return slice_starts_with(text, part) &&
	       (text.length == part.length || text.data[part.length] == separator);
}

bool s3_is_bucket_url(const struct s3_bucket *bucket, const struct http_url *url)
{
	return starts_with_part(url->hostname, bucket->name, '.') ||
	       starts_with_part(slice_skip(url->target, 1), bucket->name, '/');
}

/* One line without tabs or bytes outside ASCII, on whose canonical form servers may differ. */
static bool has_plain_range(const struct http_fields *request)
{
	size_t lines = 0;

	http_fields_for_each(field, request) {
		if (field->id != HTTP_RANGE)
			continue;
		lines++;
		for (size_t i = 0; i < field->value.length; i++)
			if (field->value.data[i] < ' ' || field->value.data[i] > '~')
				return false;
	}
	return lines == 1;
}

void s3_withhold_fields(struct http_fields *request)
{
	/* The refusal of a signature quotes the access key and the session token to the client. */
	if (!has_plain_range(request))
		http_fields_remove(request, HTTP_RANGE);
	http_fields_remove(request, HTTP_AUTHORIZATION);
	headers_remove_prefixed(request, SLICE(FIELD_PREFIX));
}

static void set_field(struct http_fields *fields, struct slice name, struct slice value)
{
	http_fields_remove_named(fields, name);
	if (value.length)
		http_fields_add_named(fields, name, value);
}

static struct slice format_time(int64_t now_s, struct arena *arena)
{
	char text[sizeof("20130524T000000Z")];
	struct tm parts;

	gmtime_r(&(time_t){ now_s }, &parts);
	return arena_copy(arena,
			  slice_make(text, strftime(text, sizeof(text), "%Y%m%dT%H%M%SZ", &parts)));
}

void s3_sign(const struct s3_bucket *bucket, struct http_request *request, int64_t now_s)
{
	struct http_fields *fields = &request->fields, signed_fields;
	struct arena *arena = fields->arena;
	struct sigv4_request signing = {
		.access_key = bucket->access_key,
		.secret_key = bucket->secret_key,
		.region = bucket->region,
		.service = SLICE("s3"),
		.time = format_time(now_s, arena),
		.method = request->method,
		.path = path_encode(path_decode(http_request_path(request), arena), arena),
		.fields = &signed_fields,
		.payload_hash = SLICE(SIGV4_EMPTY_PAYLOAD),
	};

	if (!http_request_is_read(request) || slice_ends_with(signing.path, SLICE("/")) ||
	    !signing.time.length || arena->overflowed)
		return;
	request->target = signing.path;
	set_field(fields, SLICE(FIELD_PREFIX "date"), signing.time);
	set_field(fields, SLICE(FIELD_PREFIX "content-sha256"), signing.payload_hash);
	set_field(fields, SLICE(FIELD_PREFIX "security-token"), bucket->session_token);
	http_fields_init(&signed_fields, arena);
	http_fields_add(&signed_fields, HTTP_HOST, request->host);
	http_fields_for_each(field, fields)
		if (field->id == HTTP_RANGE || http_has_prefix(field->name, SLICE(FIELD_PREFIX)))
			http_fields_append(&signed_fields, field);
	set_field(fields, SLICE("Authorization"), sigv4_authorization(&signing, arena));
}
