#include "zone/route/settings.h"

#include <inttypes.h>

#include "config/values.h"
#include "zone/access/access.h"
#include "zone/path.h"
#include "zone/route/route.h"
#include "zone/settings.h"

static bool read_route_pattern(struct reader *reader, const struct document_node *node, void *value)
{
	struct route_pattern *pattern = value;

	if (!schema_read(reader, &pattern_value, node, &pattern->text))
		return false;
	pattern->head_bytes = (uint32_t)strcspn(pattern->text.data, "*");
	pattern->last_of_head = pattern->text.data[MAX(pattern->head_bytes, 1) - 1];
	pattern->last = pattern->text.data[pattern->text.length - 1];
	return true;
}

static const struct value_type route_pattern_value =
	VALUE(struct route_pattern, read_route_pattern);

static const struct key test_values_key =
	KEY(route_test, "value", values, text_value, "", .flags = KEY_FILTER);

/* NAME, NAME=VALUE or "NAME: VALUE". */
static bool read_test(struct reader *reader, const struct document_node *node,
		      struct route_test *test)
{
	struct document_node name = *node, value = *node;

	if (node->kind != DOCUMENT_TEXT)
		return reader_fail(reader, node, "expected NAME or NAME=VALUE");
	name.text.length = strcspn(node->text.data, "=:");
	value.text =
		slice_trim(slice_skip(node->text, MIN(name.text.length + 1, node->text.length)));
	return schema_read(reader, &text_value, &name, &test->name) &&
	       (name.text.length == node->text.length ||
		schema_read_key(reader, &test_values_key, &value, test));
}

static bool read_tests(struct reader *reader, const struct document_node *node, void *value)
{
	struct route_tests *tests = value;

	tests->needs_all = node->kind == DOCUMENT_MAPPING;
	tests->count = node->kind == DOCUMENT_TEXT ? 1 : node->count >> tests->needs_all;
	if (!tests->count)
		return reader_fail(reader, node, "the list is empty");
	tests->items = reader_allocate(reader, node, tests->count * sizeof(*tests->items));
	for (size_t i = 0; tests->items && i < tests->count; i++) {
		struct route_test *test = &tests->items[i];
		bool ok = tests->needs_all
				  ? schema_read(reader, &text_value, node->items[2 * i],
						&test->name) &&
					    schema_read_key(reader, &test_values_key,
							    node->items[2 * i + 1], test)
				  : read_test(reader, node->count ? node->items[i] : node, test);

		if (!ok)
			return false;
		if (strpbrk(test->name.data, " ,;&"))
			return reader_fail(reader, node,
					   "\"%.64s\" is not a name; write several as [a, b]",
					   test->name.data);
	}
	return tests->items != NULL;
}

static const struct value_type tests_value =
	VALUE(struct route_tests, read_tests, .takes_any_node = true);

static const struct key when_keys[] = {
	KEY(route_conditions, "methods", methods, token_value, "the methods", .flags = KEY_FILTER),
	KEY(route_conditions, "cookies", cookies, tests_value, "cookies that the request has"),
	KEY(route_conditions, "headers", headers, tests_value, "fields that it has"),
	KEY(route_conditions, "query", query, tests_value, "parameters that it has"),
	KEY(route_conditions, "countries", countries, country_value, "where its client is",
	    .flags = KEY_FILTER),
	{ 0 },
};

static bool finish_when(struct reader *reader, const struct document_node *node, void *value)
{
	(void)value;
	return node->count || reader_fail(reader, node, "give a condition, or remove the key");
}

static const struct value_type when_section =
	SECTION(route_conditions, when_keys, .finish = finish_when);

static const struct key response_keys[] = {
	KEY(route_response, "status", status, number_value, "the response's status", .min = 200,
	    .max = 599),
	KEY(route_response, "body", page.body, content_value, "its body"),
	KEY(route_response, "type", page.type, text_value, "the body's Content-Type",
	    .fallback = "text/plain; charset=utf-8"),
	KEY(route_response, "redirect", redirect, template_value, "its Location"),
	KEY(route_response, "keep_path", keep_path, switch_value,
	    "whether the request's path and query are added to that", .fallback = "false"),
	{ 0 },
};

static bool finish_response(struct reader *reader, const struct document_node *node, void *value)
{
	struct route_response *response = value;
	bool has_location = response->redirect.pieces.count;
	unsigned status = response->status = response->status ?: has_location ? 302 : 200;
	bool redirects = (status >= 301 && status <= 303) || status == 307 || status == 308;

	if (status == 206 || status == 304)
		return reader_fail(reader, node, "a route cannot answer %u", status);
	if (redirects && !has_location)
		return reader_fail(reader, node, "%u needs \"redirect\", the URL to go to", status);
	if (!redirects && (has_location || response->keep_path))
		return reader_fail(reader, node,
				   "a redirect has the status 301, 302, 303, 307 or 308");
	return !response->page.body.length || (status != 204 && status != 205) ||
	       reader_fail(reader, node, "%u cannot have a body", status);
}

