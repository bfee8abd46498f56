#include "cache/rules/vary.h"

#include "cache/rules/coding.h"
#include "cache/rules/syntax.h"

/*
 * A description is lower-case names, sorted and joined by commas. Accept-Encoding appears as one
 * of these, which no field can be named.
 */
#define BY_EVERY_CODING SLICE("(codings)")
#define BY_CODINGS_BUT_GZIP SLICE("(codings but gzip)")

#define MAX_LANGUAGES 32

struct term {
	struct slice text;
	unsigned weight;
};

/* The heaviest first, then by text in any letter case. */
static int compare_terms(struct term a, struct term b)
{
	if (a.weight != b.weight)
		return a.weight > b.weight ? -1 : 1;
	for (size_t i = 0; i < MIN(a.text.length, b.text.length); i++)
		if (ascii_lower(a.text.data[i]) != ascii_lower(b.text.data[i]))
			return ascii_lower(a.text.data[i]) - ascii_lower(b.text.data[i]);
	return (a.text.length > b.text.length) - (a.text.length < b.text.length);
}

/* Keeps the terms sorted and distinct; false if there is no room. */
static bool insert_term(struct term *terms, size_t *count, size_t capacity, struct term term)
{
	size_t place = 0;

	while (place < *count && compare_terms(terms[place], term) < 0)
		place++;
	if (place < *count && !compare_terms(terms[place], term))
		return true;
	if (*count == capacity)
		return false;
	memmove(&terms[place + 1], &terms[place], (*count - place) * sizeof(term));
	terms[place] = term;
	++*count;
	return true;
}

struct names {
	struct term terms[VARY_MAX_FIELDS];
	size_t count;
	bool has_accept_encoding; /* which is not among the terms */
};

static bool collect_names(const struct http_fields *response, struct names *names)
{
	struct syntax_list list = syntax_list_start(response, HTTP_VARY);
	struct slice member;

	names->count = 0;
	names->has_accept_encoding = false;
	while (syntax_list_next(&list, &member)) {
		struct term term = { .text = syntax_take_token(&member) };

		if (member.length || slice_equal(term.text, SLICE("*")))
			return false;
		if (http_field_identify(term.text) == HTTP_ACCEPT_ENCODING)
			names->has_accept_encoding = true;
		else if (!insert_term(names->terms, &names->count, VARY_MAX_FIELDS, term))
			return false;
	}
	return true;
}

bool vary_can_match(const struct http_fields *response)
{
	struct names names;

	return collect_names(response, &names);
}

struct slice vary_describe(const struct http_fields *response, bool may_inflate,
			   struct arena *arena)
{
	struct buffer text = { 0 };
	struct names names;

	collect_names(response, &names);

	unsigned codings = coding_distinguished(response, names.has_accept_encoding, may_inflate);

	if (codings)
		buffer_append(&text, codings & CODING_GZIP ? BY_EVERY_CODING : BY_CODINGS_BUT_GZIP);
	for (size_t i = 0; i < names.count; i++) {
		if (buffer_length(&text))
			buffer_append(&text, SLICE(","));
		buffer_append_lower(&text, names.terms[i].text);
	}

	struct slice description =
		buffer_length(&text) ? arena_copy(arena, buffer_slice(&text)) : SLICE("");

	arena->overflowed |= text.failed;
	buffer_release(&text);
	return description;
}

/* False, with nothing appended, if the field is absent, malformed or unusually long. */
static bool select_languages(const struct http_fields *request, struct buffer *out)
{
	struct syntax_list list = syntax_list_start(request, HTTP_ACCEPT_LANGUAGE);
	struct term terms[MAX_LANGUAGES], term;
	struct slice member;
	size_t count = 0;

	while (syntax_list_next(&list, &member))
		if (!syntax_parse_weighted(member, &term.text, &term.weight) ||
		    !insert_term(terms, &count, MAX_LANGUAGES, term))
			return false;
	for (size_t i = 0; i < count; i++) {
		buffer_append(out, SLICE("~"));
		buffer_append_lower(out, terms[i].text);
		buffer_append(out, SLICE(";"));
		buffer_append_decimal(out, terms[i].weight);
	}
	return count;
}

/* Drops the blanks around each comma that is not in quotes; joining lines adds such blanks. */
static void append_list(struct buffer *out, struct slice value)
{
	bool quoted = false;
	size_t start = 0;

	for (size_t i = 0; i < value.length; i++) {
		if (value.data[i] == '"') {
			quoted = !quoted;
		} else if (quoted) {
			i += value.data[i] == '\\';
		} else if (value.data[i] == ',') {
			buffer_append(out, slice_trim(slice_make(value.data + start, i - start)));
			buffer_append(out, SLICE(","));
			start = i + 1;
		}
	}
	buffer_append(out, slice_trim(slice_skip(value, start)));
}

static void select_field(struct slice name, const struct http_fields *request, struct buffer *out)
{
	enum http_field_id id = http_field_identify(name);
	struct slice separator = SLICE("=");

	if (id == HTTP_ACCEPT_LANGUAGE && select_languages(request, out))
		return;
	http_fields_for_each(field, request) {
		if (field->id != id ||
		    (id == HTTP_OTHER_FIELD && !slice_equal_nocase(field->name, name)))
			continue;
		buffer_append(out, separator);
		separator = id == HTTP_COOKIE ? SLICE("; ") : SLICE(",");

		/* Credentials are not lists, and must match to the byte. */
		if (id == HTTP_COOKIE || id == HTTP_AUTHORIZATION)
			buffer_append(out, field->value);
		else
			append_list(out, field->value);
	}
}

void vary_select(struct slice description, const struct http_fields *request, struct buffer *out)
{
	while (description.length) {
		struct slice name = slice_cut(&description, ',');

		if (slice_equal(name, BY_EVERY_CODING))
			buffer_append(out, coding_format(coding_accepted(request)));
		else if (slice_equal(name, BY_CODINGS_BUT_GZIP))
			buffer_append(out, coding_format(coding_accepted(request) & ~CODING_GZIP));
		else
			select_field(name, request, out);

		/* No field value holds a line feed, so one cannot pose as two. */
		buffer_append(out, SLICE("\n"));
	}
}
