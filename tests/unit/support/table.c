#include "support/table.h"

#include <inttypes.h>

void table_expect_number(const char *label, const char *what, int64_t actual, int64_t expected)
{
	if (actual != expected)
		fail_msg("[%s]: %s is %" PRId64 ", not %" PRId64, label, what, actual, expected);
}

void expect_text(const char *label, struct slice actual, const char *expected)
{
	if (!slice_equal(actual, slice_from_string(expected)))
		fail_msg("[%s]: got [%.*s], not [%s]", label, SLICE_PRINT(actual), expected);
}

struct arena *table_arena(void)
{
	static struct arena arena;
	static bool ready;

	if (!ready)
		arena_init(&arena, 64 * MIB);
	ready = true;
	return &arena;
}

struct http_response *table_response(unsigned status, const char *lines)
{
	struct http_response *response = arena_allocate(table_arena(), sizeof(*response));
	struct slice rest = slice_from_string(lines);

	http_response_init(response, status, table_arena());
	while (rest.length) {
		struct slice value = slice_cut(&rest, '\n'), name = slice_cut(&value, ':');

		http_fields_add_named(&response->fields, name, slice_trim(value));
	}
	return response;
}

struct http_fields *table_fields(const char *lines)
{
	return &table_response(200, lines)->fields;
}

struct slice table_format(const struct http_fields *fields)
{
	struct slice text = SLICE("");

	http_fields_for_each(field, fields)
		text = ARENA_JOIN(table_arena(), text, text.length ? SLICE("\n") : text,
				  field->name, SLICE(": "), field->value);
	return text;
}
