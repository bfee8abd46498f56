/* The header fields of a message, in order. Names and values are borrowed. */
#pragma once

#include "base/arena.h"

/* The fields that code asks for by number; there is room for 63. */
#define HTTP_KNOWN_FIELDS(X)                            \
	X(ACCEPT_ENCODING, "Accept-Encoding")           \
	X(ACCEPT_LANGUAGE, "Accept-Language")           \
	X(ACCEPT_RANGES, "Accept-Ranges")               \
	X(AGE, "Age")                                   \
	X(AUTHORIZATION, "Authorization")               \
	X(CACHE_CONTROL, "Cache-Control")               \
	X(CACHE_STATUS, "Cache-Status")                 \
	X(CACHE_TAG, "Cache-Tag")                       \
	X(CDN_CACHE_CONTROL, "CDN-Cache-Control")       \
	X(CONNECTION, "Connection")                     \
	X(CONTENT_ENCODING, "Content-Encoding")         \
	X(CONTENT_LENGTH, "Content-Length")             \
	X(CONTENT_LOCATION, "Content-Location")         \
	X(CONTENT_RANGE, "Content-Range")               \
	X(CONTENT_TYPE, "Content-Type")                 \
	X(COOKIE, "Cookie")                             \
	X(DATE, "Date")                                 \
	X(ETAG, "ETag")                                 \
	X(EXPECT, "Expect")                             \
	X(EXPIRES, "Expires")                           \
	X(FORWARDED, "Forwarded")                       \
	X(HOST, "Host")                                 \
	X(IF_MATCH, "If-Match")                         \
	X(IF_MODIFIED_SINCE, "If-Modified-Since")       \
	X(IF_NONE_MATCH, "If-None-Match")               \
	X(IF_RANGE, "If-Range")                         \
	X(IF_UNMODIFIED_SINCE, "If-Unmodified-Since")   \
	X(KEEP_ALIVE, "Keep-Alive")                     \
	X(LAST_MODIFIED, "Last-Modified")               \
	X(LOCATION, "Location")                         \
	X(ORIGIN, "Origin")                             \
	X(PRAGMA, "Pragma")                             \
	X(PROXY_AUTHORIZATION, "Proxy-Authorization")   \
	X(PROXY_CONNECTION, "Proxy-Connection")         \
	X(RANGE, "Range")                               \
	X(REFERER, "Referer")                           \
	X(SET_COOKIE, "Set-Cookie")                     \
	X(SURROGATE_CAPABILITY, "Surrogate-Capability") \
	X(SURROGATE_CONTROL, "Surrogate-Control")       \
	X(SURROGATE_KEY, "Surrogate-Key")               \
	X(TE, "TE")                                     \
	X(TRAILER, "Trailer")                           \
	X(TRANSFER_ENCODING, "Transfer-Encoding")       \
	X(UPGRADE, "Upgrade")                           \
	X(USER_AGENT, "User-Agent")                     \
	X(VARY, "Vary")                                 \
	X(VIA, "Via")                                   \
	X(X_FORWARDED_FOR, "X-Forwarded-For")           \
	X(X_FORWARDED_HOST, "X-Forwarded-Host")         \
	X(X_FORWARDED_PROTO, "X-Forwarded-Proto")

/* The numbers may change between releases: never store them. */
enum http_field_id {
	HTTP_OTHER_FIELD,
#define X(id, name) HTTP_##id,
	HTTP_KNOWN_FIELDS(X)
#undef X
	HTTP_FIELD_ID_COUNT
};

struct http_field {
	struct slice name, value;
	enum http_field_id id;
};

/* A failure to grow shows as the arena's overflow. */
struct http_fields {
	struct http_field *items;
	uint32_t count, capacity;
	uint64_t present; /* a bit for each id */
	struct arena *arena;
};

#define http_fields_for_each(field, fields)                    \
	for (const struct http_field *field = (fields)->items; \
	     field && field < (fields)->items + (fields)->count; field++)

enum http_field_id http_field_identify(struct slice name);
struct slice http_field_name(enum http_field_id id);

static inline void http_fields_init(struct http_fields *fields, struct arena *arena)
{
	*fields = (struct http_fields){ .arena = arena };
}

static inline bool http_fields_has(const struct http_fields *fields, enum http_field_id id)
{
	return fields->present >> id & 1;
}

/* The first line's value; its `data` is NULL when the field is absent. */
struct slice http_fields_get(const struct http_fields *fields, enum http_field_id id);
struct slice http_fields_get_named(const struct http_fields *fields, struct slice name);

void http_fields_append(struct http_fields *fields, const struct http_field *field);
void http_fields_append_all(struct http_fields *fields, const struct http_fields *source);
void http_fields_add(struct http_fields *fields, enum http_field_id id, struct slice value);
void http_fields_add_named(struct http_fields *fields, struct slice name, struct slice value);

/* Replaces every line of that field. */
void http_fields_set(struct http_fields *fields, enum http_field_id id, struct slice value);

void http_fields_remove(struct http_fields *fields, enum http_field_id id);
void http_fields_remove_named(struct http_fields *fields, struct slice name);

/* Copies the text too, so that `copy` depends only on `arena`. */
void http_fields_clone(struct http_fields *copy, const struct http_fields *source,
		       struct arena *arena);

/* Removes Connection, the fields that it names, and the others that concern only one hop. */
void http_fields_remove_hop_by_hop(struct http_fields *fields);

/* In any letter case, which is how HTTP compares names and schemes. */
static inline bool http_has_prefix(struct slice text, struct slice prefix)
{
	return text.length >= prefix.length &&
	       slice_equal_nocase(slice_make(text.data, prefix.length), prefix);
}

/* Takes the next member of a comma-separated list, trimmed. Commas in quotes do not separate. */
bool http_list_next(struct slice *rest, struct slice *member);

/* Whether any line of a list field has this member, in any letter case. */
bool http_fields_list_has(const struct http_fields *fields, enum http_field_id id,
			  struct slice member);
