/* Header values that are built from literal text and a closed list of facts about a request. */
#pragma once

#include "base/arena.h"
#include "zone/countries.h"

#define VARIABLE_LIST(X)      \
	X(CLIENT, "client")   \
	X(HOST, "host")       \
	X(SCHEME, "scheme")   \
	X(COUNTRY, "country") \
	X(OUTCOME, "outcome") \
	X(REQUEST_ID, "request_id")

enum variable {
#define X(id, name) VARIABLE_##id,
	VARIABLE_LIST(X)
#undef X
};

struct template_piece {
	struct slice text; /* empty for a variable */
	enum variable variable;
};

struct template
{
	LIST_OF(struct template_piece) pieces;
	unsigned variables; /* a bit for each that it uses */
};

/* Text, {file: PATH}, {variable: NAME}, or a list of those, which are joined. */
extern const struct value_type template_value;

/* Of one request. What is costly is found at its first use, so those members start zeroed. */
struct variables {
	struct arena *arena;
	const struct country_database *countries; /* or NULL */
	const struct address *client; /* NULL for a request that the node makes itself */
	struct slice host;
	bool secure;
	const char *outcome; /* NULL until the response */

	struct country country;
	struct slice request_id;
};

struct country variables_country(struct variables *variables);
struct slice variables_request_id(struct variables *variables);

/* It may borrow from both. The arena's overflow reports a lack of memory. */
struct slice template_expand(const struct template *template, struct variables *variables);
