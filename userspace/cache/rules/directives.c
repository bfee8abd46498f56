#include "cache/rules/directives.h"

#include "cache/rules/syntax.h"

#define BIT(id) ((uint32_t)1 << DIRECTIVE_##id)

static const struct {
	struct slice name;
	bool timed;
} known[] = {
#define X(id, name, timed) { SLICE_INIT(name), timed },
	DIRECTIVES(X)
#undef X
};

/* DIRECTIVE_COUNT for an extension. */
static enum directive identify(struct slice name)
{
	unsigned directive = 0;

	while (directive < DIRECTIVE_COUNT && !slice_equal_nocase(name, known[directive].name))
		directive++;
	return (enum directive)directive;
}

bool directives_parse_seconds(struct slice text, uint32_t *seconds)
{
	uint64_t value;

	if (!syntax_parse_digits(text, DIRECTIVES_MAX_SECONDS, &value))
		return false;
	*seconds = (uint32_t)value;
	return true;
}

/* `argument` is all that follows the name. */
static uint32_t argument_seconds(struct slice argument)
{
	uint32_t seconds = 0;

	if (!syntax_take(&argument, '='))
		return 0;
	if (syntax_take(&argument, '"')) {
		if (!slice_ends_with(argument, SLICE("\"")))
			return 0;
		argument.length--;
	}
	directives_parse_seconds(argument, &seconds);
	return seconds;
}

static void add_first(struct directives *directives, enum directive directive, uint32_t seconds)
{
	if (directive == DIRECTIVE_COUNT || directives_have(directives, directive))
		return;
	directives->present |= (uint32_t)1 << directive;
	directives->seconds[directive] = seconds;
}

static void add_member(struct directives *directives, struct slice member)
{
	enum directive directive = identify(syntax_take_token(&member));
	bool unlimited = directive == DIRECTIVE_MAX_STALE && !member.length;

	add_first(directives, directive,
		  unlimited ? DIRECTIVES_MAX_SECONDS : argument_seconds(member));
}

void directives_parse(const struct http_fields *fields, struct directives *directives)
{
	struct syntax_list list = syntax_list_start(fields, HTTP_CACHE_CONTROL);
	struct slice member;

	*directives = (struct directives){ 0 };
	while (syntax_list_next(&list, &member))
		add_member(directives, member);
}

/* In a dictionary the last of a repeated key counts, and "?0" switches a directive off. */
static void set_structured(struct directives *directives, struct slice key, struct slice value)
{
	enum directive directive = identify(key);

	if (directive == DIRECTIVE_COUNT)
		return;
	directives->present &= ~((uint32_t)1 << directive);
	directives->seconds[directive] = 0;
	if (!known[directive].timed && slice_equal(value, SLICE("?0")))
		return;
	directives->present |= (uint32_t)1 << directive;
	directives_parse_seconds(value, &directives->seconds[directive]);
}

/* False if the field is absent, empty or malformed (RFC 9213, section 2.1). */
static bool parse_cdn(const struct http_fields *response, struct directives *directives)
{
	bool found = false;

	*directives = (struct directives){ .targeted = true };
	http_fields_for_each(field, response) {
		struct slice rest = slice_trim(field->value), key, value;

		while (field->id == HTTP_CDN_CACHE_CONTROL && rest.length) {
			if (!syntax_take_dictionary_member(&rest, &key, &value))
				return false;
			set_structured(directives, key, value);
			found = true;
		}
	}
	return found;
}

static void add_surrogate_member(struct directives *directives, struct slice member)
{
	struct slice rest = member;
	struct slice name = syntax_take_token(&rest);
	uint32_t extension_s;

	/* A CDN is what the specification calls a remote surrogate. */
	if (slice_equal_nocase(name, SLICE("no-store-remote")))
		member = SLICE("no-store");

	/* "max-age=60+600" may be served stale for 600 s. */
	slice_cut(&rest, '+');
	if (identify(name) == DIRECTIVE_MAX_AGE && directives_parse_seconds(rest, &extension_s)) {
		add_first(directives, DIRECTIVE_STALE_WHILE_REVALIDATE, extension_s);
		member.length -= rest.length + 1;
	}
	add_member(directives, member);
}

/* Adds the directives for one device token; true if they now say whether or how long to store. */
static bool add_surrogate(const struct http_fields *response, struct slice device,
			  struct directives *directives)
{
	struct syntax_list list = syntax_list_start(response, HTTP_SURROGATE_CONTROL);
	struct slice member;

	while (syntax_list_next(&list, &member)) {
		struct slice directive = slice_trim(slice_cut(&member, ';'));

		if (slice_equal_nocase(slice_trim(member), device))
			add_surrogate_member(directives, directive);
	}
	return directives->present & (BIT(MAX_AGE) | BIT(NO_STORE) | BIT(NO_CACHE) | BIT(PRIVATE));
}

void directives_select(const struct http_fields *response, struct directives *directives)
{
	struct directives surrogate = { .targeted = true };
	bool addressed = add_surrogate(response, SLICE("ringside"), &surrogate);

	if (!addressed && parse_cdn(response, directives))
		return;
	directives_parse(response, directives);
	if (!addressed && !add_surrogate(response, SLICE(""), &surrogate))
		return;

	/* A lifetime that a server adds to every response must not publish the private ones. */
	surrogate.present |= directives->present & (BIT(PUBLIC) | (addressed ? 0 : BIT(PRIVATE)));
	*directives = surrogate;
}

bool directives_forbid_transform(const struct http_fields *response)
{
	struct directives directives;

	directives_parse(response, &directives);
	if (!directives_have(&directives, DIRECTIVE_NO_TRANSFORM) &&
	    (http_fields_has(response, HTTP_CDN_CACHE_CONTROL) ||
	     http_fields_has(response, HTTP_SURROGATE_CONTROL)))
		directives_select(response, &directives);
	return directives_have(&directives, DIRECTIVE_NO_TRANSFORM);
}
