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

static void test_traits_come_back_and_a_record_of_the_release_has_none(void **state)
{
	struct member member = { .name = "a",
				 .weight = 1,
				 .degraded = true,
				 .traits = { .are_known = true,
					     .tunnel_port = 7,
					     .service_count = 1,
					     .services_digest = UINT32_MAX,
					     .zone_difference = "hides one" } },
		      read;
	struct etcd_entry entry = { .key = SLICE("members/a"), .value = SLICE(RECORD(1, 100)) };
	struct error error;
	int64_t instance;

	(void)state;
	assert_true(member_decode(&entry, &read, &instance));
	assert_false(read.traits.are_known || read.traits.tunnel_port || read.degraded);

	member.peer = read.peer;
	assert_true(address_parse(&member.traits.services[0], SLICE("[2001:db8::1]:443"), &error));

	char *text = member_encode(&member, 1);

	entry.value = slice_from_string(text);
	assert_true(member_decode(&entry, &read, &instance) && read.degraded);
	assert_memory_equal(&read.traits, &member.traits, sizeof(read.traits));
	free(text);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_only_a_members_key_holds_a_member),
		cmocka_unit_test(test_a_damaged_or_newer_record_is_refused),
		cmocka_unit_test(test_traits_come_back_and_a_record_of_the_release_has_none),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
