#include "zone/purge_method.h"

#include "zone/key.h"

static bool field_is(const struct http_request *request, const char *name, const char *value)
{
	return slice_equal_nocase(http_fields_get_named(&request->fields, slice_from_string(name)),
				  slice_from_string(value));
}

static const char *add_tags(struct purge_rules *rules, struct purge_rule rule,
			    const struct http_fields *fields)
{
	rule.kind = PURGE_BY_TAG;
	http_fields_for_each(field, fields) {
		struct slice rest = field->value;

		if (field->id != HTTP_SURROGATE_KEY && field->id != HTTP_CACHE_TAG)
			continue;
		while (rest.length) {
			rule.text = slice_trim(
				slice_cut(&rest, field->id == HTTP_CACHE_TAG ? ',' : ' '));
			if (!rule.text.length)
				continue;
			if (rules->count == PURGE_METHOD_MAX_TAGS)
				return "there are too many tags; send at most 256 at once";
			rules->items[rules->count++] = rule;
		}
	}
	return rules->count ? NULL : "the list of tags is empty";
}

static bool is_literal(struct slice pattern)
{
	for (size_t i = 0; i < pattern.length; i++)
		if (strchr("*+?()[]{}|^$\\", pattern.data[i]))
			return false;
	return true;
}

static const char *add_url(struct purge_rules *rules, struct purge_rule rule,
			   const struct zone *zone, const struct http_request *request,
			   struct arena *arena)
{
	bool is_pattern = field_is(request, "X-Purge-Method", "regex");
	struct slice wildcard = is_pattern ? SLICE(".*") : SLICE("*");
	struct slice target = request->target;
	bool is_prefix = slice_ends_with(target, wildcard);

	if (is_prefix)
		target.length -= wildcard.length;
	if (is_pattern && (!is_prefix || !is_literal(target)))
		return "the only regular expression taken is a literal path followed by .*";
	rule.kind = is_prefix ? PURGE_BY_PREFIX : PURGE_BY_URL;
	*rules = key_purge_rules(zone, rule, request->host, target, arena);
	return NULL;
}

const char *purge_method_parse(struct purge_rules *rules, const struct zone *zone,
			       const struct http_request *request, struct arena *arena)
{
	bool by_tag = http_fields_has(&request->fields, HTTP_SURROGATE_KEY) ||
		      http_fields_has(&request->fields, HTTP_CACHE_TAG);
	struct purge_rule rule = {
		.zone = zone->name,
		.soft = field_is(request, "Soft-Purge", "1") ||
			field_is(request, "Fastly-Soft-Purge", "1"),
	};

	*rules = (struct purge_rules){ 0 };
	if (!by_tag)
		return add_url(rules, rule, zone, request, arena);
	rules->items = arena_allocate(arena, PURGE_METHOD_MAX_TAGS * sizeof(rule));
	return rules->items ? add_tags(rules, rule, &request->fields) : NULL;
}
