/* The digests and encodings that tokens and signatures are made of. */
#pragma once

#include "base/arena.h"

#define SHA256_BYTES 32
#define MD5_BYTES 16

/* Each is false if OpenSSL fails, and then leaves nothing in its error queue. */
bool crypto_md5(struct slice message, uint8_t digest[MD5_BYTES]);
bool crypto_sha256(struct slice message, uint8_t digest[SHA256_BYTES]);
bool crypto_hmac_sha256(struct slice key, struct slice message, uint8_t digest[SHA256_BYTES]);

/* In time that depends only on the lengths. */
bool crypto_equal(struct slice a, struct slice b);

/* Without padding. Decoding is false for any other character, and if the arena overflows. */
struct slice base64url_encode(struct slice bytes, struct arena *arena);
bool base64url_decode(struct slice text, struct slice *bytes, struct arena *arena);
