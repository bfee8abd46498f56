#include "zone/key.h"

#include "base/buffer.h"
#include "http/url.h"
#include "zone/path.h"
#include "zone/pattern.h"
#include "zone/query.h"
#include "zone/route/route.h"

/* No field's name or value, and no path, has a line feed. */
#define SEPARATOR SLICE("\n")

static struct slice normalised(const struct zone *zone, struct slice target, struct arena *arena)
{
	struct slice rest = target, given = slice_cut(&rest, '?'), path = given;

	if (!path_normalise(&path, zone->strict_paths, arena) || path.data == given.data)
		return target;
	return ARENA_JOIN(arena, path, slice_skip(target, given.length));
}

struct slice zone_key_target(const struct zone *zone, struct slice target, struct arena *arena)
{
	const struct zone_key_rule *rule = &zone->cache_key;

	if (zone->raw_path)
		target = normalised(zone, target, arena);
	if (rule->query == ZONE_QUERY_NONE || zone->drop_query || zone->s3)
		return slice_cut(&target, '?');
	if (rule->ignore.count)
		target = query_ignore(target, &rule->ignore, arena);
	if (rule->sort || rule->parameters.count)
		return query_select(target, &rule->parameters, arena);
	return target;
}

struct slice key_fold_name(struct slice name, struct arena *arena)
{
	struct slice folded = arena_copy(arena, path_decode(name, arena));

	for (char *c = (char *)folded.data; c < folded.data + folded.length; c++)
		*c = strchr(" +.[-", *c) ? '_' : ascii_lower(*c);
	return folded;
}

static bool is_listed(const struct slice_list *names, struct slice name, struct arena *scratch)
{
	return patterns_match(names, key_fold_name(name, scratch), PATTERN_EXACT_CASE);
}

/* With each repetition and the name as it was spelt, since origins differ in which they take. */
static void add_field(struct buffer *extra, const struct slice_list *names,
		      const struct http_field *field, struct arena *scratch)
{
	if (is_listed(names, field->name, scratch)) {
		buffer_append(extra, SLICE("\nfield "));
		for (size_t i = 0; i < field->name.length; i++)
			buffer_append(extra,
				      slice_make(&(char){ ascii_lower(field->name.data[i]) }, 1));
		buffer_append(extra, SLICE(": "));
		buffer_append(extra, field->value);
	}
}

static void add_cookies(struct buffer *extra, const struct slice_list *names, struct slice line,
			struct arena *scratch)
{
	while (line.length) {
		struct slice cookie = slice_trim(slice_cut(&line, ';')), value = cookie;

		if (is_listed(names, slice_trim(slice_cut(&value, '=')), scratch)) {
			buffer_append(extra, SLICE("\ncookie "));
			buffer_append(extra, cookie);
		}
	}
}

/* In the rule's order, so that the order in which a browser sends them does not count. */
static struct slice select_fields(const struct zone_key_rule *rule,
				  const struct http_fields *fields, struct arena *arena)
{
	struct buffer extra = { 0 };
	struct arena scratch;

	arena_init(&scratch, HTTP_ARENA_BYTES);
	for (size_t i = 0; i < rule->cookies.count; i++)
		http_fields_for_each(field, fields)
			if (field->id == HTTP_COOKIE)
				add_cookies(&extra,
					    &(struct slice_list){ &rule->cookies.items[i], 1 },
					    field->value, &scratch);
	for (size_t i = 0; i < rule->headers.count; i++)
		http_fields_for_each(field, fields)
			add_field(&extra, &(struct slice_list){ &rule->headers.items[i], 1 }, field,
				  &scratch);

	struct slice selected = arena_copy(arena, buffer_slice(&extra));

	arena->overflowed |= extra.failed || scratch.overflowed;
	arena_release(&scratch);
	buffer_release(&extra);
	return selected;
}

struct slice zone_key_extra(const struct zone *zone, const struct http_request *request,
			    struct arena *arena)
{
	const struct zone_key_rule *rule = &zone->cache_key;
	struct slice extra = zone->route ? zone->route->key_text : SLICE("");

	/* What was stored before the zone named this field has no tags that a purge could find. */
	if (zone->tag_header.length)
		extra = ARENA_JOIN(arena, extra, SLICE("\ntags "), zone->tag_header);
	if (zone->raw_path)
		extra = ARENA_JOIN(arena, extra, SLICE("\npath "), http_request_path(request));
	/* Even with none of them: what was stored before the rule may have depended on one. */
	if (rule->cookies.count || rule->headers.count)
		extra = ARENA_JOIN(arena, extra, SEPARATOR,
				   select_fields(rule, &request->fields, arena));
	return extra;
}

static void add_rule(struct purge_rules *rules, struct purge_rule rule, enum purge_kind kind,
		     struct slice text)
{
	for (size_t i = 0; i < rules->count; i++)
		if (rules->items[i].kind == kind && slice_equal(rules->items[i].text, text))
			return;
	rule.kind = kind;
	rule.text = text;
	rules->items[rules->count++] = rule;
}

static void add_rules(struct purge_rules *rules, struct purge_rule rule, const struct zone *zone,
		      struct slice host, struct slice target, struct arena *arena)
{
	struct slice kept = zone_key_target(zone, target, arena);
	struct slice url = ARENA_JOIN(
		arena, zone->cache_key.has_host ? http_host_name(host) : KEY_ANY_HOST, kept);

	/* If the key rule drops the query of "/a?b", the prefix must not come to cover "/about". */
	if (rule.kind == PURGE_BY_PREFIX && memchr(target.data, '?', target.length) &&
	    !memchr(kept.data, '?', kept.length)) {
		add_rule(rules, rule, PURGE_BY_URL, url);
		url = ARENA_JOIN(arena, url, SLICE("?"));
	}
	add_rule(rules, rule, rule.kind, url);
}

struct purge_rules key_purge_rules(const struct zone *zone, struct purge_rule rule,
				   struct slice host, struct slice target, struct arena *arena)
{
	struct purge_rules rules = {
		arena_allocate(arena, 2 * (zone->routes.count + 1) * sizeof(rule)), 0
	};
	struct slice rest = target, path = route_path(slice_cut(&rest, '?'), arena);

	if (!rules.items || !target.length)
		return rules;
	add_rules(&rules, rule, zone, host, target, arena);
	for (size_t i = 0; i < zone->routes.count; i++) {
		const struct route *route = &zone->routes.items[i];

		if (rule.kind == PURGE_BY_PREFIX || route_has_path(route, path))
			add_rules(&rules, rule, &route->zone, host, target, arena);
	}
	return rules;
}
