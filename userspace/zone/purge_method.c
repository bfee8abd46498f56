#include "zone/purge_method.h"

#include "http/url.h"
#include "zone/key.h"
#include "zone/pattern.h"

#define WORDS(array) (&(struct slice_list){ (array), ARRAY_LENGTH(array) })

/* What a field of a purge request says. */
enum meaning {
	SAYS_NOTHING,
	SAYS_TAGS, /* a plain list */
	SAYS_ALTERNATIVES, /* a list that Varnish would take as an expression: "a|b" */
	SAYS_MAGENTO_TAGS, /* the same, with each tag anchored */
	SAYS_MODE,
	SAYS_HOST,
	SAYS_SOFT,
	SAYS_SOMETHING_ELSE, /* it chooses what to purge, in a way that is not understood */
};

static const struct {
	struct slice name;
	enum meaning meaning;
} known_fields[] = {
	{ SLICE_INIT("Surrogate-Key"), SAYS_TAGS },
	{ SLICE_INIT("Cache-Tag"), SAYS_TAGS },
	{ SLICE_INIT("Cache-Tags"), SAYS_ALTERNATIVES },
	{ SLICE_INIT("Purge-Cache-Tags"), SAYS_ALTERNATIVES },
	{ SLICE_INIT("X-Cache-Tags"), SAYS_ALTERNATIVES },
	{ SLICE_INIT("X-Cache-Tags-Pattern"), SAYS_ALTERNATIVES },
	{ SLICE_INIT("X-Magento-Tags-Pattern"), SAYS_MAGENTO_TAGS },
	{ SLICE_INIT("X-Purge-Method"), SAYS_MODE },
	{ SLICE_INIT("X-VC-Purge-Method"), SAYS_MODE },
	{ SLICE_INIT("X-VC-Purge-Host"), SAYS_HOST },
	{ SLICE_INIT("Soft-Purge"), SAYS_SOFT },
	{ SLICE_INIT("Fastly-Soft-Purge"), SAYS_SOFT },
};

static struct slice selecting_names[] = {
	SLICE_INIT("*purge*"),
	SLICE_INIT("*invalidat*"),
	SLICE_INIT("*-tag"),
	SLICE_INIT("*tags*"),
	SLICE_INIT("*regex*"),
	SLICE_INIT("*pattern*"),
	SLICE_INIT("*-ban-*"),
	SLICE_INIT("ban-*"),
	SLICE_INIT("xkey*"),
	SLICE_INIT("ykey*"),
	SLICE_INIT("X-Pool"),
	SLICE_INIT("X-Url"),
	SLICE_INIT("*surrogate-keys*"),
};

/* Plugins can send a password for the cache to check. Here the address decides. */
static struct slice password_names[] = {
	SLICE_INIT("*purge-key"), SLICE_INIT("*token"),	   SLICE_INIT("*secret"),
	SLICE_INIT("*-auth*"),	  SLICE_INIT("*password"),
};

static struct slice purging_methods[] = { SLICE_INIT("*PURGE*"), SLICE_INIT("*BAN") };
static struct slice understood_methods[] = { SLICE_INIT("PURGE"), SLICE_INIT("URLPURGE"),
					     SLICE_INIT("BAN") };

/* How X-Purge-Method wants the target read. */
enum mode {
	MODE_UNSAID,
	MODE_LITERAL,
	MODE_EXPRESSION,
	MODE_TAGS,
};

struct reading {
	const struct zone *zone;
	const struct http_request *request;
	struct arena *arena;
	struct purge_rules *rules;
	struct purge_rule rule; /* what all of them have in common */
	enum mode mode;
	bool has_tags;
};

bool purge_method_is_used(const struct http_request *request)
{
	return !http_request_is_read(request) &&
	       patterns_match(WORDS(purging_methods), request->method, PATTERN_ANY_CASE);
}

