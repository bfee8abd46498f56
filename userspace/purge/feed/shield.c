/*
 * The position that a child sends with each fetch. It can make the parent go to the origin, so it
 * comes with a proof that is derived from a token, and that gives no access to the control API.
 * Every origin of the child sees the proof, so it holds for that one position only.
 */
#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>

#include "purge/feed/private.h"

#define FIELD SLICE("Ringside-Purge-Position")
#define PROOF_DIGITS 32

static void make_proof(char proof[PROOF_DIGITS + 1], struct slice token, struct slice position)
{
	unsigned char digest[SHA256_DIGEST_LENGTH];
	bool made = HMAC(EVP_sha256(), token.data, (int)token.length,
			 (const unsigned char *)position.data, position.length, digest, NULL);

	memset(proof, 0, PROOF_DIGITS + 1);
	if (made)
		OPENSSL_buf2hexstr_ex(proof, PROOF_DIGITS + 1, NULL, digest, PROOF_DIGITS / 2,
				      '\0');
}

static bool is_proven(const struct config_admin *admin, struct slice position, struct slice given)
{
	for (size_t i = 0; given.length == PROOF_DIGITS && i < admin->tokens.count; i++) {
		char proof[PROOF_DIGITS + 1];

		make_proof(proof, admin->tokens.items[i].secret, position);
		if (CRYPTO_memcmp(proof, given.data, PROOF_DIGITS) == 0)
			return true;
	}
	return false;
}

bool feed_take_position(const struct config *config, struct http_fields *fields,
			struct purge_position *position)
{
	if (!config->admin.tokens.count)
		return false;

	struct slice proof = http_fields_get_named(fields, FIELD);

	if (!proof.length)
		return false;

	struct slice text = slice_cut(&proof, ' ');

	http_fields_remove_named(fields, FIELD);
	return is_proven(&config->admin, text, proof) && purge_position_parse(position, text);
}

void feed_stamp(struct feed *feed, const struct purge_position *asker, struct http_fields *fields)
{
	if (!feed->config->feed->parent)
		return;

	struct purge_position position = purge_log_onward_position(feed->purges, asker);
	struct purge_position_text given = purge_position_format(&position);
	char proof[PROOF_DIGITS + 1];

	make_proof(proof, feed->config->feed->parent->token, slice_from_string(given.text));
	http_fields_remove_named(fields, FIELD);
	http_fields_add_named(fields, FIELD,
			      arena_printf(fields->arena, "%s %s", given.text, proof));
}
