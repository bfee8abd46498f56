#include "net/tls/sealer.h"

#include <openssl/core_names.h>
#include <openssl/hmac.h>
#include <openssl/ssl.h>

#define TAG_BYTES VECTOR_GCM_TAG_BYTES /* the same in all three suites */
#define OVERHEAD_BYTES (SSL3_RT_HEADER_LENGTH + 1 + TAG_BYTES)
#define MAX_LABEL_BYTES 32

/* HKDF-Expand-Label without a context. No result is longer than the hash, so it is one HMAC. */
static bool expand(const struct tls_sealer *sealer, struct slice label, unsigned char *result,
		   size_t size)
{
	unsigned char info[MAX_LABEL_BYTES + 5] = { 0, (unsigned char)size,
						    (unsigned char)label.length };
	unsigned char block[EVP_MAX_MD_SIZE];

	assert(label.length <= MAX_LABEL_BYTES && size <= sealer->secret_bytes);
	memcpy(info + 3, label.data, label.length);
	info[label.length + 4] = 1;
	if (!HMAC(sealer->digest, sealer->secret, (int)sealer->secret_bytes, info, label.length + 5,
		  block, NULL))
		return false;
	memcpy(result, block, size);
	OPENSSL_cleanse(block, sizeof(block));
	return true;
}

static bool derive_keys(struct tls_sealer *sealer)
{
	unsigned char key[EVP_MAX_KEY_LENGTH];
	size_t key_bytes = (size_t)EVP_CIPHER_CTX_get_key_length(sealer->cipher);
	bool derived =
		expand(sealer, SLICE("tls13 key"), key, key_bytes) &&
		expand(sealer, SLICE("tls13 iv"), sealer->nonce_base, TLS_SEALER_NONCE_BYTES) &&
		EVP_EncryptInit_ex2(sealer->cipher, NULL, key, NULL, NULL);
	bool is_aes_128_gcm = EVP_CIPHER_CTX_get_nid(sealer->cipher) == NID_aes_128_gcm;

	vector_gcm_destroy(sealer->faster);
	sealer->faster = derived && is_aes_128_gcm ? vector_gcm_create(key) : NULL;
	OPENSSL_cleanse(key, sizeof(key));
	return derived;
}

bool tls_sealer_start(struct tls_sealer *sealer, const EVP_CIPHER *cipher, const EVP_MD *digest)
{
	sealer->digest = digest;
	sealer->cipher = EVP_CIPHER_CTX_new();
	sealer->failed = !sealer->cipher || !cipher || !digest ||
			 (size_t)EVP_MD_get_size(digest) != sealer->secret_bytes ||
			 !EVP_EncryptInit_ex2(sealer->cipher, cipher, NULL, NULL, NULL) ||
			 !derive_keys(sealer);
	return !sealer->failed;
}

/* `record` has its header, and room for the rest. */
static bool encrypt_with_openssl(EVP_CIPHER_CTX *cipher, const unsigned char *nonce,
				 struct slice plaintext, unsigned char type, unsigned char *record)
{
	unsigned char *text = record + SSL3_RT_HEADER_LENGTH, *end = text + plaintext.length;
	OSSL_PARAM tag[] = { OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, end + 1,
						     TAG_BYTES),
			     OSSL_PARAM_END };
	int count;

	return EVP_EncryptInit_ex2(cipher, NULL, NULL, nonce, NULL) &&
	       EVP_EncryptUpdate(cipher, NULL, &count, record, SSL3_RT_HEADER_LENGTH) &&
	       EVP_EncryptUpdate(cipher, text, &count, (const unsigned char *)plaintext.data,
				 (int)plaintext.length) &&
	       EVP_EncryptUpdate(cipher, end, &count, &type, 1) &&
	       EVP_EncryptFinal_ex(cipher, end + 1, &count) &&
	       EVP_CIPHER_CTX_get_params(cipher, tag);
}

static bool seal_record(struct tls_sealer *sealer, unsigned char type, struct slice plaintext,
			struct buffer *output)
{
	size_t size = plaintext.length + OVERHEAD_BYTES, inner = size - SSL3_RT_HEADER_LENGTH;
	unsigned char *record = (unsigned char *)buffer_reserve(output, size);
	unsigned char nonce[TLS_SEALER_NONCE_BYTES];

	if (!record)
		return false;
	memcpy(record,
	       (unsigned char[]){ SSL3_RT_APPLICATION_DATA, 3, 3, inner >> 8, inner & 0xff },
	       SSL3_RT_HEADER_LENGTH);
	memcpy(nonce, sealer->nonce_base, sizeof(nonce));
	for (size_t i = 0; i < sizeof(sealer->sequence); i++)
		nonce[sizeof(nonce) - 1 - i] ^= (unsigned char)(sealer->sequence >> 8 * i);
	sealer->sequence++;
	if (sealer->faster)
		vector_gcm_seal(sealer->faster, nonce, slice_make(record, SSL3_RT_HEADER_LENGTH),
				plaintext, type, record + SSL3_RT_HEADER_LENGTH);
	else if (!encrypt_with_openssl(sealer->cipher, nonce, plaintext, type, record))
		return false;
	buffer_commit(output, size);
	return true;
}

/* The message goes out under the old key, and asks for no update in return (section 4.6.3). */
static bool update_key(struct tls_sealer *sealer, struct buffer *output)
{
	static const char message[] = { SSL3_MT_KEY_UPDATE, 0, 0, 1, SSL_KEY_UPDATE_NOT_REQUESTED };

	if (!seal_record(sealer, SSL3_RT_HANDSHAKE, slice_make(message, sizeof(message)), output))
		return false;
	sealer->update_due = false;
	sealer->sequence = 0;
	return expand(sealer, SLICE("tls13 traffic upd"), sealer->secret, sealer->secret_bytes) &&
	       derive_keys(sealer);
}

bool tls_sealer_seal(struct tls_sealer *sealer, unsigned char type, struct slice plaintext,
		     struct buffer *output)
{
	while (plaintext.length && !sealer->failed) {
		struct slice part =
			slice_make(plaintext.data, MIN(plaintext.length, SSL3_RT_MAX_PLAIN_LENGTH));

		sealer->update_due |= sealer->sequence >= TLS_SEALER_RECORDS_PER_KEY;
		sealer->failed = (sealer->update_due && !update_key(sealer, output)) ||
				 !seal_record(sealer, type, part, output);
		plaintext = slice_skip(plaintext, part.length);
	}
	return !sealer->failed;
}

void tls_sealer_release(struct tls_sealer *sealer)
{
	EVP_CIPHER_CTX_free(sealer->cipher);
	vector_gcm_destroy(sealer->faster);
	OPENSSL_cleanse(sealer, sizeof(*sealer));
}
