#include "cache/status.h"

#include "base/decimal.h"
#include "http/reply.h"

void cache_status_add(struct http_fields *fields, const struct cache_status *status)
{
	char status_digits[DECIMAL_MAX_DIGITS], ttl_digits[DECIMAL_MAX_DIGITS];
	struct slice parts[12];
	size_t count = 0;

	if (status->forwarded) {
		parts[count++] = SLICE(HTTP_CACHE_NAME "; fwd=");
		parts[count++] = slice_from_string(status->forwarded);
	} else {
		parts[count++] = SLICE(HTTP_CACHE_NAME "; hit");
	}
	if (status->origin_status) {
		parts[count++] = SLICE("; fwd-status=");
		parts[count++] = decimal_format(status_digits, status->origin_status);
	}
	if (status->has_ttl) {
		bool stale = status->ttl_s < 0;

		parts[count++] = stale ? SLICE("; ttl=-") : SLICE("; ttl=");
		parts[count++] = decimal_format(ttl_digits,
						(uint64_t)(stale ? -status->ttl_s : status->ttl_s));
	}
	if (status->stored)
		parts[count++] = SLICE("; stored");
	if (status->collapsed)
		parts[count++] = SLICE("; collapsed");
	if (status->detail) {
		parts[count++] = SLICE("; detail=");
		parts[count++] = slice_from_string(status->detail);
	}
	http_fields_add(fields, HTTP_CACHE_STATUS, arena_join(fields->arena, parts, count));
}
