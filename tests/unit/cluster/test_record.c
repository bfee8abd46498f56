#include "cluster/record.h"
#include "zone/support.h"

#define RECORD(version, weight) \
	"{\"version\":" #version ",\"weight\":" #weight ",\"peer\":\"192.0.2.1:7443\"}"

static bool decodes(const char *key, const char *value)
{
	struct etcd_entry entry = { .key = slice_from_string(key),
				    .value = slice_from_string(value) };
	struct member member;
	int64_t instance;

	return member_decode(&entry, &member, &instance);
}

static void test_only_a_members_key_holds_a_member(void **state)
{
	(void)state;
	assert_true(decodes("members/a", RECORD(1, 100)));
	assert_false(decodes("m", RECORD(1, 100)));
	assert_false(decodes("members/", RECORD(1, 100)));
	assert_false(decodes("elsewhere", RECORD(1, 100)));
}

static void test_a_damaged_or_newer_record_is_refused(void **state)
{
	(void)state;
	assert_false(decodes("members/a", "{"));
	assert_false(decodes("members/a", RECORD(1, 0)));
	assert_false(decodes("members/a", RECORD(2, 100)));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_only_a_members_key_holds_a_member),
		cmocka_unit_test(test_a_damaged_or_newer_record_is_refused),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
