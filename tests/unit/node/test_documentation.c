#include <glob.h>

#include "config/schema.h"
#include "zone/settings.h"
#include "zone/support.h"

#define MAIN_PAGE "docs/configuration.md"

struct manual {
	const char *text;
	const struct value_type *described[64];
	size_t described_count, key_count;
};

static struct slice read_whole(const char *path)
{
	struct buffer contents = { 0 };
	struct error error;

	if (!reader_read_file(&(struct config_flags){ 0 }, path, MIB, &contents, &error))
		fail_msg("%s", error.text);

	struct slice text = arena_copy(scratch(), buffer_slice(&contents));

	buffer_release(&contents);
	return text;
}

/* A section that is used twice, such as a certificate's, is described where it first appears. */
static bool is_new(struct manual *manual, const struct value_type *section)
{
	for (size_t i = 0; i < manual->described_count; i++)
		if (manual->described[i] == section)
			return false;
	assert_true(manual->described_count < ARRAY_LENGTH(manual->described));
	manual->described[manual->described_count++] = section;
	return true;
}

static void expect_row(const char *table, const char *name, const struct key *key)
{
	struct slice start = arena_printf(scratch(), "\n| `%s` |", name);
	struct slice row = slice_from_string(strstr(table, start.data));

	if (!row.length)
		fail_msg("`%s` is not documented", name);
	row = slice_skip(row, start.length);

	const char *fallback = arena_copy(scratch(), slice_cut(&row, '|')).data;

	if (!!strstr(fallback, "required") != !!(key->flags & KEY_REQUIRED))
		fail_msg("the documentation is wrong about whether `%s` is required", name);
	if (key->fallback && strcmp(key->fallback, "{}") != 0 &&
	    !strstr(fallback, arena_printf(scratch(), "`%s`", key->fallback).data))
		fail_msg("`%s` is not documented with its default, `%s`", name, key->fallback);
}

/* NOLINTNEXTLINE(misc-no-recursion): the tables have no cycle */
static void expect_section(struct manual *manual, const char *table, const char *prefix,
			   const struct value_type *section)
{
	for (const struct key *key = section->keys; key->name; key++) {
		const char *name = arena_printf(scratch(), "%s%s", prefix, key->name).data;

		expect_row(table, name, key);
		manual->key_count++;
		if (key->type == &zone_section)
			expect_section(manual, strstr(manual->text, "\n## A zone"), "", key->type);
		else if (key->type->keys && is_new(manual, key->type))
			expect_section(manual, table, arena_printf(scratch(), "%s.", name).data,
				       key->type);
	}
}

/* The rows of all tables that are headed "key". */
static size_t count_key_rows(struct slice text)
{
	bool in_table = false;
	size_t count = 0;

	while (text.length) {
		struct slice line = slice_cut(&text, '\n');

		in_table = line.length && (in_table || slice_starts_with(line, SLICE("| key |")));
		count += in_table && slice_starts_with(line, SLICE("| `"));
	}
	return count;
}

/* The main page comes first, so that all other pages follow its heading for zones. */
static struct slice read_pages(void)
{
	struct slice text = read_whole(MAIN_PAGE);
	glob_t pages;

	assert_int_equal(glob("docs/*.md", 0, NULL, &pages), 0);
	for (size_t i = 0; i < pages.gl_pathc; i++)
		if (strcmp(pages.gl_pathv[i], MAIN_PAGE) != 0)
			text = ARENA_JOIN(scratch(), text, read_whole(pages.gl_pathv[i]));
	globfree(&pages);
	return text;
}

static void test_the_manual_has_every_key_and_no_other(void **state)
{
	struct slice text = read_pages();
	struct manual manual = { .text = text.data };

	(void)state;
	expect_section(&manual, manual.text, "", config_schema());
	assert_int_equal(count_key_rows(text), manual.key_count);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		ZONE_TEST(test_the_manual_has_every_key_and_no_other),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
