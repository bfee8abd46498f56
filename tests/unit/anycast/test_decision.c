#include <setjmp.h>
#include <stdarg.h>

#include "anycast/announcer/decision.h"

#include <cmocka.h>

static const struct config_anycast settings = {
	.probe = { .rise = 2, .fall = 2 },
	.overload.after_ms = 1000,
	.converge_ms = 2000,
	.hold_down_ms = 2000,
	.max_hold_down_ms = 8000,
};

static const struct observation observations[128] = {
	['.'] = { .finding = FINDING_HEALTHY },
	['p'] = { .finding = FINDING_PROBE_FAILED, .problem = "a probe failed" },
	['s'] = { .finding = FINDING_STALLED, .problem = "it stalled" },
	['X'] = { .finding = FINDING_BROKEN, .problem = "it crashed" },
	['d'] = { .draining = true },
	['c'] = { .bad_certificate = true },
	['o'] = { .overloaded = true, .may_shed = true },
	['f'] = { .overloaded = true }, /* at the floor */
	['m'] = { .may_shed = true }, /* calm again, with the leave still held */
	['P'] = { .finding = FINDING_PROBE_FAILED,
		  .problem = "a probe failed",
		  .overloaded = true },
	['S'] = { .finding = FINDING_STALLED, .problem = "it stalled", .overloaded = true },
};

/* One letter for each second. Routes are Announced, degraded, Leaving, - withdrawn, _ converged. */
static const struct story {
	const char *name, *seen, *route, *last_reason;
} stories[] = {
	{ "rises after two good rounds", "..", "-A", "the node is healthy" },
	{ "a failure starts the rise again", ".p..", "-__A", "healthy" },
	{ "single failures pass", "..p.s.p.", "-AAAAAAA", "healthy" },
	{ "falls after two", "..ps", "-AA-", "it stalled" },
	{ "a certain fault needs no second", "..X", "-A-", "it crashed" },
	{ "says what is wrong now", "..Xp", "-A--", "a probe failed" },
	{ "the hold-down doubles up to its limit", "..X..X....X........X........",
	  "-A--A--__A--______A--______A", "healthy" },
	{ "says that it is held down", "..X..X..", "-A--A--_", "held down for 4 s" },
	{ "steadiness resets the hold-down", "..X..X............X..", "-A--A--__AAAAAAAAA--A",
	  "healthy" },
	{ "faults while off the air add nothing", "..XXXX..", "-A--___A", "healthy" },
	{ "a drain lowers, then withdraws", "..ddddd", "-ALL--_", "draining" },
	{ "resume needs no rise", "..d.ddd.", "-ALALL-A", "healthy" },
	{ "a drained node never announces", "dddd", "-___", "draining" },
	{ "a drain does not cut a hold-down short", "..X..Xd...", "-A--A--__A", "healthy" },
	{ "restarts after a drain are no faults", "..dddX..dddX..", "-ALL--_ALL--_A", "healthy" },
	{ "a crash while leaving withdraws at once", "..dX", "-AL-", "it crashed" },
	{ "a bad certificate only degrades", "cccc.", "-dddA", "healthy" },
	{ "overload degrades, and ends slowly", "..oommm", "-AddddA", "healthy" },
	{ "the floor holds a node up", "..fff", "-AAAA", "no leave from the cluster" },
	{ "a lost leave ends the shedding", "..oof", "-AddA", "no leave from the cluster" },
	{ "a full node may turn probes away", "..PPPP", "-AAAAA", "overloaded" },
	{ "overload does not excuse a hang", "..SS", "-AA-", "it stalled" },
};

static void test_story(void **state)
{
	const struct story *story = *state;
	struct decision decision;
	char route[64] = "";

	decision_init(&decision, &settings, 0);
	for (int second = 0; story->seen[second]; second++) {
		decision_observe(&decision, &observations[(uint8_t)story->seen[second]],
				 (int64_t)(second + 1) * 1000);
		route[second] = "-LdA_"[decision.route.converged ? 4 : decision.route.state];
	}
	assert_string_equal(route, story->route);
	assert_non_null(strstr(decision.route.reason, story->last_reason));
}

static void test_a_short_overload_is_ignored(void **state)
{
	struct decision decision;

	(void)state;
	decision_init(&decision, &settings, 0);
	for (int round = 0; round < 20; round++) {
		decision_observe(&decision, &observations[round % 4 ? 'o' : '.'],
				 (int64_t)round * 250);
		assert_false(decision.route.wants_to_shed);
	}
}

int main(void)
{
	struct CMUnitTest tests[1 + ARRAY_LENGTH(stories)] = {
		cmocka_unit_test(test_a_short_overload_is_ignored),
	};

	for (size_t i = 0; i < ARRAY_LENGTH(stories); i++)
		tests[1 + i] = (struct CMUnitTest){ .name = stories[i].name,
						    .test_func = test_story,
						    .initial_state = (void *)&stories[i] };
	return cmocka_run_group_tests(tests, NULL, NULL);
}
