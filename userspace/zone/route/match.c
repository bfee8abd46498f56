/* Which route a request takes. */
#include "zone/access/access.h"
#include "zone/path.h"
#include "zone/pattern.h"
#include "zone/query.h"
#include "zone/route/route.h"

struct slice route_path(struct slice path, struct arena *arena)
{
	path = path_decode(path, arena);
	if (!path.length || !memmem(path.data, path.length, "//", 2))
		return path;

	char *start = arena_allocate(arena, path.length), *end = start;

	for (size_t i = 0; start && i < path.length; i++)
		if (path.data[i] != '/' || !i || path.data[i - 1] != '/')
			*end++ = path.data[i];
	return slice_make(start, (size_t)(end - start));
}

static bool matches(struct slice pattern, struct slice text, enum pattern_case mode)
{
	return patterns_match(&(struct slice_list){ &pattern, 1 }, text, mode);
}

static inline bool may_match(const struct route_pattern *pattern, struct slice path)
{
	size_t head = pattern->head_bytes;

	return path.length >= MAX(head, 1) &&
	       (!head || path.data[head - 1] == pattern->last_of_head) &&
	       (pattern->last == '*' || path.data[path.length - 1] == pattern->last) &&
	       (head < 3 || path.data[head - 2] == pattern->text.data[head - 2]);
}

bool route_has_path(const struct route *route, struct slice path)
{
	/* A route that guards its paths must take every spelling that an origin might read as one.
	 */
	if (route->scope)
		return access_rule_covers(route->scope, path);
	for (size_t i = 0; i < route->paths.count; i++)
		if (may_match(&route->paths.items[i], path) &&
		    matches(route->paths.items[i].text, path, PATTERN_EXACT_CASE))
			return true;
	return !route->paths.count;
}

static bool passes(const struct route_test *test, struct slice name, struct slice value,
		   enum pattern_case name_case)
{
	return matches(test->name, name, name_case) &&
	       patterns_admit(&test->values, value, PATTERN_EXACT_CASE);
}

static bool has_cookie(const struct route_test *test, const struct http_request *request)
{
	http_fields_for_each(field, &request->fields) {
		for (struct slice rest = field->value; field->id == HTTP_COOKIE && rest.length;) {
			struct slice value = slice_cut(&rest, ';');
			struct slice name = slice_trim(slice_cut(&value, '='));

			if (passes(test, name, slice_trim(value), PATTERN_EXACT_CASE))
				return true;
		}
	}
	return false;
}

static bool has_header(const struct route_test *test, const struct http_request *request)
{
	/* The protocols keep this one apart from the fields. */
	if (passes(test, SLICE("host"), request->host, PATTERN_ANY_CASE) && test->values.count)
		return true;
	http_fields_for_each(field, &request->fields)
		if (passes(test, field->name, field->value, PATTERN_ANY_CASE))
			return true;
	return false;
}

static bool has_parameter(const struct route_test *test, const struct http_request *request)
{
	struct arena scratch;
	bool found = false;

	arena_init(&scratch, HTTP_ARENA_BYTES);
	for (struct slice rest = query_of(request->target); !found && rest.length;) {
		struct slice value = slice_cut(&rest, '&');
		struct slice name = path_decode(slice_cut(&value, '='), &scratch);

		found = passes(test, name, path_decode(value, &scratch), PATTERN_EXACT_CASE);
	}
	request->fields.arena->overflowed |= scratch.overflowed;
	arena_release(&scratch);
	return found;
}

static bool hold(const struct route_tests *tests, const struct http_request *request,
		 bool (*has)(const struct route_test *test, const struct http_request *request))
{
	for (size_t i = 0; i < tests->count; i++)
		if (has(&tests->items[i], request) != tests->needs_all)
			return !tests->needs_all;
	return tests->needs_all || !tests->count;
}

/* A HEAD must be told what a GET would get. */
static bool has_method(const struct slice_list *methods, const struct http_request *request)
{
	return !methods->count || names_include(methods, request->method) ||
	       (http_request_is(request, "HEAD") && names_include(methods, SLICE("GET")));
}

static bool meets(const struct route_conditions *when, const struct http_request *request,
		  struct variables *variables)
{
	return has_method(&when->methods, request) && hold(&when->cookies, request, has_cookie) &&
	       hold(&when->headers, request, has_header) &&
	       hold(&when->query, request, has_parameter) &&
	       (!when->countries.count ||
		country_list_has(&when->countries, variables_country(variables)));
}

const struct route *route_find(const struct zone *zone, const struct http_request *request,
			       struct variables *variables)
{
	if (!zone->routes.count)
		return NULL;

	struct slice path = route_path(http_request_path(request), variables->arena);

	for (size_t i = 0; i < zone->routes.count; i++) {
		const struct route *route = &zone->routes.items[i];

		if (route_has_path(route, path) &&
		    (!route->when || meets(route->when, request, variables)))
			return route;
	}
	return NULL;
}

const struct route *route_with_id(const struct zone *zone, struct slice id)
{
	for (size_t i = 0; i < zone->routes.count; i++)
		if (slice_equal(zone->routes.items[i].id, id))
			return &zone->routes.items[i];
	return NULL;
}
