#include "base/list.h"
#include "support/table.h"

static void test_moving_all_appends_in_order(void **state __attribute__((unused)))
{
	struct list head, source, links[4];

	for (size_t count = 0; count <= ARRAY_LENGTH(links); count++) {
		for (size_t kept = 0; kept <= count; kept++) {
			const struct list *at = &head;

			list_init(&head);
			list_init(&source);
			for (size_t i = 0; i < count; i++)
				list_append(i < kept ? &head : &source, &links[i]);
			list_move_all(&head, &source);
			assert_true(source.next == &source && source.previous == &source);
			for (size_t i = 0; i <= count; i++, at = at->next) {
				assert_ptr_equal(at->next, i < count ? &links[i] : &head);
				assert_ptr_equal(at->next->previous, at);
			}
		}
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_moving_all_appends_in_order),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