static enum meaning meaning_of(const struct zone *zone, struct slice name)
{
	for (size_t i = 0; i < ARRAY_LENGTH(known_fields); i++)
		if (slice_equal_nocase(name, known_fields[i].name))
			return known_fields[i].meaning;
	if (slice_equal_nocase(name, zone->tag_header))
		return SAYS_ALTERNATIVES;
	if (patterns_match(WORDS(selecting_names), name, PATTERN_ANY_CASE) &&
	    !patterns_match(WORDS(password_names), name, PATTERN_ANY_CASE))
		return SAYS_SOMETHING_ELSE;
	return SAYS_NOTHING;
}

/* `format` has one "%.*s". Without memory, the caller sees the overflow. */
#define NAMING(reading, format, name) arena_printf((reading)->arena, format, SLICE_PRINT(name)).data

static struct slice take_until(struct slice *rest, const char *stops)
{
	struct slice word = slice_make(rest->data, 0);

	while (word.length < rest->length && !strchr(stops, word.data[word.length]))
		word.length++;
	*rest = slice_skip(*rest, word.length);
	return word;
}

static bool take(struct slice *rest, struct slice start)
{
	bool is_there = slice_starts_with(*rest, start);

	*rest = slice_skip(*rest, is_there ? start.length : 0);
	return is_there;
}

/* A dot stands for itself in every tag and path that plugins put into an expression. */
static bool is_literal(struct slice expression)
{
	take_until(&expression, "*+?()[]{}|^$\\");
	return !expression.length;
}

/* With the separator after it. The tag may be empty. False if it is more than a tag. */
static bool take_tag(struct slice *rest, enum meaning meaning, struct slice *tag)
{
	if (meaning == SAYS_MAGENTO_TAGS) {
		if (!take(rest, SLICE("((^|,)")))
			return false;
		*tag = take_until(rest, "(");
		return take(rest, SLICE("(,|$))")) && is_literal(*tag) &&
		       (!rest->length || take(rest, SLICE("|")));
	}
	*tag = take_until(rest, meaning == SAYS_TAGS ? " \t," : " \t,|");
	*rest = slice_skip(*rest, MIN(rest->length, 1));
	return meaning == SAYS_TAGS || is_literal(*tag);
}

static const char *add_rule(struct reading *reading, enum purge_kind kind, struct slice text)
{
	struct purge_rules *rules = reading->rules;

	if (rules->count == PURGE_METHOD_MAX_TAGS)
		return "there are too many tags; send at most 4096 at once";
	/* The room doubles whenever the count reaches a power of two. */
	if (!(rules->count & (rules->count - 1))) {
		struct purge_rule *items =
			arena_allocate(reading->arena, MAX(2 * rules->count, 1) * sizeof(*items));

		if (!items)
			return "there is no room for this request";
		if (rules->count)
			memcpy(items, rules->items, rules->count * sizeof(*items));
		rules->items = items;
	}
	reading->rule.kind = kind;
	reading->rule.text = text;
	rules->items[rules->count++] = reading->rule;
	return NULL;
}

static const char *add_tags(struct reading *reading, const struct http_field *field,
			    enum meaning meaning)
{
	struct slice rest = field->value, tag;
	const char *problem = NULL;

	reading->has_tags = true;
	if (meaning != SAYS_TAGS && slice_equal(rest, SLICE(".*")))
		return add_rule(reading, PURGE_BY_ZONE, SLICE(""));
	if (meaning != SAYS_TAGS && !reading->zone->tag_header.length)
		return NAMING(reading,
			      "%.*s would find nothing; set the zone's tag_header to the field in "
			      "which the origin sends its tags",
			      field->name);
	while (rest.length && !problem) {
		if (!take_tag(&rest, meaning, &tag))
			return NAMING(
				reading,
				"%.*s has an expression that is neither a list of tags nor .*",
				field->name);
		if (tag.length)
			problem = add_rule(reading, PURGE_BY_TAG, tag);
	}
	return problem;
}

