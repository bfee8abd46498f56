#include <setjmp.h>
#include <stdarg.h>

#include "kernel/heartbeat.h"

#include <cmocka.h>

#define TIMEOUT_MS 800

static void look(struct heartbeat_watch *watch, unsigned times, uint32_t count, unsigned state)
{
	while (times--)
		heartbeat_look(watch, (struct xdp_heartbeats){ count, state }, TIMEOUT_MS);
}

static void test_a_member_is_silent_after_the_timeout_and_until_its_next_heartbeat(void **state)
{
	struct heartbeat_watch watch = { 0 };

	(void)state;
	look(&watch, 1, 1, XDP_MEMBER_DEGRADED);
	look(&watch, 7, 1, XDP_MEMBER_DEGRADED);
	assert_int_equal(watch.verdict, XDP_MEMBER_DEGRADED);
	look(&watch, 1, 1, XDP_MEMBER_DEGRADED);
	assert_int_equal(watch.verdict, XDP_MEMBER_SILENT);
	look(&watch, 1, 2, XDP_MEMBER_ACTIVE);
	assert_int_equal(watch.verdict, XDP_MEMBER_ACTIVE);
}

static void test_a_newcomer_has_the_same_time_for_its_first(void **state)
{
	struct heartbeat_watch watch = { 0 };

	(void)state;
	look(&watch, 7, 0, 0);
	assert_false(watch.has_verdict);
	look(&watch, 1, 0, 0);
	assert_true(watch.has_verdict && watch.verdict == XDP_MEMBER_SILENT);
}

static void test_a_state_of_a_later_version_counts_as_draining(void **state)
{
	struct heartbeat_watch watch = { 0 };

	(void)state;
	look(&watch, 1, 1, 200);
	assert_int_equal(watch.verdict, XDP_MEMBER_DRAINING);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(
			test_a_member_is_silent_after_the_timeout_and_until_its_next_heartbeat),
		cmocka_unit_test(test_a_newcomer_has_the_same_time_for_its_first),
		cmocka_unit_test(test_a_state_of_a_later_version_counts_as_draining),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
