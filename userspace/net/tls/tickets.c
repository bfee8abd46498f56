#include "net/tls/tickets.h"

#include <inttypes.h>
#include <openssl/crypto.h>
#include <openssl/rand.h>

/* The first line. Each other has a period's number and its key in hexadecimal. */
#define HEADING "ringside-ticket-keys 1"
#define HEX_BYTES (2 * sizeof(((struct ticket_key *)NULL)->random))
#define KEYS_PER_PERIOD (TICKET_MAX_KEYS / 3)

void ticket_keys_init(struct ticket_keys *keys, int64_t period_ms)
{
	*keys = (struct ticket_keys){ .lock = PTHREAD_MUTEX_INITIALIZER, .period_ms = period_ms };
}

void ticket_keys_release(struct ticket_keys *keys)
{
	OPENSSL_cleanse(keys->items, sizeof(keys->items));
}

static bool is_live(const struct ticket_key *key, uint64_t period)
{
	return key->period + 1 >= period && key->period <= period + 1;
}

static const struct ticket_key *first_of(const struct ticket_keys *keys, uint64_t period)
{
	for (size_t i = 0; i < keys->count; i++)
		if (keys->items[i].period == period)
			return &keys->items[i];
	return NULL;
}

static const struct ticket_key *named(const struct ticket_keys *keys, const unsigned char *name)
{
	for (size_t i = 0; i < keys->count; i++)
		if (memcmp(keys->items[i].random.name, name, TICKET_NAME_BYTES) == 0)
			return &keys->items[i];
	return NULL;
}

/* Three periods are live at once, so there is always room for the first key of each. */
static void add(struct ticket_keys *keys, const struct ticket_key *key, uint64_t period)
{
	size_t alike = 0;

	for (size_t i = 0; i < keys->count; i++)
		alike += keys->items[i].period == key->period;
	if (is_live(key, period) && alike < KEYS_PER_PERIOD && !named(keys, key->random.name))
		keys->items[keys->count++] = *key;
}

/* With the lock held. Returns the present period. No key follows from another. */
static uint64_t rotate(struct ticket_keys *keys, int64_t wall_ms)
{
	uint64_t period = (uint64_t)(wall_ms / keys->period_ms);
	size_t kept = 0;

	for (size_t i = 0; i < keys->count; i++)
		if (is_live(&keys->items[i], period))
			keys->items[kept++] = keys->items[i];
	OPENSSL_cleanse(keys->items + kept, (keys->count - kept) * sizeof(*keys->items));
	keys->count = kept;
	for (uint64_t wanted = period; wanted <= period + 1; wanted++) {
		struct ticket_key *key = &keys->items[keys->count];

		if (!first_of(keys, wanted) &&
		    RAND_priv_bytes((unsigned char *)&key->random, sizeof(key->random)) == 1) {
			key->period = wanted;
			keys->count++;
		}
	}
	return period;
}

enum ticket_match ticket_keys_find(struct ticket_keys *keys, int64_t wall_ms,
				   const unsigned char *name, struct ticket_key *key)
{
	pthread_mutex_lock(&keys->lock);

	const struct ticket_key *sealer = first_of(keys, rotate(keys, wall_ms));
	const struct ticket_key *found = name ? named(keys, name) : sealer;

	if (found)
		*key = *found;
	pthread_mutex_unlock(&keys->lock);
	if (!found)
		return TICKET_KEY_NONE;
	return found == sealer ? TICKET_KEY_SEALS : TICKET_KEY_OPENS_ONLY;
}

static void write_key(struct buffer *text, const struct ticket_key *key)
{
	char hex[HEX_BYTES + 1];

	OPENSSL_buf2hexstr_ex(hex, sizeof(hex), NULL, (const unsigned char *)&key->random,
			      sizeof(key->random), '\0');
	buffer_printf(text, "%" PRIu64 " %s\n", key->period, hex);
	OPENSSL_cleanse(hex, sizeof(hex));
}

void ticket_keys_export(struct ticket_keys *keys, int64_t wall_ms, bool all, struct buffer *text)
{
	pthread_mutex_lock(&keys->lock);

	uint64_t now = rotate(keys, wall_ms);

	buffer_append(text, SLICE(HEADING "\n"));
	for (uint64_t period = now ? now - 1 : 0; period <= now + 1; period++)
		for (size_t i = 0; i < keys->count; i++)
			if (all ? keys->items[i].period == period
				: &keys->items[i] == first_of(keys, period))
				write_key(text, &keys->items[i]);
	pthread_mutex_unlock(&keys->lock);
}

static bool read_key(struct ticket_key *key, struct slice line)
{
	char hex[HEX_BYTES + 1] = "";
	size_t length = 0;

	if (!slice_to_u64(slice_cut(&line, ' '), &key->period) || line.length != HEX_BYTES)
		return false;
	memcpy(hex, line.data, HEX_BYTES);
	OPENSSL_hexstr2buf_ex((unsigned char *)&key->random, sizeof(key->random), &length, hex,
			      '\0');
	OPENSSL_cleanse(hex, sizeof(hex));
	return length == sizeof(key->random);
}

bool ticket_keys_import(struct ticket_keys *keys, int64_t wall_ms, struct slice text)
{
	uint64_t period = (uint64_t)(wall_ms / keys->period_ms);
	bool readable = slice_equal(slice_cut(&text, '\n'), SLICE(HEADING));
	struct ticket_keys merged = { 0 };
	struct ticket_key key;

	while (readable && text.length)
		if ((readable = read_key(&key, slice_cut(&text, '\n'))))
			add(&merged, &key, period);
	pthread_mutex_lock(&keys->lock);
	for (size_t i = 0; i < keys->count; i++)
		add(&merged, &keys->items[i], period);
	if (readable) {
		memcpy(keys->items, merged.items, sizeof(keys->items));
		keys->count = merged.count;
	}
	pthread_mutex_unlock(&keys->lock);
	ticket_keys_release(&merged);
	OPENSSL_cleanse(&key, sizeof(key));
	return readable;
}