static const char *set_mode(struct reading *reading, const struct http_field *field)
{
	if (slice_equal_nocase(field->value, SLICE("default")) ||
	    slice_equal_nocase(field->value, SLICE("exact")))
		reading->mode = MODE_LITERAL;
	else if (slice_equal_nocase(field->value, SLICE("regex")))
		reading->mode = MODE_EXPRESSION;
	else if (slice_equal_nocase(field->value, SLICE("tags")))
		reading->mode = MODE_TAGS;
	else
		return NAMING(reading, "%.*s must be default, exact, regex or tags", field->name);
	return NULL;
}

static const char *read_field(struct reading *reading, const struct http_field *field)
{
	enum meaning meaning = meaning_of(reading->zone, field->name);

	switch (meaning) {
	case SAYS_TAGS:
	case SAYS_ALTERNATIVES:
	case SAYS_MAGENTO_TAGS:
		return add_tags(reading, field, meaning);
	case SAYS_MODE:
		return set_mode(reading, field);
	case SAYS_HOST:
		if (slice_equal_nocase(http_host_name(field->value),
				       http_host_name(reading->request->host)))
			return NULL;
		return NAMING(reading, "%.*s must be the same as Host", field->name);
	case SAYS_SOMETHING_ELSE:
		return NAMING(reading, "a purge by %.*s is not understood", field->name);
	case SAYS_SOFT:
	case SAYS_NOTHING:
		break;
	}
	return NULL;
}

static const char *add_url(struct reading *reading)
{
	const struct http_request *request = reading->request;
	struct slice target = request->target;
	bool is_ban = http_request_is(request, "BAN");
	bool is_expression = reading->mode == MODE_EXPRESSION;
	bool has_star = slice_ends_with(target, SLICE("*"));
	/* Several plugins send "/.*" without saying that it is an expression. */
	bool has_any =
		slice_ends_with(target, is_expression || is_ban ? SLICE(".*") : SLICE("/.*"));

	/* This is how Drupal's Varnish purger asks for everything. */
	if (is_ban && slice_equal(target, SLICE("/site")))
		return add_rule(reading, PURGE_BY_ZONE, SLICE(""));
	if (is_ban && !has_star)
		return "BAN takes a field with tags, or a path that ends in *; use PURGE for one "
		       "URL";
	target.length -= has_any ? 2 : has_star;
	if (is_expression ? !has_any || !is_literal(target)
			  : (has_any || is_ban) && !is_literal(target))
		return "the only regular expression taken is a literal path followed by .*";

	struct slice rest = target, path = slice_cut(&rest, '?');

	if (reading->mode != MODE_LITERAL && memchr(path.data, '*', path.length))
		return "a * can only end the path; if it is part of the URL, send "
		       "X-Purge-Method: exact";
	reading->rule.kind = has_star ? PURGE_BY_PREFIX : PURGE_BY_URL;
	*reading->rules = key_purge_rules(reading->zone, reading->rule, request->host, target,
					  reading->arena);
	return NULL;
}

static bool is_soft(const struct zone *zone, const struct http_fields *fields)
{
	http_fields_for_each(field, fields)
		if (slice_equal(field->value, SLICE("1")) &&
		    meaning_of(zone, field->name) == SAYS_SOFT)
			return true;
	return false;
}

const char *purge_method_parse(struct purge_rules *rules, const struct zone *zone,
			       const struct http_request *request, struct arena *arena)
{
	struct reading reading = {
		.zone = zone,
		.request = request,
		.arena = arena,
		.rules = rules,
		.rule = { .zone = zone->name, .soft = is_soft(zone, &request->fields) },
	};

	*rules = (struct purge_rules){ 0 };
	if (!patterns_match(WORDS(understood_methods), request->method, PATTERN_EXACT_CASE))
		return "this method is not understood; use PURGE";
	if (request->content_length && request->content_length != HTTP_LENGTH_UNKNOWN)
		return "a purge request's body is not understood; name the URL or the tags in its "
		       "head";
	http_fields_for_each(field, &request->fields) {
		const char *problem = read_field(&reading, field);

		if (problem)
			return problem;
	}
	if (reading.has_tags || reading.mode == MODE_TAGS)
		return rules->count ? NULL : "the list of tags is empty";
	return add_url(&reading);
}
