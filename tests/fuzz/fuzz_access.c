/* Paths, cache keys and tokens. The input is a target, the claims of a JWT, and request fields. */
#include <jansson.h>
#include <openssl/ec.h>
#include <openssl/pem.h>

#include "base/clock.h"
#include "fuzz.h"
#include "zone/access/access.h"
#include "zone/cookies.h"
#include "zone/crypto.h"
#include "zone/path.h"
#include "zone/query.h"
#include "zone/s3.h"

#define ZONE(name, keys) \
	"  " name ": {hosts: " name ".test, origin: 'http://127.0.0.1:1/bucket', " keys "}\n"

/* clang-format off */
static const char config_text[] = "zones:\n"
	ZONE("open", "cache_key: {parameters: [v, size]}, cookies: {strip_request: yes, keep: id},"
		     "cors: {origins: 'https://*.app.test', headers: x-a, credentials: yes}")
	ZONE("link", "access: {signed_link: {secrets: " FUZZ_SECRET "}}, cache_key: {sort: yes}")
	ZONE("nginx", "access: {secure_link: {secrets: " FUZZ_SECRET ","
		      "expression: '$secure_link_expires$uri$arg_v$http_x_a$cookie_id $secret'}}")
	ZONE("jwt", "access: {jwt: {algorithm: HS256, secrets: " FUZZ_SECRET ", audience: cdn,"
		    "issuer: us, parameter: jwt, cookie: jwt}}")
	ZONE("curve", "access: {jwt: {algorithm: ES256, public_keys: key.pem}}")
	ZONE("part", "access: {paths: /private/*, except: /private/open/*, deny: 0.0.0.0/0}")
	ZONE("s3", "s3: {bucket: bucket, access_key: name, secret_key: " FUZZ_SECRET "}");
/* clang-format on */

static struct config *config;
static struct address client;

struct visit {
	const struct zone *zone;
	struct slice target;
	const struct http_fields *fields;
	struct arena *arena;
};

static int open_public_key(void *context, const char *path)
{
	EVP_PKEY *key = EVP_EC_gen("P-256");
	int fd = fuzz_memory_file(SLICE(""));
	BIO *file = BIO_new_fd(fd, BIO_NOCLOSE);

	(void)context, (void)path;
	assert(PEM_write_bio_PUBKEY(file, key) && BIO_reset(file) == 0);
	BIO_free(file);
	EVP_PKEY_free(key);
	return fd;
}

void fuzz_start(void)
{
	struct config_flags flags = { .file = "fuzz.yaml", .open_file = open_public_key };
	struct error error;

	config = config_parse(&flags, slice_from_string(config_text), &error);
	fuzz_require(config && address_parse(&client, SLICE("192.0.2.1:1"), &error), &error);
}

static void check_path(struct slice path, bool strict, struct arena *arena)
{
	if (!path_normalise(&path, strict, arena))
		return;

	struct slice again = path, decoded = path_decode(path, arena);
	struct slice closed = ARENA_JOIN(arena, strict ? decoded : path, SLICE("/"));

	assert(path_normalise(&again, strict, arena) && slice_equal(again, path));
	assert(!fuzz_contains(closed, SLICE("/../")) && !fuzz_contains(closed, SLICE("/./")));
	assert(!fuzz_contains(decoded, SLICE("/../")) && !fuzz_contains(decoded, SLICE("\0")));
	assert(!strict || !fuzz_contains(decoded, SLICE("//")));
	assert(slice_equal(path_decode(path_encode(decoded, arena), arena), decoded));
}

/* Gives the request that goes on to the cache, or false. */
static bool admit(const struct visit *visit, struct http_request *admitted)
{
	struct http_exchange exchange = {
		.request = { .method = SLICE_INIT("GET"),
			     .host = visit->zone->hosts.items[0],
			     .target = visit->target },
		.client = &client,
	};
	struct zone_answer answer;

	arena_init(&exchange.arena, HTTP_ARENA_BYTES);
	http_fields_clone(&exchange.request.fields, visit->fields, &exchange.arena);

	bool served =
		zone_admit(visit->zone, &exchange, &(struct variables){ .arena = &exchange.arena },
			   &answer) == ZONE_SERVE;

	http_request_clone(admitted, &exchange.request, visit->arena);
	arena_release(&exchange.arena);
	for (size_t i = 0; i < visit->zone->token_parameters.count; i++)
		assert(!query_get(query_of(admitted->target),
				  visit->zone->token_parameters.items[i])
				.data);
	for (size_t i = 0; i < visit->zone->token_cookies.count; i++)
		assert(!cookies_get(&admitted->fields, visit->zone->token_cookies.items[i]).data);
	return served;
}

/* A purge of the URL that a client asked for, or of its key, names the same object. */
static void check_key(const struct visit *visit, struct slice target)
{
	struct slice cleaned = visit->target;
	struct slice key = zone_key_target(visit->zone, target, visit->arena);

	assert(zone_clean_target(visit->zone, &cleaned, visit->arena));
	assert(slice_equal(cleaned, target));
	assert(slice_equal(zone_key_target(visit->zone, key, visit->arena), key));
}

static void try_open(struct visit visit)
{
	struct http_request request;
	struct http_response response;

	if (admit(&visit, &request))
		check_key(&visit, request.target);
	http_response_init(&response, 200, visit.arena);
	zone_deliver(visit.zone, &request, &response, &(struct variables){ .arena = visit.arena });

	struct slice allowed =
		http_fields_get_named(&response.fields, SLICE("Access-Control-Allow-Origin"));

	assert(!allowed.length ||
	       slice_equal_nocase(slice_skip(allowed, allowed.length - 9), SLICE(".app.test")));
}

