/*
 * AES-128-GCM from Intel's IPsec library. It uses the vector AES instructions, which OpenSSL 3.0
 * does not, and is three times as fast where the processor has them. The library is optional.
 */
#pragma once

#include "base/slice.h"

#define VECTOR_GCM_TAG_BYTES 16

struct vector_gcm;

/* Loads the library if it is installed and would be faster. It reads files. Any thread, any time.
 */
bool vector_gcm_load(void);

/* For a key of 16 bytes. NULL without memory, or unless vector_gcm_load() has said true. */
struct vector_gcm *vector_gcm_create(const unsigned char *key);

/* Wipes the key. NULL is ignored. */
void vector_gcm_destroy(struct vector_gcm *gcm);

/* Writes the ciphertext of `text` and `last_byte`, then the tag. The nonce has 12 bytes. */
void vector_gcm_seal(const struct vector_gcm *gcm, const unsigned char *nonce,
		     struct slice associated, struct slice text, unsigned char last_byte,
		     unsigned char *output);
