#include "zone/headers.h"

#include "zone/cookies.h"
#include "zone/path.h"
#include "zone/pattern.h"
#include "zone/s3.h"

bool headers_may_change(struct slice name)
{
	switch (http_field_identify(name)) {
	case HTTP_CACHE_STATUS:
	case HTTP_CONNECTION:
	case HTTP_CONTENT_ENCODING:
	case HTTP_CONTENT_LENGTH:
	case HTTP_CONTENT_RANGE:
	case HTTP_EXPECT:
	case HTTP_HOST:
	case HTTP_IF_MATCH:
	case HTTP_IF_MODIFIED_SINCE:
	case HTTP_IF_NONE_MATCH:
	case HTTP_IF_RANGE:
	case HTTP_IF_UNMODIFIED_SINCE:
	case HTTP_KEEP_ALIVE:
	case HTTP_PROXY_CONNECTION:
	case HTTP_RANGE:
	case HTTP_TE:
	case HTTP_TRAILER:
	case HTTP_TRANSFER_ENCODING:
	case HTTP_UPGRADE:
		return false;
	default:
		return true;
	}
}

static bool gives_lifetime(enum http_field_id id)
{
	return id == HTTP_CACHE_CONTROL || id == HTTP_CDN_CACHE_CONTROL || id == HTTP_EXPIRES ||
	       id == HTTP_SURROGATE_CONTROL;
}

/* A value that comes out empty, as a client's address does for a warming fetch, is left out. */
static void append(struct http_fields *fields, const struct header_rule *rule,
		   struct variables *variables)
{
	struct http_field field = { rule->name, template_expand(&rule->value, variables),
				    rule->id };

	/* A fetch has its own arena, and may outlive the client's request. */
	if (rule->value.variables && fields->arena != variables->arena) {
		field.value = arena_copy(fields->arena, field.value);
		fields->arena->overflowed |= variables->arena->overflowed;
	}
	if (field.value.length || !rule->value.variables)
		http_fields_append(fields, &field);
}

void headers_apply(const struct zone_header_rules *rules, struct http_fields *fields,
		   struct variables *variables, bool is_error)
{
	for (size_t i = 0; i < rules->remove.count; i++)
		if (!is_error || !gives_lifetime(http_field_identify(rules->remove.items[i])))
			http_fields_remove_named(fields, rules->remove.items[i]);
	for (size_t i = 0; i < rules->set.count; i++) {
		if (is_error && gives_lifetime(rules->set.items[i].id))
			continue;
		http_fields_remove_named(fields, rules->set.items[i].name);
		append(fields, &rules->set.items[i], variables);
	}
	for (size_t i = 0; i < rules->add.count; i++)
		if (!is_error || !gives_lifetime(rules->add.items[i].id))
			append(fields, &rules->add.items[i], variables);
}

/* CORS, the log and the detection of loops still need these four. */
static void withhold(struct http_fields *request, struct slice name)
{
	enum http_field_id id = http_field_identify(name);

	if (id != HTTP_ORIGIN && id != HTTP_REFERER && id != HTTP_USER_AGENT && id != HTTP_VIA)
		http_fields_remove_named(request, name);
}

bool headers_may_start_with(struct slice name, struct slice prefix)
{
	if (name.length < prefix.length)
		return false;
	for (size_t i = 0; i < prefix.length; i++)
		if ((name.data[i] == '_' ? '-' : ascii_lower(name.data[i])) != prefix.data[i])
			return false;
	return true;
}

static bool is_spelling_of(struct slice name, struct slice wanted)
{
	return name.length == wanted.length && headers_may_start_with(name, wanted);
}

static bool overrides_method(struct slice name)
{
	return is_spelling_of(name, SLICE("x-http-method-override")) ||
	       is_spelling_of(name, SLICE("x-http-method")) ||
	       is_spelling_of(name, SLICE("x-method-override"));
}

/* With one, the answer to another method would be stored as that to GET. */
static void remove_method_overrides(struct http_fields *fields)
{
	for (uint32_t i = 0; i < fields->count;) {
		if (overrides_method(fields->items[i].name))
			http_fields_remove_named(fields, fields->items[i].name);
		else
			i++;
	}
}

static bool strips_cookies(const struct zone_cookies *cookies, const struct http_request *request)
{
	return cookies->strip_request && http_fields_has(&request->fields, HTTP_COOKIE) &&
	       patterns_admit(&cookies->paths,
			      path_decode(http_request_path(request), request->fields.arena),
			      PATTERN_EXACT_CASE);
}

/* Vary and the key must see what the origin will, or one country's page would be everyone's. */
static void show_variables(const struct zone_header_rules *rules, struct http_fields *fields,
			   struct variables *variables)
{
	for (size_t i = 0; i < rules->set.count; i++)
		if (rules->set.items[i].value.variables)
			append(fields, &rules->set.items[i], variables);
}

void headers_withhold(const struct zone *zone, struct http_request *request,
		      struct variables *variables)
{
	const struct zone_header_rules *rules = &zone->request_headers;
	struct http_fields *fields = &request->fields;

	if (http_request_is_safe(request))
		remove_method_overrides(fields);
	if (zone->s3)
		s3_withhold_fields(fields);
	for (size_t i = 0; i < rules->remove.count; i++)
		withhold(fields, rules->remove.items[i]);
	for (size_t i = 0; i < rules->set.count; i++)
		withhold(fields, rules->set.items[i].name);
	show_variables(rules, fields, variables);
	if (strips_cookies(&zone->cookies, request))
		cookies_keep_only(fields, &zone->cookies.keep);
}

void headers_remove_prefixed(struct http_fields *fields, struct slice prefix)
{
	for (uint32_t i = 0; i < fields->count;) {
		if (http_has_prefix(fields->items[i].name, prefix))
			http_fields_remove_named(fields, fields->items[i].name);
		else
			i++;
	}
}
