/* Pieces of the grammar of field values (RFC 9110, section 5.6, and RFC 8941). Pure functions. */
#pragma once

#include "http/fields.h"

#define SYNTAX_FULL_WEIGHT 1000

/* Takes that character from the front, if it is there. */
bool syntax_take(struct slice *rest, char c);

/* Takes the token at the front, which may be empty. */
struct slice syntax_take_token(struct slice *rest);

/* False unless it is one or more digits. A number above `limit` gives `limit`. */
bool syntax_parse_digits(struct slice text, uint64_t limit, uint64_t *value);

/* Splits "token;q=0.5", giving the weight in thousandths; false for anything else. */
bool syntax_parse_weighted(struct slice member, struct slice *token, unsigned *weight);

/* A walk over the members of a list field, through all of its lines. */
struct syntax_list {
	const struct http_fields *fields;
	enum http_field_id id;
	uint32_t next_line;
	struct slice rest;
};

struct syntax_list syntax_list_start(const struct http_fields *fields, enum http_field_id id);
bool syntax_list_next(struct syntax_list *list, struct slice *member);

/*
 * Takes a member of a structured dictionary and the comma after it; false if they are malformed.
 * `value` is as written, without its parameters, and empty for a key alone.
 */
bool syntax_take_dictionary_member(struct slice *rest, struct slice *key, struct slice *value);
