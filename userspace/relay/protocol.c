#include "relay/protocol.h"

#define FORMAT SLICE("1")
#define SPACE SLICE(" ")
#define NOTHING SLICE("-")

static const struct slice kinds[] = {
#define X(id, name) SLICE_INIT(name),
	RELAY_KINDS(X)
#undef X
};

static const struct slice outcomes[] = {
#define X(id, name) SLICE_INIT(name),
	CACHE_OUTCOMES(X)
#undef X
};

static const struct slice schemes[] = { SLICE_INIT("http"), SLICE_INIT("https") };

static const struct slice versions[] = {
	[HTTP_VERSION_1_0] = SLICE_INIT("1.0"),
	[HTTP_VERSION_1_1] = SLICE_INIT("1.1"),
	[HTTP_VERSION_2] = SLICE_INIT("2"),
};

static void set_field(struct http_fields *fields, struct slice value)
{
	http_fields_remove_named(fields, RELAY_FIELD);
	http_fields_add_named(fields, RELAY_FIELD, value);
}

/* Leaves what follows the format's number in `rest`. */
static bool take_field(struct http_fields *fields, struct slice *rest)
{
	uint32_t count = fields->count;

	*rest = http_fields_get_named(fields, RELAY_FIELD);
	http_fields_remove_named(fields, RELAY_FIELD);
	return fields->count + 1 == count && slice_equal(slice_cut(rest, ' '), FORMAT);
}

static bool take_word(struct slice *rest, const struct slice *words, size_t count, unsigned *index)
{
	struct slice word = slice_cut(rest, ' ');

	for (*index = 0; *index < count; ++*index)
		if (slice_equal(word, words[*index]))
			return true;
	return false;
}

void relay_claim_set(struct http_fields *request, const struct relay_claim *claim)
{
	char text[ADDRESS_TEXT_BYTES];
	sa_family_t family = claim->client.any.sa_family;
	struct slice client = family == AF_INET || family == AF_INET6
				      ? address_format(&claim->client, text)
				      : NOTHING;
	struct purge_position_text position = purge_position_format(&claim->position);

	set_field(request,
		  ARENA_JOIN(request->arena, FORMAT, SPACE, kinds[claim->kind], SPACE,
			     schemes[claim->secure], SPACE, versions[claim->version], SPACE, client,
			     SPACE,
			     claim->position.log ? slice_from_string(position.text) : NOTHING));
}

bool relay_claim_take(struct http_fields *request, struct relay_claim *claim)
{
	unsigned kind, scheme, version;
	struct error ignored;
	struct slice rest;

	if (!take_field(request, &rest) || !take_word(&rest, kinds, ARRAY_LENGTH(kinds), &kind) ||
	    !take_word(&rest, schemes, ARRAY_LENGTH(schemes), &scheme) ||
	    !take_word(&rest, versions, ARRAY_LENGTH(versions), &version))
		return false;
	*claim = (struct relay_claim){ .kind = kind, .secure = scheme, .version = version };

	struct slice client = slice_cut(&rest, ' ');

	return (slice_equal(client, NOTHING) || address_parse(&claim->client, client, &ignored)) &&
	       (slice_equal(rest, NOTHING) || purge_position_parse(&claim->position, rest));
}

void relay_outcome_set(struct http_fields *response, enum cache_outcome outcome)
{
	set_field(response, ARENA_JOIN(response->arena, FORMAT, SPACE, outcomes[outcome]));
}

bool relay_outcome_take(struct http_fields *response, enum cache_outcome *outcome)
{
	struct slice rest;
	unsigned index;

	if (!take_field(response, &rest) ||
	    !take_word(&rest, outcomes, ARRAY_LENGTH(outcomes), &index))
		return false;
	*outcome = index;
	return true;
}
