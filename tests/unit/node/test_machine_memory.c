#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/macros.h"
#include "node/machine_memory.h"

#define ROOT "tests/unit/node/cgroups"

static void the_lowest_limit_among_the_ancestors_counts(void **state)
{
	(void)state;
	assert_int_equal(machine_memory_bytes(ROOT "/version2", ROOT), 64 * MIB);
	assert_int_equal(machine_memory_bytes(ROOT "/version1", ROOT), 32 * MIB);
}

static void without_a_limit_it_is_the_machines(void **state)
{
	uint64_t bytes = machine_memory_bytes(ROOT "/missing", ROOT);

	(void)state;
	assert_in_range(bytes, 128 * MIB, UINT64_MAX / 2);
	assert_int_equal(machine_memory_bytes(ROOT "/version2", ROOT "/missing"), bytes);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(the_lowest_limit_among_the_ancestors_counts),
		cmocka_unit_test(without_a_limit_it_is_the_machines),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
