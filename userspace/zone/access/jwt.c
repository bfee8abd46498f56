#include "zone/access/jwt.h"

#include <jansson.h>
#include <openssl/ec.h>
#include <openssl/err.h>
#include <openssl/pem.h>

#include "zone/cookies.h"
#include "zone/crypto.h"
#include "zone/query.h"

/* RFC 7518, sections 3.2 to 3.4. */
#define MIN_SECRET_BYTES 32
#define MIN_RSA_BITS 2048
#define P256_BYTES 32

static const char *const algorithm_names[] = { JWT_ALGORITHM_NAMES };

bool public_key_parse(struct public_key *key, struct slice pem)
{
	BIO *input = BIO_new_mem_buf(pem.data, (int)pem.length);
	char no_password[] = "";

	key->key = input ? PEM_read_bio_PUBKEY(input, NULL, NULL, no_password) : NULL;
	if (input && !key->key && BIO_reset(input) > 0) {
		X509 *certificate = PEM_read_bio_X509(input, NULL, NULL, no_password);

		key->key = certificate ? X509_get_pubkey(certificate) : NULL;
		X509_free(certificate);
	}
	BIO_free(input);
	ERR_clear_error();
	return key->key != NULL;
}

static bool suits(enum jwt_algorithm algorithm, const EVP_PKEY *key)
{
	char curve[64];

	if (algorithm == JWT_RS256)
		return EVP_PKEY_is_a(key, "RSA") && EVP_PKEY_get_bits(key) >= MIN_RSA_BITS;
	return EVP_PKEY_is_a(key, "EC") &&
	       EVP_PKEY_get_group_name(key, curve, sizeof(curve), NULL) &&
	       strcmp(curve, SN_X9_62_prime256v1) == 0;
}

bool jwt_check_keys(const struct jwt *jwt, struct error *error)
{
	const char *name = algorithm_names[jwt->algorithm];

	if (jwt->algorithm == JWT_HS256 && (!jwt->secrets.count || jwt->public_keys.count))
		return error_set(error, "HS256 takes \"secrets\", and no \"public_keys\"");
	if (jwt->algorithm != JWT_HS256 && (jwt->secrets.count || !jwt->public_keys.count))
		return error_set(error, "%s takes \"public_keys\", and no \"secrets\"", name);
	for (size_t i = 0; i < jwt->secrets.count; i++)
		if (jwt->secrets.items[i].length < MIN_SECRET_BYTES)
			return error_set(error, "an HS256 secret needs %d characters or more",
					 MIN_SECRET_BYTES);
	for (size_t i = 0; i < jwt->public_keys.count; i++)
		if (!suits(jwt->algorithm, jwt->public_keys.items[i].key))
			return error_set(error, "%s needs %s", name,
					 jwt->algorithm == JWT_RS256
						 ? "RSA keys of 2048 bits or more"
						 : "keys on the curve P-256");
	return true;
}

static bool verify_with_key(EVP_PKEY *key, struct slice message, struct slice signature)
{
	EVP_MD_CTX *context = EVP_MD_CTX_new();
	bool ok = context && EVP_DigestVerifyInit(context, NULL, EVP_sha256(), NULL, key) == 1 &&
		  EVP_DigestVerify(context, (const uint8_t *)signature.data, signature.length,
				   (const uint8_t *)message.data, message.length) == 1;

	EVP_MD_CTX_free(context);
	return ok;
}

/* A token has the two numbers side by side, and OpenSSL wants them in DER. */
static bool verify_ecdsa(EVP_PKEY *key, struct slice message, struct slice signature)
{
	if (signature.length != (size_t)2 * P256_BYTES)
		return false;

	BIGNUM *r = BN_bin2bn((const uint8_t *)signature.data, P256_BYTES, NULL);
	BIGNUM *s = BN_bin2bn((const uint8_t *)signature.data + P256_BYTES, P256_BYTES, NULL);
	ECDSA_SIG *pair = ECDSA_SIG_new();
	uint8_t *der = NULL;
	int length = 0;

	if (r && s && pair && ECDSA_SIG_set0(pair, r, s)) {
		length = i2d_ECDSA_SIG(pair, &der);
	} else {
		BN_free(r);
		BN_free(s);
	}

	bool ok = length > 0 && verify_with_key(key, message, slice_make(der, (size_t)length));

	OPENSSL_free(der);
	ECDSA_SIG_free(pair);
	return ok;
}

