/* Reading objects, and nothing else, from a private S3-compatible bucket. */
#pragma once

#include "http/message.h"
#include "http/url.h"

struct s3_bucket {
	struct slice name, region, access_key, secret_key, session_token;
};

/* A copy that borrows from the arena instead. */
struct s3_bucket s3_bucket_copy(const struct s3_bucket *bucket, struct arena *arena);

/* Either may be NULL. */
bool s3_bucket_is_same(const struct s3_bucket *a, const struct s3_bucket *b);

/* Whether the URL is that of the bucket or of a prefix in it, so that a path names an object. */
bool s3_is_bucket_url(const struct s3_bucket *bucket, const struct http_url *url);

/* Removes the fields by which a client could steer S3. */
void s3_withhold_fields(struct http_fields *request);

/* Signs a read of an object, without its query. Any other request is left unsigned. */
void s3_sign(const struct s3_bucket *bucket, struct http_request *request, int64_t now_s);