static const struct value_type response_section =
	SECTION(route_response, response_keys, .main_key = "status", .finish = finish_response);

static bool read_prefix(struct reader *reader, const struct document_node *node, void *value)
{
	struct slice *prefix = value;

	if (node->text.data[0] != '/' || strchr(node->text.data, '*') || node->text.length < 2)
		return reader_fail(reader, node, "\"%.64s\" is not a folder such as /packages",
				   node->text.data);
	if (!schema_read(reader, &pattern_value, node, prefix))
		return false;
	prefix->length -= slice_ends_with(*prefix, SLICE("/"));
	return true;
}

static const struct value_type prefix_value = VALUE(struct slice, read_prefix);

static const struct key route_keys[] = {
	KEY(route, "name", name, token_value, "what explain calls the route"),
	KEY(route, "paths", paths, route_pattern_value, "the paths that it is for",
	    .flags = KEY_FILTER),
	KEY(route, "when", when, when_section, "what else a request must have",
	    .flags = KEY_POINTER),
	KEY(route, "respond", response, response_section, "an answer from the edge itself",
	    .flags = KEY_POINTER),
	KEY(route, "strip_prefix", strip_prefix, prefix_value,
	    "the start of the path that the origin does not get"),
	{ 0 },
};

static bool is_among(struct slice name, const char *names)
{
	for (struct slice rest = slice_from_string(names); rest.length;)
		if (slice_equal(slice_cut(&rest, ' '), name))
			return true;
	return false;
}

/*
 * Routes that differ only in their paths never meet at one URL. So their objects need keys of their
 * own only if they fetch or store something else than the zone would, and adding a route that
 * changes a lifetime or a response's header leaves the cache warm. This is part of the disk format.
 */
static uint64_t digest_treatment(const struct document_node *node, bool has_conditions)
{
	static const char changes_content[] = "origin s3 cache cache_key cookies request_headers "
					      "strip_prefix drop_query raw_path";
	static const char changes_nothing_stored[] = "name paths response_headers cors limits "
						     "access error_pages https_redirect https_port";
	uint64_t digest = 0;

	for (size_t i = 0; i < node->count; i += 2) {
		struct slice name = node->items[i]->text;
		struct document_node pair = { DOCUMENT_MAPPING, .items = &node->items[i],
					      .count = 2 };

		if (has_conditions ? !is_among(name, changes_nothing_stored)
				   : is_among(name, changes_content))
			digest += document_digest(&pair);
	}
	return digest;
}

static bool make_scope(struct reader *reader, const struct document_node *node, struct route *route)
{
	struct access_rule *scope = route->scope = reader_allocate(reader, node, sizeof(*scope));
	struct slice *paths = reader_allocate(reader, node, route->paths.count * sizeof(*paths));

	if (!scope || !paths)
		return false;
	for (size_t i = 0; i < route->paths.count; i++)
		paths[i] = path_fold_letters(route->paths.items[i].text, reader->arena);
	scope->paths = (struct slice_list){ paths, route->paths.count };
	return true;
}

static bool finish_route(struct reader *reader, const struct document_node *node, void *value)
{
	struct route *route = value;
	uint64_t treatment = digest_treatment(node, route->when);

	route->zone.line = node->line;
	route->given_keys = schema_given_keys(&zone_section, node);
	route->id = arena_printf(reader->arena, "%016" PRIx64, document_digest(node));
	/* One that stores nothing has the zone's keys, so that its POST invalidates them. */
	if (treatment && route->zone.caching != ZONE_CACHE_BYPASS)
		route->key_text = arena_printf(reader->arena, "route 1 %016" PRIx64, treatment);
	if (route->response && (route->zone.origin.urls.count || route->strip_prefix.length))
		return reader_fail(reader, node, "a route that responds by itself asks no origin");
	return !route->zone.access.count || !route->paths.count || make_scope(reader, node, route);
}

const struct value_type route_section =
	SECTION(route, route_keys, .overrides = &zone_section, .finish = finish_route);

bool routes_inherit(struct reader *reader, const struct document_node *node, struct zone *zone)
{
	if (zone->routes.count > ROUTE_MAX_COUNT)
		return reader_fail(reader, node, "a zone has at most %d routes", ROUTE_MAX_COUNT);
	for (size_t i = 0; i < zone->routes.count; i++) {
		struct route *route = &zone->routes.items[i];
		struct zone *own = &route->zone;
		struct zone from = *zone;

		/* The zone's rules are checked in any case, and its bucket's keys are for its
		 * origin. */
		from.access.count = from.routes.count = 0;
		if (route->given_keys & schema_key_bit(&zone_section, "origin"))
			from.s3 = NULL;
		schema_inherit(&zone_section, route->given_keys, own, &from);
		own->name = zone->name;
		own->route = route;
		route->index = i;
		if (!route->name.length)
			route->name = arena_printf(reader->arena, "%zu", i + 1);
	}
	return true;
}