static void try_part(struct visit visit)
{
	struct http_request request;

	if (!admit(&visit, &request))
		return;

	struct slice path = path_decode(http_request_path(&request), visit.arena);

	check_key(&visit, request.target);
	assert(!slice_starts_with(path, SLICE("/private/")) ||
	       slice_starts_with(path, SLICE("/private/open/")));
}

static void try_bucket(struct visit visit)
{
	struct http_request request;

	if (!admit(&visit, &request))
		return;

	struct slice path = path_decode(request.target, visit.arena);

	s3_sign(visit.zone->s3, &request, 1800000000);
	assert(!fuzz_contains(request.target, SLICE("?")));
	assert(!slice_ends_with(request.target, SLICE("/")));
	assert(slice_equal(path_decode(request.target, visit.arena), path));
	http_fields_for_each(field, &request.fields)
		assert(!fuzz_contains(field->value, SLICE(FUZZ_SECRET)) ||
		       field->id != HTTP_AUTHORIZATION);
}

/* No made-up token passes; a link that we make does, for its own path and no other. */
static void try_link(struct visit visit, bool directory)
{
	const struct access_rule *rule = visit.zone->access.items;
	struct http_request bare = { .method = SLICE_INIT("GET"),
				     .host = visit.zone->hosts.items[0],
				     .target = visit.target,
				     .fields = *visit.fields };
	uint64_t expires_s = (uint64_t)clock_wall_ms() / 1000 + 3600;
	struct http_request request;

	assert(!admit(&visit, &request));
	if (!zone_clean_target(visit.zone, &bare.target, visit.arena))
		return;

	struct token_request seen = { .request = &bare,
				      .path = path_decode(http_request_path(&bare), visit.arena),
				      .client = ip_from_address(&client),
				      .arena = visit.arena };

	visit.target = rule->signed_link
			       ? signed_link_make(rule->signed_link, &seen, expires_s, directory)
			       : secure_link_make(rule->secure_link, &seen, expires_s);
	assert(admit(&visit, &request));
	assert(slice_equal(http_request_path(&request), http_request_path(&bare)));
	visit.target = ARENA_JOIN(visit.arena, SLICE("/other"), visit.target);
	assert(!admit(&visit, &request));
}

static void check_valid_claims(struct slice text, double now_s)
{
	json_t *claims = json_loadb(text.data, text.length, JSON_DECODE_INT_AS_REAL, NULL);
	char *audience = json_dumps(json_object_get(claims, "aud"), JSON_ENCODE_ANY);

	assert(json_number_value(json_object_get(claims, "exp")) > now_s);
	assert(json_number_value(json_object_get(claims, "nbf")) <= now_s);
	assert(slice_equal(slice_from_string(json_string_value(json_object_get(claims, "iss"))),
			   SLICE("us")));
	assert(fuzz_contains(slice_from_string(audience), SLICE("\"cdn\"")));
	free(audience);
	json_decref(claims);
}

/* The claims are signed here, since nothing parses them otherwise. */
static void try_jwt(struct visit visit, struct slice claims)
{
	const struct jwt *jwt = visit.zone->access.items[0].jwt;
	struct arena *arena = visit.arena;
	struct slice message =
		ARENA_JOIN(arena, base64url_encode(SLICE("{\"alg\":\"HS256\"}"), arena), SLICE("."),
			   base64url_encode(claims, arena));
	struct http_request request;
	uint8_t digest[SHA256_BYTES];
	struct slice decoded;

	assert(!admit(&visit, &request));
	assert(base64url_decode(base64url_encode(claims, arena), &decoded, arena));
	assert(slice_equal(decoded, claims));
	assert(crypto_hmac_sha256(SLICE(FUZZ_SECRET), message, digest));

	struct slice signature = base64url_encode(slice_make(digest, sizeof(digest)), arena);

	if (jwt_verify(jwt, ARENA_JOIN(arena, message, SLICE("."), signature), 1000, arena) ==
	    TOKEN_VALID)
		check_valid_claims(claims, 1000);
	assert(jwt_verify(jwt, ARENA_JOIN(arena, message, SLICE("A."), signature), 1000, arena) ==
	       TOKEN_INVALID);
}

static void try_forgery(struct visit visit)
{
	struct http_request request;

	assert(!admit(&visit, &request));
}

static struct visit in_zone(struct visit visit, const char *name)
{
	visit.zone = config_find_zone(config, slice_from_string(name));
	return visit;
}

void fuzz_one(struct slice input, struct arena *arena)
{
	struct slice target = fuzz_take_line(&input, arena), claims = fuzz_take_line(&input, arena);
	struct slice query = target, path = slice_cut(&query, '?');
	struct http_fields fields;
	struct visit visit = { .target = target, .fields = &fields, .arena = arena };

	fuzz_take_fields(&input, &fields, arena);
	check_path(path, false, arena);
	check_path(path, true, arena);
	config_redact_url(config, http_fields_get(&fields, HTTP_REFERER), arena);
	if (!slice_starts_with(target, SLICE("/")))
		return;
	try_open(in_zone(visit, "open"));
	try_part(in_zone(visit, "part"));
	try_bucket(in_zone(visit, "s3"));
	try_link(in_zone(visit, "link"), target.length % 2);
	try_link(in_zone(visit, "nginx"), false);
	try_jwt(in_zone(visit, "jwt"), claims);
	try_forgery(in_zone(visit, "curve"));
}
