/* The keys under which the cache stores things. How they are derived is part of the disk format. */
#pragma once

#include "http/fields.h"
#include "store/store.h"

/* 128 bits that name one body, one variant, or one set of selecting header values. */
struct identifier {
	uint8_t bytes[16];
};

static inline bool identifier_equal(const struct identifier *a, const struct identifier *b)
{
	return memcmp(a, b, sizeof(*a)) == 0;
}

static inline bool key_equal(const struct store_key *a, const struct store_key *b)
{
	return memcmp(a, b, sizeof(*a)) == 0;
}

/* One of the key's four 64-bit words. Each table uses its own, so that they spread apart. */
static inline uint64_t key_word(const struct store_key *key, unsigned index)
{
	uint64_t word;

	memcpy(&word, key->bytes + index * sizeof(word), sizeof(word));
	return word;
}

/* What tells one URL from another. */
struct key_source {
	const uint8_t *purge_identity;
	struct slice zone;
	bool secure;
	struct slice host, target;
	struct slice extra; /* whatever else the zone counts; mostly empty */
};

void key_for_url(struct store_key *key, const struct key_source *source);
void key_for_variant(struct store_key *key, const struct identifier *variant);
void key_for_chunk(struct store_key *key, const struct identifier *body, uint64_t index);
void key_for_recoding(struct store_key *key, const struct identifier *body, struct slice coding);

/*
 * A digest of the request's values for what `vary` describes, or zero if that is empty. False
 * without memory.
 */
bool key_select(struct identifier *selector, struct slice vary, const struct http_fields *request);
