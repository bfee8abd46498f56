/* JSON Web Tokens (RFC 7519), signed with the one algorithm that the configuration names. */
#pragma once

#include <openssl/types.h>

#include "base/error.h"
#include "config/schema.h"
#include "zone/access/tokens.h"

#define JWT_MAX_BYTES (8 * KIB)

#define JWT_ALGORITHM_NAMES "HS256", "RS256", "ES256"

enum jwt_algorithm {
	JWT_HS256,
	JWT_RS256,
	JWT_ES256,
};

struct public_key {
	EVP_PKEY *key;
	struct config_resource resource;
};

struct jwt {
	enum jwt_algorithm algorithm;
	struct slice_list secrets;
	LIST_OF(struct public_key) public_keys;
	struct slice issuer, audience;
	int64_t leeway_ms;
	struct slice parameter, cookie;
};

/* Reads a PEM public key or certificate. The caller frees `key->key`. */
bool public_key_parse(struct public_key *key, struct slice pem);

/* Whether the keys suit the algorithm. */
bool jwt_check_keys(const struct jwt *jwt, struct error *error);

enum token_result jwt_verify(const struct jwt *jwt, struct slice token, int64_t now_s,
			     struct arena *arena);

/* Tries Authorization, the parameter and the cookie. Sets `used_authorization` if that passed. */
enum token_result jwt_check(const struct jwt *jwt, const struct token_request *request,
			    bool *used_authorization);
