/* Which origin a request goes to, and which addresses it never does. */
#include "origin/balance.h"
#include "origin/self.h"
#include "support/table.h"

#define PATH_COUNT 4000

static const char *const urls[] = { "http://a.test", "http://b.test", "http://c.test" };

static struct origin_group *create(enum origin_balance balance, const unsigned *weights,
				   size_t count)
{
	struct origin_options options = {
		.urls = urls, .url_count = count, .balance = balance, .weights = weights
	};

	return origin_group_create(&options, &(struct error){ "" });
}

static ptrdiff_t first_choice(struct origin_group *group, unsigned path, size_t shift)
{
	struct origin_order order;
	struct arena arena;

	arena_init(&arena, MIB);

	struct http_request request = { .target = arena_printf(&arena, "/%u", path) };

	assert_true(origin_order_make(&order, group, &request, shift, &arena));

	ptrdiff_t index = order.origins[0] - group->origins;

	arena_release(&arena);
	return index;
}

static void a_new_origin_takes_its_weight_of_the_paths_and_moves_no_others(void **state)
{
	static const unsigned weights[] = { 1, 5, 2 };
	struct origin_group *two = create(ORIGIN_BY_HASH, weights, 2);
	struct origin_group *three = create(ORIGIN_BY_HASH, weights, 3);
	unsigned counts[3] = { 0 };

	(void)state;
	for (unsigned path = 0; path < PATH_COUNT; path++) {
		ptrdiff_t index = first_choice(three, path, 0);

		assert_true(index == 2 || index == first_choice(two, path, 0));
		counts[index]++;
	}
	for (size_t i = 0; i < ARRAY_LENGTH(counts); i++)
		assert_in_range(counts[i], weights[i] * PATH_COUNT / 8 - 100,
				weights[i] * PATH_COUNT / 8 + 100);
	origin_group_drop(two);
	origin_group_drop(three);
}

static void retries_begin_with_each_origin_in_turn(void **state)
{
	(void)state;
	for (enum origin_balance balance = ORIGIN_IN_ORDER; balance <= ORIGIN_BY_HASH; balance++) {
		struct origin_group *group = create(balance, (unsigned[]){ 9, 1, 0 }, 3);
		unsigned seen = 0;

		for (size_t shift = 1; shift <= 3; shift++)
			seen |= 1U << first_choice(group, 0, shift);
		assert_int_equal(seen, 7);
		origin_group_drop(group);
	}
}

static struct address address_of(const char *text)
{
	struct address address;

	assert_true(address_parse(&address, slice_from_string(text), &(struct error){ "" }));
	return address;
}

static void every_spelling_of_a_listener_is_this_node(void **state)
{
	static const struct {
		const char *address;
		bool is_own;
	} rows[] = {
		{ "127.0.0.9:80", true },     { "0.0.0.0:80", true },
		{ "127.0.0.1:81", false },    { "[::ffff:127.0.0.1]:80", true },
		{ "203.0.113.77:80", false }, { "[::1]:80", false },
		{ "192.0.2.1:443", true },    { "127.0.0.1:443", false },
		{ "[::]:8443", true },
	};
	const struct address listeners[] = { address_of("0.0.0.0:80"), address_of("192.0.2.1:443"),
					     address_of("[::1]:8443") };

	(void)state;
	origin_self_set(listeners, ARRAY_LENGTH(listeners));
	for_each_row(row, rows) {
		struct address address = address_of(row->address);

		expect_number(row->address, origin_self_has(&address), row->is_own);
	}
	origin_self_set(NULL, 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_new_origin_takes_its_weight_of_the_paths_and_moves_no_others),
		cmocka_unit_test(retries_begin_with_each_origin_in_turn),
		cmocka_unit_test(every_spelling_of_a_listener_is_this_node),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
