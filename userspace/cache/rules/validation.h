/* Validators, conditional requests, and which fields a stored response keeps. Pure functions. */
#pragma once

#include "http/message.h"

/* False if the field is absent or is not a date. */
bool validation_get_date(const struct http_fields *fields, enum http_field_id id, int64_t now_s,
			 int64_t *time_s);

bool validation_has_validator(const struct http_fields *response);

/* Removes what a shared cache must not keep, and Age, which is worked out for each use. */
void validation_strip_for_storage(struct http_fields *response);

/* Adds If-None-Match and If-Modified-Since for a stored response; false if it has no validator. */
bool validation_add_conditions(struct http_fields *request, const struct http_fields *stored);

/* Whether a client's If-None-Match or If-Modified-Since turns this response into a 304. */
bool validation_is_not_modified(const struct http_fields *request,
				const struct http_response *response, int64_t now_s);

/* Turns a response into its 304, removing the fields that describe a body. */
void validation_make_not_modified(struct http_response *response);

/* Whether a 304 to validation_add_conditions(), or a 200 to HEAD, describes the stored response. */
bool validation_confirms(const struct http_response *stored, const struct http_response *update);

/* Adds to `merged` the stored fields as updated (RFC 9111, section 3.2); text is borrowed. */
void validation_merge(struct http_fields *merged, const struct http_fields *stored,
		      const struct http_fields *update);

/* The ETag or Last-Modified that may be sent as If-Range; empty if neither vouches for bytes. */
struct slice validation_strong_validator(const struct http_fields *response, int64_t now_s);

enum validation_match {
	VALIDATION_SAME,
	VALIDATION_DIFFERENT,
	VALIDATION_UNPROVEN,
};

/*
 * What its validators say of whether `answer` has bytes of the representation that `stored`
 * describes. A 206 must answer an If-Range with validation_strong_validator().
 */
enum validation_match validation_compare(const struct http_fields *stored,
					 const struct http_response *answer, int64_t now_s);

/* Whether the bytes of `answer` are coded as the stored ones are. */
bool validation_same_coding(const struct http_fields *stored, const struct http_response *answer);

/* True without If-Range, or if it matches strongly. */
bool validation_range_applies(const struct http_fields *request, const struct http_fields *response,
			      int64_t now_s);
