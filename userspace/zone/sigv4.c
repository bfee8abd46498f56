#include "zone/sigv4.h"

#include <stdlib.h>

#include "base/buffer.h"
#include "zone/crypto.h"
#include "zone/pattern.h"

#define ALGORITHM "AWS4-HMAC-SHA256"
#define DAY_LENGTH 8

static struct slice hex(const uint8_t digest[SHA256_BYTES], char text[2 * SHA256_BYTES])
{
	for (size_t i = 0; i < (size_t)2 * SHA256_BYTES; i++)
		text[i] = "0123456789abcdef"[(i % 2 ? digest[i / 2] : digest[i / 2] >> 4) & 15];
	return slice_make(text, (size_t)2 * SHA256_BYTES);
}

/* By name, and for one name in the order of the message. */
static int compare_fields(const void *first, const void *second)
{
	const struct http_field *a = *(const struct http_field *const *)first;
	const struct http_field *b = *(const struct http_field *const *)second;

	return compare_in_any_case(a->name, b->name) ?: (a < b ? -1 : 1);
}

static void append_squeezed(struct buffer *buffer, struct slice value)
{
	for (value = slice_trim(value); value.length; value = slice_trim(value)) {
		buffer_append(buffer, slice_cut(&value, ' '));
		buffer_append(buffer, slice_make(" ", value.length > 0));
	}
}

static bool append_fields(struct buffer *lines, struct buffer *names,
			  const struct http_fields *fields, struct arena *arena)
{
	const struct http_field **sorted = arena_allocate(arena, fields->count * sizeof(void *));

	if (!sorted)
		return false;
	for (uint32_t i = 0; i < fields->count; i++)
		sorted[i] = &fields->items[i];
	qsort(sorted, fields->count, sizeof(void *), compare_fields);
	for (uint32_t i = 0; i < fields->count; i++) {
		if (i && slice_equal_nocase(sorted[i]->name, sorted[i - 1]->name)) {
			buffer_append(lines, SLICE(","));
		} else {
			buffer_append(names, slice_make(";", i > 0));
			buffer_append_lower(names, sorted[i]->name);
			buffer_append(lines, SLICE("\n"));
			buffer_append_lower(lines, sorted[i]->name);
			buffer_append(lines, SLICE(":"));
		}
		append_squeezed(lines, sorted[i]->value);
	}
	return true;
}

/* The key is the secret, hashed with each part of the scope in turn. */
static bool sign(struct slice secret, struct slice scope, struct slice message,
		 uint8_t signature[SHA256_BYTES], struct arena *arena)
{
	struct slice key = ARENA_JOIN(arena, SLICE("AWS4"), secret);
	uint8_t derived[SHA256_BYTES];

	while (scope.length) {
		if (!crypto_hmac_sha256(key, slice_cut(&scope, '/'), signature))
			return false;
		key = slice_make(memcpy(derived, signature, SHA256_BYTES), SHA256_BYTES);
	}
	return crypto_hmac_sha256(key, message, signature);
}

struct slice sigv4_authorization(const struct sigv4_request *request, struct arena *arena)
{
	struct slice scope =
		ARENA_JOIN(arena, slice_make(request->time.data, DAY_LENGTH), SLICE("/"),
			   request->region, SLICE("/"), request->service, SLICE("/aws4_request"));
	struct buffer canonical = { 0 }, names = { 0 };
	struct slice result = SLICE("");
	uint8_t digest[SHA256_BYTES];
	char text[2 * SHA256_BYTES];

	buffer_printf(&canonical, "%.*s\n%.*s\n", SLICE_PRINT(request->method),
		      SLICE_PRINT(request->path));

	bool ok = append_fields(&canonical, &names, request->fields, arena);

	buffer_printf(&canonical, "\n\n%.*s\n%.*s", SLICE_PRINT(buffer_slice(&names)),
		      SLICE_PRINT(request->payload_hash));
	if (ok && !canonical.failed && !names.failed &&
	    crypto_sha256(buffer_slice(&canonical), digest) &&
	    sign(request->secret_key, scope,
		 ARENA_JOIN(arena, SLICE(ALGORITHM "\n"), request->time, SLICE("\n"), scope,
			    SLICE("\n"), hex(digest, text)),
		 digest, arena))
		result = ARENA_JOIN(arena, SLICE(ALGORITHM " Credential="), request->access_key,
				    SLICE("/"), scope, SLICE(", SignedHeaders="),
				    buffer_slice(&names), SLICE(", Signature="), hex(digest, text));
	buffer_release(&canonical);
	buffer_release(&names);
	return result;
}
