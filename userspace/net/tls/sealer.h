/*
 * The sending half of TLS 1.3's record layer (RFC 8446, section 5.2), for a connection whose
 * handshake is over. It encrypts from where the plaintext lies to where it will be sent from, which
 * SSL_write() does with a copy on either side.
 */
#pragma once

#include <openssl/evp.h>

#include "base/buffer.h"
#include "net/tls/vector_gcm.h"

#define TLS_SEALER_NONCE_BYTES 12

/* AES-GCM's safety margin allows 2^24.5 records to a key (section 5.5). */
#define TLS_SEALER_RECORDS_PER_KEY ((uint64_t)1 << 24)

struct tls_sealer {
	/* Set by the caller before tls_sealer_start(). */
	unsigned char secret[EVP_MAX_MD_SIZE];
	size_t secret_bytes;
	uint64_t sequence; /* records that were sent under this secret */

	bool update_due; /* the caller may set it: a KeyUpdate then precedes the next record */

	EVP_CIPHER_CTX *cipher; /* NULL until it has started */
	struct vector_gcm *faster; /* if set, it encrypts in place of `cipher` */
	const EVP_MD *digest;
	unsigned char nonce_base[TLS_SEALER_NONCE_BYTES];
	bool failed;
};

/* After a failure it seals nothing. */
bool tls_sealer_start(struct tls_sealer *sealer, const EVP_CIPHER *cipher, const EVP_MD *digest);

/* Appends records of that content type to `output`. A failure is final. */
bool tls_sealer_seal(struct tls_sealer *sealer, unsigned char type, struct slice plaintext,
		     struct buffer *output);

/* Wipes the keys. Harmless on a zeroed sealer. */
void tls_sealer_release(struct tls_sealer *sealer);
