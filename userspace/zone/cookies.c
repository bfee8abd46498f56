#include "zone/cookies.h"

#include "zone/pattern.h"

static struct slice name_of(struct slice cookie)
{
	return slice_trim(slice_cut(&cookie, '='));
}

static bool is_listed(const struct slice_list *names, struct slice cookie)
{
	return patterns_match(names, name_of(cookie), PATTERN_EXACT_CASE);
}

struct slice cookies_get(const struct http_fields *request, struct slice name)
{
	http_fields_for_each(field, request) {
		for (struct slice rest = field->value; field->id == HTTP_COOKIE && rest.length;) {
			struct slice value = slice_cut(&rest, ';');

			if (slice_equal(slice_trim(slice_cut(&value, '=')), name))
				return slice_trim(value);
		}
	}
	return (struct slice){ 0 };
}

/* The cookies of one line that are listed, or those that are not. */
static struct slice filter_line(struct slice line, const struct slice_list *names, bool listed,
				struct arena *arena)
{
	char *start = arena_allocate(arena, 2 * line.length), *end = start;

	if (!start)
		return SLICE("");
	while (line.length) {
		struct slice cookie = slice_trim(slice_cut(&line, ';'));

		if (cookie.length && is_listed(names, cookie) == listed)
			end = mempcpy(mempcpy(end, "; ", end == start ? 0 : 2), cookie.data,
				      cookie.length);
	}
	return slice_make(start, (size_t)(end - start));
}

static void filter(struct http_fields *fields, enum http_field_id id,
		   const struct slice_list *names, bool listed)
{
	struct http_fields kept;

	if (!http_fields_has(fields, id))
		return;
	http_fields_init(&kept, fields->arena);
	http_fields_for_each(field, fields) {
		struct http_field copy = *field;

		if (copy.id == id && id == HTTP_COOKIE)
			copy.value = filter_line(copy.value, names, listed, fields->arena);
		else if (copy.id == id && is_listed(names, copy.value) != listed)
			copy.value.length = 0;
		if (copy.id != id || copy.value.length)
			http_fields_append(&kept, &copy);
	}
	*fields = kept;
}

void cookies_remove(struct http_fields *request, const struct slice_list *names)
{
	if (names->count)
		filter(request, HTTP_COOKIE, names, false);
}

void cookies_keep_only(struct http_fields *request, const struct slice_list *names)
{
	filter(request, HTTP_COOKIE, names, true);
}

void cookies_set_only(struct http_fields *response, const struct slice_list *names)
{
	filter(response, HTTP_SET_COOKIE, names, true);
}
