/* Content codings: what a client takes, and what the cache may do to a body. Pure functions. */
#pragma once

#include "http/message.h"

enum coding {
	CODING_GZIP = 1 << 0,
	CODING_BROTLI = 1 << 1,
	CODING_ZSTD = 1 << 2,
};

/* The codings that Accept-Encoding allows; none if it is absent. */
unsigned coding_accepted(const struct http_fields *request);

/* Brotli or zstd, if Accept-Encoding names one and weighs nothing else above it; or else 0. */
enum coding coding_preferred(const struct http_fields *request);

/* A canonical, static Accept-Encoding value; "identity" for none. */
struct slice coding_format(unsigned codings);

/* A 200 of a compressible type, with no coding, no no-transform and no digest of its bytes. */
bool coding_may_compress(const struct http_response *response);

/* Its only coding is gzip, and it does not say no-transform. */
bool coding_may_inflate(const struct http_response *response);

/* It could be compressed, were it not gzip already. */
bool coding_may_recode(const struct http_response *response);

/*
 * The codings by which clients must be told apart before they may share this response. `declared`
 * says that its Vary names Accept-Encoding, and `may_inflate` that the zone allows that.
 */
unsigned coding_distinguished(const struct http_fields *response, bool declared, bool may_inflate);

/* It has a Content-Encoding other than "identity". */
bool coding_is_applied(const struct http_fields *response);

/* Digests and checksums, which hold only for the bytes as the origin coded them. */
bool coding_is_digest(const struct http_field *field);
void coding_remove_digests(struct http_fields *response);

/* Removes those that describe a message's body, and so hold for a part or the whole, not both. */
void coding_remove_body_digests(struct http_fields *response);

/* Whether a digest that both have differs. */
bool coding_digests_conflict(const struct http_fields *a, const struct http_fields *b);

/* Adds Accept-Encoding to Vary unless it is there. */
void coding_add_vary(struct http_fields *response);

/* Rewrites the fields for a body that the cache compressed or inflated; the ETag becomes weak. */
void coding_mark_compressed(struct http_fields *response);
void coding_mark_recoded(struct http_fields *response, enum coding coding);
void coding_mark_inflated(struct http_fields *response);
