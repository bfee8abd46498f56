#include "net/rig.h"
#include "net/tls/tickets.h"

#define PERIOD_MS INT64_C(1000)
#define NOW_MS (500 * PERIOD_MS)

static struct ticket_key sealer(struct ticket_keys *keys, int64_t wall_ms)
{
	struct ticket_key key;

	assert_int_equal(ticket_keys_find(keys, wall_ms, NULL, &key), TICKET_KEY_SEALS);
	return key;
}

static enum ticket_match match(struct ticket_keys *keys, int64_t wall_ms, struct ticket_key wanted)
{
	struct ticket_key key;
	enum ticket_match found = ticket_keys_find(keys, wall_ms, wanted.random.name, &key);

	if (found != TICKET_KEY_NONE)
		assert_memory_equal(&key.random, &wanted.random, sizeof(key.random));
	return found;
}

static void copy(struct ticket_keys *to, struct ticket_keys *from, int64_t wall_ms)
{
	struct buffer text = { 0 };

	ticket_keys_export(from, wall_ms, false, &text);
	assert_true(ticket_keys_import(to, wall_ms, buffer_slice(&text)));
	buffer_release(&text);
}

static void a_key_seals_for_one_period_and_opens_for_one_more(void **state)
{
	struct ticket_keys keys;

	(void)state;
	ticket_keys_init(&keys, PERIOD_MS);

	struct ticket_key first = sealer(&keys, NOW_MS);

	assert_int_equal(match(&keys, NOW_MS + PERIOD_MS - 1, first), TICKET_KEY_SEALS);
	assert_int_equal(match(&keys, NOW_MS + PERIOD_MS, first), TICKET_KEY_OPENS_ONLY);
	assert_int_equal(match(&keys, NOW_MS + 2 * PERIOD_MS - 1, first), TICKET_KEY_OPENS_ONLY);
	assert_int_equal(match(&keys, NOW_MS + 2 * PERIOD_MS, first), TICKET_KEY_NONE);
	assert_null(memmem(&keys, sizeof(keys), first.random.cipher, sizeof(first.random.cipher)));
}

static void nodes_that_have_agreed_once_agree_through_the_next_rotation(void **state)
{
	struct ticket_keys a, b;

	(void)state;
	ticket_keys_init(&a, PERIOD_MS);
	ticket_keys_init(&b, PERIOD_MS);

	struct ticket_key own = sealer(&b, NOW_MS);

	copy(&b, &a, NOW_MS);
	assert_int_equal(match(&b, NOW_MS, sealer(&a, NOW_MS)), TICKET_KEY_SEALS);
	assert_int_equal(match(&b, NOW_MS, own), TICKET_KEY_OPENS_ONLY);

	struct ticket_key next = sealer(&a, NOW_MS + PERIOD_MS);

	/* The other's clock may be behind. */
	assert_int_equal(match(&b, NOW_MS, next), TICKET_KEY_OPENS_ONLY);
	assert_int_equal(match(&b, NOW_MS + PERIOD_MS, next), TICKET_KEY_SEALS);
	assert_int_equal(match(&b, NOW_MS + 2 * PERIOD_MS, sealer(&a, NOW_MS + 2 * PERIOD_MS)),
			 TICKET_KEY_NONE);
}

static void any_number_of_imports_fit_and_bad_text_changes_nothing(void **state)
{
	static const char *const texts[] = { "", "ringside-ticket-keys 2\n",
					     "ringside-ticket-keys 1\n500 00ff\n" };
	struct ticket_keys keys, other;

	(void)state;
	ticket_keys_init(&keys, PERIOD_MS);
	for (int64_t i = 0; i < 40; i++) {
		ticket_keys_init(&other, PERIOD_MS);
		copy(&keys, &other, NOW_MS + i * PERIOD_MS / 10);
	}

	int64_t now_ms = NOW_MS + 3 * PERIOD_MS;

	for (size_t i = 0; i < ARRAY_LENGTH(texts); i++)
		assert_false(ticket_keys_import(&keys, now_ms, slice_from_string(texts[i])));
	assert_int_equal(match(&keys, now_ms, sealer(&other, now_ms)), TICKET_KEY_SEALS);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_key_seals_for_one_period_and_opens_for_one_more),
		cmocka_unit_test(nodes_that_have_agreed_once_agree_through_the_next_rotation),
		cmocka_unit_test(any_number_of_imports_fit_and_bad_text_changes_nothing),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
