/* AWS Signature Version 4, in the Authorization field, for requests without a query. */
#pragma once

#include "http/fields.h"

#define SIGV4_EMPTY_PAYLOAD "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"

struct sigv4_request {
	struct slice access_key, secret_key, region, service;
	struct slice time; /* as 20130524T000000Z */
	struct slice method;
	struct slice path; /* as path_encode() writes it */
	const struct http_fields *fields; /* those to sign, with Host */
	struct slice payload_hash;
};

/* The field's value; empty on failure. */
struct slice sigv4_authorization(const struct sigv4_request *request, struct arena *arena);
