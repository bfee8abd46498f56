#include "zone/cors.h"

#include "zone/headers.h"
#include "zone/pattern.h"

#define REQUEST_METHOD "Access-Control-Request-Method"
#define REQUEST_HEADERS "Access-Control-Request-Headers"

bool cors_has_any(const struct slice_list *list)
{
	return names_include(list, SLICE("*"));
}

bool cors_is_preflight(const struct http_request *request)
{
	return http_fields_has(&request->fields, HTTP_ORIGIN) &&
	       http_request_is(request, "OPTIONS") &&
	       http_fields_get_named(&request->fields, SLICE(REQUEST_METHOD)).data;
}

static bool allows_origin(const struct cors *cors, const struct http_request *request)
{
	struct slice origin = http_fields_get(&request->fields, HTTP_ORIGIN);

	return origin.length && patterns_match(&cors->origins, origin, PATTERN_ANY_CASE);
}

bool cors_allows_preflight(const struct cors *cors, const struct http_request *request)
{
	struct slice method = http_fields_get_named(&request->fields, SLICE(REQUEST_METHOD));
	struct slice rest = http_fields_get_named(&request->fields, SLICE(REQUEST_HEADERS)), name;

	if (!allows_origin(cors, request) ||
	    !(cors_has_any(&cors->methods) || names_include(&cors->methods, method)))
		return false;
	while (!cors_has_any(&cors->headers) && http_list_next(&rest, &name))
		if (!names_include(&cors->headers, name))
			return false;
	return true;
}

static void add_list(struct http_fields *fields, struct slice name, const struct slice_list *list)
{
	struct slice *parts = arena_allocate(fields->arena, 2 * list->count * sizeof(*parts));

	if (!parts || !list->count)
		return;
	for (size_t i = 0; i < list->count; i++) {
		parts[2 * i] = list->items[i];
		parts[2 * i + 1] = SLICE(", ");
	}
	http_fields_add_named(fields, name, arena_join(fields->arena, parts, 2 * list->count - 1));
}

static void vary_on(struct http_fields *fields, struct slice name)
{
	if (!http_fields_list_has(fields, HTTP_VARY, name) &&
	    !http_fields_list_has(fields, HTTP_VARY, SLICE("*")))
		http_fields_add(fields, HTTP_VARY, name);
}

/* They are echoed, since "*" would cover neither Authorization nor anything with credentials. */
static void answer_preflight(const struct cors *cors, const struct http_fields *request,
			     struct http_fields *fields)
{
	struct slice method = http_fields_get_named(request, SLICE(REQUEST_METHOD));
	struct slice headers = http_fields_get_named(request, SLICE(REQUEST_HEADERS));

	add_list(fields, SLICE("Access-Control-Allow-Methods"),
		 cors_has_any(&cors->methods) ? &(struct slice_list){ &method, 1 }
					      : &cors->methods);
	if (headers.length)
		http_fields_add_named(fields, SLICE("Access-Control-Allow-Headers"), headers);
	http_fields_add_named(fields, SLICE("Access-Control-Max-Age"),
			      arena_decimal(fields->arena, (uint64_t)cors->max_age_ms / 1000));
	vary_on(fields, SLICE(REQUEST_METHOD));
	vary_on(fields, SLICE(REQUEST_HEADERS));
}

void cors_apply(const struct cors *cors, const struct http_request *request,
		struct http_response *response)
{
	struct http_fields *fields = &response->fields;
	bool is_preflight = cors_is_preflight(request), any = cors_has_any(&cors->origins);

	headers_remove_prefixed(fields, SLICE("Access-Control-"));

	/* Even without an Origin: a cache further on must not reuse this for a request with one. */
	if (!any)
		vary_on(fields, SLICE("Origin"));
	if (is_preflight ? response->status != 204 : !any && !allows_origin(cors, request))
		return;
	http_fields_add_named(fields, SLICE("Access-Control-Allow-Origin"),
			      any ? SLICE("*") : http_fields_get(&request->fields, HTTP_ORIGIN));
	if (cors->credentials)
		http_fields_add_named(fields, SLICE("Access-Control-Allow-Credentials"),
				      SLICE("true"));
	if (is_preflight)
		answer_preflight(cors, &request->fields, fields);
	else
		add_list(fields, SLICE("Access-Control-Expose-Headers"), &cors->expose);
}
