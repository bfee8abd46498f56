#include "cache/rules/coding.h"

#include "cache/rules/directives.h"
#include "cache/rules/syntax.h"

#define ALL_CODINGS (CODING_GZIP | CODING_BROTLI | CODING_ZSTD)

enum digest_traits {
	DIGEST_OF_BODY = 1 << 0, /* of this message's bytes, which may be a part */
	DIGEST_OF_WHOLE = 1 << 1,
	DIGEST_STANDARD = 1 << 2, /* the origin chose to send it, so the body is not compressed */
};

/* A final "-" stands for any rest. */
static const struct {
	struct slice name;
	unsigned traits;
} digests[] = {
	{ SLICE_INIT("Content-Digest"), DIGEST_OF_BODY | DIGEST_STANDARD },
	{ SLICE_INIT("Content-MD5"), DIGEST_OF_BODY | DIGEST_STANDARD },
	{ SLICE_INIT("Digest"), DIGEST_OF_WHOLE | DIGEST_STANDARD },
	{ SLICE_INIT("Repr-Digest"), DIGEST_OF_WHOLE | DIGEST_STANDARD },
	{ SLICE_INIT("x-amz-checksum-"), DIGEST_OF_BODY },
	{ SLICE_INIT("x-checksum-"), DIGEST_OF_BODY },
	{ SLICE_INIT("x-goog-hash"), DIGEST_OF_BODY },
	{ SLICE_INIT("x-ms-blob-content-md5"), DIGEST_OF_WHOLE },
	{ SLICE_INIT("x-ms-content-crc64"), DIGEST_OF_BODY },
};

/* Besides text and what ends in +json or +xml. */
static const struct slice compressible_types[] = {
	SLICE_INIT("application/ecmascript"),
	SLICE_INIT("application/javascript"),
	SLICE_INIT("application/json"),
	SLICE_INIT("application/vnd.apple.mpegurl"),
	SLICE_INIT("application/vnd.ms-fontobject"),
	SLICE_INIT("application/wasm"),
	SLICE_INIT("application/x-javascript"),
	SLICE_INIT("application/x-mpegurl"),
	SLICE_INIT("application/xml"),
	SLICE_INIT("application/yaml"),
	SLICE_INIT("audio/mpegurl"),
	SLICE_INIT("audio/x-mpegurl"),
	SLICE_INIT("font/otf"),
	SLICE_INIT("font/ttf"),
	SLICE_INIT("image/bmp"),
	SLICE_INIT("image/vnd.microsoft.icon"),
	SLICE_INIT("image/x-icon"),
};

static bool is_listed(struct slice name, const struct slice *list, size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (slice_equal_nocase(name, list[i]))
			return true;
	return false;
}

/* 0 for any other. */
static unsigned identify(struct slice name)
{
	if (slice_equal_nocase(name, SLICE("gzip")) || slice_equal_nocase(name, SLICE("x-gzip")))
		return CODING_GZIP;
	if (slice_equal_nocase(name, SLICE("br")))
		return CODING_BROTLI;
	return slice_equal_nocase(name, SLICE("zstd")) ? CODING_ZSTD : 0;
}

unsigned coding_accepted(const struct http_fields *request)
{
	struct syntax_list list = syntax_list_start(request, HTTP_ACCEPT_ENCODING);
	unsigned accepted = 0, refused = 0, weight;
	struct slice member, name;

	while (syntax_list_next(&list, &member)) {
		if (!syntax_parse_weighted(member, &name, &weight) || !weight)
			refused |= identify(name);
		else
			accepted |= slice_equal(name, SLICE("*")) ? ALL_CODINGS : identify(name);
	}
	return accepted & ~refused;
}

enum coding coding_preferred(const struct http_fields *request)
{
	struct syntax_list list = syntax_list_start(request, HTTP_ACCEPT_ENCODING);
	unsigned best = 0, best_weight = 0, refused = 0, weight;
	struct slice member, name;

	while (syntax_list_next(&list, &member)) {
		if (!syntax_parse_weighted(member, &name, &weight) || !weight) {
			refused |= identify(name);
			continue;
		}

		unsigned coding = identify(name);

		if (weight < best_weight || !(coding || slice_equal(name, SLICE("*")) ||
					      slice_equal_nocase(name, SLICE("identity"))))
			continue;
		best = coding | (weight == best_weight ? best : 0);
		best_weight = weight;
	}
	best &= ~refused;
	return best & CODING_BROTLI ?: best & CODING_ZSTD;
}

struct slice coding_format(unsigned codings)
{
	static const struct slice values[] = {
		[0] = SLICE_INIT("identity"),
		[CODING_GZIP] = SLICE_INIT("gzip"),
		[CODING_BROTLI] = SLICE_INIT("br"),
		[CODING_ZSTD] = SLICE_INIT("zstd"),
		[CODING_GZIP | CODING_BROTLI] = SLICE_INIT("gzip, br"),
		[CODING_GZIP | CODING_ZSTD] = SLICE_INIT("gzip, zstd"),
		[CODING_BROTLI | CODING_ZSTD] = SLICE_INIT("br, zstd"),
		[ALL_CODINGS] = SLICE_INIT("gzip, br, zstd"),
	};

