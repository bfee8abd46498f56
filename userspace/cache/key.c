/* OpenSSL 3's EVP digests allocate on every use, and a hit computes a key. */
#define OPENSSL_SUPPRESS_DEPRECATED

#include "cache/key.h"

#include <openssl/sha.h>

#include "cache/rules/vary.h"
#include "purge/purge.h"

/* Each part is preceded by its length, so that no two lists of parts run together alike. */
static void digest(struct store_key *key, const struct slice *parts, size_t count)
{
	SHA256_CTX context;

	SHA256_Init(&context);
	for (size_t i = 0; i < count; i++) {
		uint32_t length = (uint32_t)parts[i].length;

		SHA256_Update(&context, &length, sizeof(length));
		SHA256_Update(&context, parts[i].data, length);
	}
	SHA256_Final(key->bytes, &context);
}

void key_for_url(struct store_key *key, const struct key_source *source)
{
	const struct slice parts[] = {
		source->secure ? SLICE("https") : SLICE("http"),
		slice_make(source->purge_identity, PURGE_IDENTITY_BYTES),
		source->zone,
		source->host,
		source->target,
		source->extra,
	};

	digest(key, parts, ARRAY_LENGTH(parts) - !source->extra.length);
}

void key_for_variant(struct store_key *key, const struct identifier *variant)
{
	const struct slice parts[] = { SLICE("variant"), slice_make(variant, sizeof(*variant)) };

	digest(key, parts, ARRAY_LENGTH(parts));
}

void key_for_chunk(struct store_key *key, const struct identifier *body, uint64_t index)
{
	const struct slice parts[] = { SLICE("chunk"), slice_make(body, sizeof(*body)),
				       slice_make(&index, sizeof(index)) };

	digest(key, parts, ARRAY_LENGTH(parts));
}

/* Another format of recoding needs another first part. */
void key_for_recoding(struct store_key *key, const struct identifier *body, struct slice coding)
{
	const struct slice parts[] = { SLICE("recoding 1"), slice_make(body, sizeof(*body)),
				       coding };

	digest(key, parts, ARRAY_LENGTH(parts));
}

bool key_select(struct identifier *selector, struct slice vary, const struct http_fields *request)
{
	struct buffer values = { 0 };
	struct store_key full;

	*selector = (struct identifier){ 0 };
	if (!vary.length)
		return true;
	vary_select(vary, request, &values);

	const struct slice parts[] = { vary, buffer_slice(&values) };
	bool complete = !values.failed;

	digest(&full, parts, ARRAY_LENGTH(parts));
	memcpy(selector, &full, sizeof(*selector));
	buffer_release(&values);
	return complete;
}
