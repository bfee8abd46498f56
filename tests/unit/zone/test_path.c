#include "zone/path.h"
#include "zone/pattern.h"
#include "zone/support.h"

static struct slice normalised(const char *text, bool strict)
{
	struct slice path = slice_from_string(text);

	return path_normalise(&path, strict, scratch()) ? path : SLICE("refused");
}

static void test_each_path_has_one_spelling(void **state)
{
	/* As it comes, in any zone, and in a strict one. */
	static const char *const cases[][3] = {
		{ "/", "/", "/" },
		{ "*", "*", "*" },
		{ "/.well-known/...", "/.well-known/...", "/.well-known/..." },
		{ "/a/./b/../c", "/a/c", "/a/c" },
		{ "/a/b/..", "/a/", "/a/" },
		{ "/a/.", "/a/", "/a/" },
		{ "/a/%2e%2E/b", "/b", "/b" },
		{ "/%61%7e%c3%a9%3f", "/a~%C3%A9%3F", "/a~%C3%A9%3F" },
		{ "/\xc3\xa9", "/%C3%A9", "/%C3%A9" },
		{ "//a//b//", "//a//b//", "/a/b/" },
		{ "/a//../b", "/a/b", "/b" },
		{ "/a%2fb", "/a%2Fb", "/a/b" },
		{ "/a/..%2fb", "refused", "/b" },
		{ "/a\\b", "/a\\b", "refused" },
		{ "/a%5cb", "/a%5Cb", "refused" },
		{ "/a%0a", "/a%0A", "refused" },
		{ "/a/%252e%252e/b", "/a/%252e%252e/b", "refused" },
		{ "/a/..\\b", "refused", "refused" },
		{ "/a/..;x/b", "refused", "refused" },
		{ "/a/..%20/b", "refused", "refused" },
		{ "/..", "refused", "refused" },
		{ "/a/../../b", "refused", "refused" },
		{ "/a%00", "refused", "refused" },
		{ "/a%", "refused", "refused" },
		{ "/%%32e", "refused", "refused" },
		{ "/a#b", "refused", "refused" },
		{ "a", "refused", "refused" },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
		assert_slice(normalised(cases[i][0], false), cases[i][1]);
		assert_slice(normalised(cases[i][0], true), cases[i][2]);
	}
}

/* Were it not so, an origin that normalises again could arrive at another path. */
static void test_normalising_again_changes_nothing(void **state)
{
	static const char *const parts[] = { "/", ".", "a", "%2e", "%2F", "%25", "2e", ";" };
	size_t accepted = 0;

	(void)state;
	for (unsigned choice = 0; choice < 1 << 16; choice++) {
		bool strict = choice & 1;
		struct slice path = SLICE("/");

		for (unsigned shift = 1; shift < 16; shift += 3)
			path = ARENA_JOIN(scratch(), path,
					  slice_from_string(parts[choice >> shift & 7]));
		if (!path_normalise(&path, strict, scratch()))
			continue;

		const char *once = arena_copy(scratch(), path).data;

		assert_slice(normalised(once, strict), once);
		assert_null(strstr(once, "/../"));
		accepted++;
	}
	assert_true(accepted > 1 << 15);
}

static void test_a_plain_path_costs_no_memory(void **state)
{
	struct slice path = SLICE("/videos/42/segment-7.ts");
	struct arena none;

	(void)state;
	arena_init(&none, 0);
	assert_true(path_normalise(&path, true, &none));
	assert_false(none.overflowed);
}

static bool matches(const char *pattern, const char *text)
{
	struct slice only = slice_from_string(pattern);

	return patterns_match(&(struct slice_list){ &only, 1 }, slice_from_string(text),
			      PATTERN_EXACT_CASE);
}

static void test_patterns(void **state)
{
	(void)state;
	assert_true(matches("/a/*", "/a/"));
	assert_true(matches("/a/*", "/a/b/c"));
	assert_true(matches("*.ts", "/a.ts/b.ts"));
	assert_true(matches("/*/hd/*.ts", "/x/hd/hd/1.ts"));
	assert_false(matches("/a/*", "/a"));
	assert_false(matches("/a", "/ab"));
	assert_false(matches("*.ts", "/a.tsx"));
	assert_false(matches("/a", "/A"));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		ZONE_TEST(test_each_path_has_one_spelling),
		ZONE_TEST(test_normalising_again_changes_nothing),
		ZONE_TEST(test_a_plain_path_costs_no_memory),
		ZONE_TEST(test_patterns),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