	return values[codings & ALL_CODINGS];
}

struct applied {
	unsigned count, known;
};

static struct applied find_applied(const struct http_fields *response)
{
	struct syntax_list list = syntax_list_start(response, HTTP_CONTENT_ENCODING);
	struct applied applied = { 0 };
	struct slice name;

	while (syntax_list_next(&list, &name)) {
		applied.count += !slice_equal_nocase(name, SLICE("identity"));
		applied.known |= identify(name);
	}
	return applied;
}

bool coding_is_applied(const struct http_fields *response)
{
	return find_applied(response).count;
}

/* 0 for any other field. */
static unsigned digest_traits(const struct http_field *field)
{
	for (size_t i = 0; field->id == HTTP_OTHER_FIELD && i < ARRAY_LENGTH(digests); i++) {
		struct slice known = digests[i].name, name = field->name;

		if (known.data[known.length - 1] == '-')
			name.length = MIN(name.length, known.length);
		if (name.length == known.length && slice_equal_nocase(name, known))
			return digests[i].traits;
	}
	return 0;
}

bool coding_is_digest(const struct http_field *field)
{
	return digest_traits(field);
}

static void remove_digests(struct http_fields *response, unsigned traits)
{
	for (uint32_t i = 0; i < response->count;) {
		if (digest_traits(&response->items[i]) & traits)
			http_fields_remove_named(response, response->items[i].name);
		else
			i++;
	}
}

void coding_remove_digests(struct http_fields *response)
{
	remove_digests(response, DIGEST_OF_BODY | DIGEST_OF_WHOLE);
}

void coding_remove_body_digests(struct http_fields *response)
{
	remove_digests(response, DIGEST_OF_BODY);
}

bool coding_digests_conflict(const struct http_fields *a, const struct http_fields *b)
{
	http_fields_for_each(field, a) {
		if (!coding_is_digest(field))
			continue;

		struct slice other = http_fields_get_named(b, field->name);

		if (other.data && !slice_equal(other, http_fields_get_named(a, field->name)))
			return true;
	}
	return false;
}

static bool is_compressible(struct slice content_type)
{
	struct slice type = slice_trim(slice_cut(&content_type, ';')), subtype = type;

	/* Events must reach the client one by one. */
	if (slice_equal_nocase(slice_cut(&subtype, '/'), SLICE("text")))
		return !slice_equal_nocase(subtype, SLICE("event-stream"));
	slice_cut(&subtype, '+');
	return slice_equal_nocase(subtype, SLICE("json")) ||
	       slice_equal_nocase(subtype, SLICE("xml")) ||
	       is_listed(type, compressible_types, ARRAY_LENGTH(compressible_types));
}

static bool may_transform(const struct http_response *response)
{
	const struct http_fields *fields = &response->fields;

	if (response->status != 200 || !is_compressible(http_fields_get(fields, HTTP_CONTENT_TYPE)))
		return false;
	http_fields_for_each(field, fields)
		if (digest_traits(field) & DIGEST_STANDARD)
			return false;
	return !directives_forbid_transform(fields);
}

bool coding_may_compress(const struct http_response *response)
{
	return !find_applied(&response->fields).count && may_transform(response);
}

static bool is_only_gzip(struct applied applied)
{
	return applied.count == 1 && applied.known == CODING_GZIP;
}

bool coding_may_recode(const struct http_response *response)
{
	return is_only_gzip(find_applied(&response->fields)) && may_transform(response);
}

bool coding_may_inflate(const struct http_response *response)
{
	return is_only_gzip(find_applied(&response->fields)) &&
	       !directives_forbid_transform(&response->fields);
}

unsigned coding_distinguished(const struct http_fields *response, bool declared, bool may_inflate)
{
	struct applied applied = find_applied(response);

	if (!declared && !applied.known)
		return 0;
	if (!may_inflate || directives_forbid_transform(response) ||
	    (applied.known & CODING_GZIP && !is_only_gzip(applied)))
		return ALL_CODINGS;
	return declared || !is_only_gzip(applied) ? ALL_CODINGS & ~CODING_GZIP : 0;
}

void coding_add_vary(struct http_fields *response)
{
	struct slice name = http_field_name(HTTP_ACCEPT_ENCODING);

	if (!http_fields_list_has(response, HTTP_VARY, name))
		http_fields_add(response, HTTP_VARY, name);
}

static void mark_transformed(struct http_fields *response)
{
	struct slice tag = http_fields_get(response, HTTP_ETAG);

	if (tag.length && !slice_starts_with(tag, SLICE("W/")))
		http_fields_set(response, HTTP_ETAG, ARENA_JOIN(response->arena, SLICE("W/"), tag));
	coding_remove_digests(response);
	coding_add_vary(response);
}

void coding_mark_recoded(struct http_fields *response, enum coding coding)
{
	http_fields_set(response, HTTP_CONTENT_ENCODING, coding_format(coding));
	mark_transformed(response);
}

void coding_mark_compressed(struct http_fields *response)
{
	coding_mark_recoded(response, CODING_GZIP);
}

void coding_mark_inflated(struct http_fields *response)
{
	http_fields_remove(response, HTTP_CONTENT_ENCODING);
	mark_transformed(response);
}
