/* Taking a route's prefix off the path on the way to the origin, and putting it back. */
#include "http/url.h"
#include "zone/path.h"
#include "zone/route/route.h"

/* Takes the next segment, and the slashes before it, off a path. */
static struct slice next_segment(struct slice *path)
{
	size_t length = 0;

	while (slice_starts_with(*path, SLICE("/")))
		*path = slice_skip(*path, 1);
	while (length < path->length && path->data[length] != '/')
		length++;

	struct slice segment = slice_make(path->data, length);

	*path = slice_skip(*path, length);
	return segment;
}

struct slice route_strip_prefix(const struct route *route, struct slice target, struct arena *arena)
{
	struct slice query = target, path = slice_cut(&query, '?'), rest = path;

	if (!route->strip_prefix.length)
		return target;
	for (struct slice prefix = route->strip_prefix; prefix.length;)
		if (!slice_equal(next_segment(&prefix), path_decode(next_segment(&rest), arena)))
			return target;
	target = slice_skip(target, path.length - rest.length);
	return rest.length ? target : ARENA_JOIN(arena, SLICE("/"), target);
}

/* How much of a reference lies before its path, if it is one to a path on this host; else -1. */
static ssize_t find_own_path(struct slice reference, struct slice host)
{
	const struct slice starts[] = { SLICE("https://"), SLICE("http://"), SLICE("//") };

	for (size_t i = 0; i < ARRAY_LENGTH(starts); i++) {
		if (!http_has_prefix(reference, starts[i]))
			continue;

		struct slice rest = slice_skip(reference, starts[i].length);
		struct slice authority = slice_cut(&rest, '/');

		return slice_equal_nocase(authority, host)
			       ? (ssize_t)(starts[i].length + authority.length)
			       : -1;
	}
	return slice_starts_with(reference, SLICE("/")) ? 0 : -1;
}

void route_restore_prefix(const struct route *route, struct slice host,
			  struct http_fields *response)
{
	static const enum http_field_id references[] = { HTTP_LOCATION, HTTP_CONTENT_LOCATION };
	struct arena *arena = response->arena;

	if (!route->strip_prefix.length || !route->zone.origin.rewrite_locations)
		return;
	for (size_t i = 0; i < ARRAY_LENGTH(references); i++) {
		struct slice value = http_fields_get(response, references[i]);
		ssize_t start = find_own_path(value, host);

		if (start < 0)
			continue;
		http_fields_remove(response, references[i]);
		http_fields_add(response, references[i],
				ARENA_JOIN(arena, slice_make(value.data, (size_t)start),
					   path_encode(route->strip_prefix, arena),
					   slice_skip(value, (size_t)start)));
	}
}
