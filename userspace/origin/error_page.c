#include "origin/error_page.h"

#include <ctype.h>

#include "base/log.h"

#define MAX_CODE_BYTES 64

/* Some stores repeat the page's text in fields, so only those that clients act on stay. */
static bool is_kept(const struct http_field *field)
{
	static const struct slice starts[] = {
		SLICE_INIT("Access-Control-"),	SLICE_INIT("Cache-Control"),
		SLICE_INIT("Content-Range"),	SLICE_INIT("Date"),
		SLICE_INIT("Expires"),		SLICE_INIT("Location"),
		SLICE_INIT("Retry-After"),	SLICE_INIT("Vary"),
		SLICE_INIT("x-amz-request-id"),
	};

	for (size_t i = 0; i < ARRAY_LENGTH(starts); i++)
		if (http_has_prefix(field->name, starts[i]))
			return true;
	return false;
}

/* Such as "SignatureDoesNotMatch"; empty if there is none. */
static struct slice find_code(struct slice page)
{
	struct slice tag = SLICE("<Code>"), code = SLICE("");
	const char *found =
		page.length ? memmem(page.data, page.length, tag.data, tag.length) : NULL;

	if (!found)
		return code;
	page = slice_skip(page, (size_t)(found - page.data) + tag.length);
	code.data = page.data;
	while (code.length < MIN(page.length, MAX_CODE_BYTES) &&
	       isalnum((uint8_t)page.data[code.length]))
		code.length++;
	return code;
}

struct slice origin_replace_error_page(const struct origin *origin, struct http_response *response,
				       struct slice arrived)
{
	bool is_missing = response->status == 404;
	struct slice text = is_missing ? SLICE("there is no such object\n")
				       : SLICE("the bucket did not give the object\n");
	struct http_fields given = response->fields;

	if (!is_missing && response->status != 412 && response->status != 416) {
		struct slice code = find_code(arrived);

		log_throttled("origin %s answered %u %.*s", origin->url, response->status,
			      SLICE_PRINT(code));
	}
	http_fields_init(&response->fields, given.arena);
	http_fields_for_each(field, &given)
		if (is_kept(field))
			http_fields_append(&response->fields, field);
	http_fields_add(&response->fields, HTTP_CONTENT_TYPE, SLICE("text/plain; charset=utf-8"));
	response->content_length = text.length;
	return text;
}
