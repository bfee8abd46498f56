#include "purge/method.h"

#include "http/url.h"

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

static const char *add_url(struct purge_rules *rules, struct purge_rule rule, struct slice url,
			   const struct http_request *request, struct arena *arena)
{
	bool is_pattern = field_is(request, "X-Purge-Method", "regex");
	struct slice wildcard = is_pattern ? SLICE(".*") : SLICE("*");
	struct slice prefix = request->target;

	if (slice_ends_with(prefix, wildcard)) {
		prefix.length -= wildcard.length;
		rule.kind = PURGE_BY_PREFIX;
		rule.text = ARENA_JOIN(arena, http_host_name(request->host), prefix);
	} else {
		rule.kind = PURGE_BY_URL;
		rule.text = url;
	}
	if (is_pattern && (rule.kind != PURGE_BY_PREFIX || !is_literal(prefix)))
		return "the only regular expression taken is a literal path followed by .*";
	rules->items[rules->count++] = rule;
	return NULL;
}

const char *purge_method_parse(struct purge_rules *rules, struct slice zone, struct slice url,
			       const struct http_request *request, struct arena *arena)
{
	bool by_tag = http_fields_has(&request->fields, HTTP_SURROGATE_KEY) ||
		      http_fields_has(&request->fields, HTTP_CACHE_TAG);
	struct purge_rule rule = {
		.zone = zone,
		.soft = field_is(request, "Soft-Purge", "1") ||
			field_is(request, "Fastly-Soft-Purge", "1"),
	};

	rules->count = 0;
	rules->items = arena_allocate(arena, (by_tag ? PURGE_METHOD_MAX_TAGS : 1) * sizeof(rule));
	if (!rules->items)
		return NULL;
	return by_tag ? add_tags(rules, rule, &request->fields)
		      : add_url(rules, rule, url, request, arena);
}
