#include "zone/crypto.h"

#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>

/* An entry left in the queue would be blamed on this thread's next TLS call. */
static bool checked(bool ok)
{
	if (!ok)
		ERR_clear_error();
	return ok;
}

bool crypto_md5(struct slice message, uint8_t digest[MD5_BYTES])
{
	return checked(EVP_Digest(message.data, message.length, digest, NULL, EVP_md5(), NULL));
}

bool crypto_sha256(struct slice message, uint8_t digest[SHA256_BYTES])
{
	return checked(EVP_Digest(message.data, message.length, digest, NULL, EVP_sha256(), NULL));
}

bool crypto_hmac_sha256(struct slice key, struct slice message, uint8_t digest[SHA256_BYTES])
{
	return checked(HMAC(EVP_sha256(), key.data, (int)key.length, (const uint8_t *)message.data,
			    message.length, digest, NULL));
}

bool crypto_equal(struct slice a, struct slice b)
{
	return a.length == b.length && CRYPTO_memcmp(a.data, b.data, a.length) == 0;
}

static const char alphabet[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

struct slice base64url_encode(struct slice bytes, struct arena *arena)
{
	char *text = arena_allocate(arena, (bytes.length + 2) / 3 * 4 + 1);

	if (!text)
		return SLICE("");

	size_t length = (bytes.length * 4 + 2) / 3;

	EVP_EncodeBlock((uint8_t *)text, (const uint8_t *)bytes.data, (int)bytes.length);
	for (size_t i = 0; i < length; i++)
		if (text[i] == '+' || text[i] == '/')
			text[i] = alphabet[text[i] == '+' ? 62 : 63];
	return slice_make(text, length);
}

bool base64url_decode(struct slice text, struct slice *bytes, struct arena *arena)
{
	uint8_t *decoded = arena_allocate(arena, text.length);
	unsigned bits = 0, bit_count = 0;

	*bytes = slice_make(decoded, 0);
	if (!decoded || text.length % 4 == 1)
		return false;
	for (size_t i = 0; i < text.length; i++) {
		const char *digit = memchr(alphabet, text.data[i], sizeof(alphabet) - 1);

		if (!digit)
			return false;
		bits = bits << 6 | (unsigned)(digit - alphabet);
		bit_count += 6;
		if (bit_count >= 8) {
			bit_count -= 8;
			decoded[bytes->length++] = (uint8_t)(bits >> bit_count);
		}
	}
	return true;
}