static bool is_genuine(const struct jwt *jwt, struct slice message, struct slice signature)
{
	uint8_t digest[SHA256_BYTES];
	bool genuine = false;

	for (size_t i = 0; !genuine && i < jwt->secrets.count; i++)
		genuine = crypto_hmac_sha256(jwt->secrets.items[i], message, digest) &&
			  crypto_equal(signature, slice_make(digest, sizeof(digest)));
	for (size_t i = 0; !genuine && i < jwt->public_keys.count; i++) {
		EVP_PKEY *key = jwt->public_keys.items[i].key;

		genuine = jwt->algorithm == JWT_ES256 ? verify_ecdsa(key, message, signature)
						      : verify_with_key(key, message, signature);
		ERR_clear_error();
	}
	return genuine;
}

static json_t *decode_json(struct slice text, struct arena *arena)
{
	struct slice json;

	if (!base64url_decode(text, &json, arena))
		return NULL;
	return json_loadb(json.data, json.length, JSON_REJECT_DUPLICATES | JSON_DECODE_INT_AS_REAL,
			  NULL);
}

static bool is_text(const json_t *value, struct slice text)
{
	return json_is_string(value) &&
	       slice_equal(slice_make(json_string_value(value), json_string_length(value)), text);
}

static bool has_audience(const json_t *claim, struct slice audience)
{
	for (size_t i = 0; i < json_array_size(claim); i++)
		if (is_text(json_array_get(claim, i), audience))
			return true;
	return is_text(claim, audience);
}

static enum token_result check_claims(const struct jwt *jwt, const json_t *claims, int64_t now_s)
{
	const json_t *expires = json_object_get(claims, "exp");
	const json_t *starts = json_object_get(claims, "nbf");
	const json_t *audiences = json_object_get(claims, "aud");
	double now = (double)now_s, leeway = (double)jwt->leeway_ms / 1000;

	if (!json_is_number(expires) ||
	    (starts && (!json_is_number(starts) || now + leeway < json_number_value(starts))))
		return TOKEN_INVALID;
	if (jwt->issuer.length && !is_text(json_object_get(claims, "iss"), jwt->issuer))
		return TOKEN_INVALID;
	/* A token for some audience is for no other (RFC 7519, section 4.1.3). */
	if (jwt->audience.length ? !has_audience(audiences, jwt->audience) : audiences != NULL)
		return TOKEN_INVALID;
	return now - leeway < json_number_value(expires) ? TOKEN_VALID : TOKEN_EXPIRED;
}

/* The signature comes first, so a stranger's JSON is never parsed and has no say in the check. */
enum token_result jwt_verify(const struct jwt *jwt, struct slice token, int64_t now_s,
			     struct arena *arena)
{
	struct slice rest = token, header_text = slice_cut(&rest, '.');
	struct slice claims_text = slice_cut(&rest, '.'), signature;

	if (!token.length)
		return TOKEN_MISSING;
	if (token.length > JWT_MAX_BYTES || !rest.length ||
	    !base64url_decode(rest, &signature, arena) ||
	    !is_genuine(jwt, slice_make(token.data, token.length - rest.length - 1), signature))
		return TOKEN_INVALID;

	json_t *header = decode_json(header_text, arena), *claims = decode_json(claims_text, arena);
	struct slice algorithm = slice_from_string(algorithm_names[jwt->algorithm]);
	enum token_result result = TOKEN_INVALID;

	if (is_text(json_object_get(header, "alg"), algorithm) && !json_object_get(header, "crit"))
		result = check_claims(jwt, claims, now_s);
	json_decref(header);
	json_decref(claims);
	return result;
}

enum token_result jwt_check(const struct jwt *jwt, const struct token_request *request,
			    bool *used_authorization)
{
	const struct http_fields *fields = &request->request->fields;
	struct slice credentials = http_fields_get(fields, HTTP_AUTHORIZATION);
	bool is_bearer = slice_equal_nocase(slice_cut(&credentials, ' '), SLICE("Bearer"));
	const struct slice tokens[] = {
		is_bearer ? slice_trim(credentials) : SLICE(""),
		jwt->parameter.length ? query_get(request->query, jwt->parameter) : SLICE(""),
		jwt->cookie.length ? cookies_get(fields, jwt->cookie) : SLICE(""),
	};
	enum token_result best = TOKEN_MISSING;

	for (size_t i = 0; best != TOKEN_VALID && i < ARRAY_LENGTH(tokens); i++) {
		enum token_result result =
			jwt_verify(jwt, tokens[i], request->now_s, request->arena);

		*used_authorization |= i == 0 && result == TOKEN_VALID;
		best = MAX(best, result);
	}
	return best;
}
