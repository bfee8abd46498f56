/* Arenas, buffers, pools and huge pages. */
#include <sys/mman.h>
#include <unistd.h>

#include "base/buffer.h"
#include "base/huge.h"
#include "base/pool.h"
#include "support/table.h"

static void test_an_arena_overflow_is_sticky(void **state __attribute__((unused)))
{
	struct arena arena;

	arena_init(&arena, 8 * KIB);
	assert_non_null(arena_allocate(&arena, 3000));
	assert_false(arena.overflowed);
	assert_null(arena_allocate(&arena, 8 * KIB));
	assert_null(arena_allocate(&arena, SIZE_MAX));
	expect_text("a small copy still fits", arena_copy(&arena, SLICE("x")), "x");
	assert_true(arena.overflowed);
	arena_release(&arena);
}

static void test_arena_text_keeps_its_place_across_blocks(void **state __attribute__((unused)))
{
	struct slice numbers[1000];
	struct arena arena;

	arena_init(&arena, MIB);
	for (size_t i = 0; i < ARRAY_LENGTH(numbers); i++)
		numbers[i] = arena_decimal(&arena, UINT64_MAX - i);
	for (size_t i = 0; i < ARRAY_LENGTH(numbers); i++)
		expect_text("a number", numbers[i], arena_printf(&arena, "%zu", SIZE_MAX - i).data);
	expect_text("join", ARENA_JOIN(&arena, SLICE("a"), (struct slice){ 0 }, SLICE("b")), "ab");
	arena_release(&arena);
}

static void test_a_buffer_is_a_queue(void **state __attribute__((unused)))
{
	struct buffer buffer = { 0 };

	for (unsigned i = 0; i < 10000; i++) {
		buffer_printf(&buffer, "%04u", i);
		if (i >= 2)
			buffer_consume(&buffer, 4);
	}
	buffer_append_decimal(&buffer, 0);
	expect_text("the rest", buffer_slice(&buffer), "999899990");
	assert_in_range(buffer.capacity, 1, 4 * KIB);
	buffer_release(&buffer);
}

static void test_a_buffer_failure_is_sticky(void **state __attribute__((unused)))
{
	struct buffer buffer = { 0 };

	buffer_append(&buffer, SLICE("kept"));
	assert_null(buffer_reserve(&buffer, SIZE_MAX / 3));
	buffer_append(&buffer, SLICE("lost"));
	assert_true(buffer.failed);
	expect_text("the contents", buffer_slice(&buffer), "kept");
	buffer_release(&buffer);
}

static void test_pool_sizes(void **state __attribute__((unused)))
{
	assert_int_equal(pool_round(0), 512);
	assert_int_equal(pool_round(4096), 4096);
	assert_int_equal(pool_round(4097), 8192);
}

static bool is_mapped(char *page)
{
	return msync(page, 1, MS_ASYNC) == 0;
}

static void test_huge_memory_is_aligned_zeroed_and_given_back(void **state __attribute__((unused)))
{
	static const size_t sizes[] = { 1, 2 * MIB, 2 * MIB + 1 };
	size_t page = (size_t)getpagesize();

	for_each_row(size, sizes) {
		char *memory = huge_allocate(*size);

		assert_non_null(memory);
		assert_int_equal((uintptr_t)memory % (2 * MIB), 0);
		assert_true(!memory[0] && memcmp(memory, memory + 1, *size - 1) == 0);
		memory[0] = memory[*size - 1] = 1;
		assert_false(is_mapped(memory + align_up(*size, page)));
		huge_free(memory, *size);
		assert_false(is_mapped(memory) || is_mapped(memory + align_down(*size - 1, page)));
	}
	assert_null(huge_allocate(SIZE_MAX / 2));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_an_arena_overflow_is_sticky),
		cmocka_unit_test(test_arena_text_keeps_its_place_across_blocks),
		cmocka_unit_test(test_a_buffer_is_a_queue),
		cmocka_unit_test(test_a_buffer_failure_is_sticky),
		cmocka_unit_test(test_pool_sizes),
		cmocka_unit_test(test_huge_memory_is_aligned_zeroed_and_given_back),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
