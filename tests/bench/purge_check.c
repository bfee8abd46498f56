/* What it costs to check one stored response against the purge rules, by how many there are. */
#include <stdio.h>

#include "base/clock.h"
#include "purge/table.h"

#define SEED 1
#define URL_BYTES 128
#define SUBJECT_COUNT 4096

static struct slice make_url(char text[URL_BYTES], size_t number, const char *file)
{
	int length = snprintf(text, URL_BYTES, "media.example.com/v/%0*zu/%s", (int)(number % 64),
			      number, file);

	return slice_make(text, (size_t)length);
}

static struct purge_table *make_table(size_t rule_count)
{
	struct purge_table *table = purge_table_create(NULL, 0, rule_count);
	char text[URL_BYTES];

	for (size_t i = 0; table && i < rule_count; i++) {
		struct purge_rule rule = {
			.kind = (enum purge_kind)(i % PURGE_BY_ZONE),
			.zone = SLICE("media"),
			.text = make_url(text, i, ""),
		};
		struct purge_entry entry = purge_entry_make(&rule, SEED);

		entry.sequence = i + 1;
		purge_table_add(table, &entry);
	}
	return table;
}

/* No rule covers the subjects, as for nearly every hit. */
static double time_check_ns(const struct purge_table *table, size_t checks)
{
	static char texts[SUBJECT_COUNT][URL_BYTES];
	static struct slice urls[SUBJECT_COUNT];
	struct http_field tags = { SLICE("Cache-Tag"), SLICE("video,hd,sport"), HTTP_CACHE_TAG };
	struct http_fields fields = { .items = &tags, .count = 1 };
	struct purge_subject subject = { .zone = SLICE("media"), .fields = &fields };

	for (size_t i = 0; i < SUBJECT_COUNT; i++)
		urls[i] = make_url(texts[i], PURGE_MAX_RULES + i, "segment.ts");

	int64_t start_us = clock_monotonic_us();

	for (size_t i = 0; i < checks; i++) {
		subject.url = urls[i % SUBJECT_COUNT];

		enum purge_effect effect = purge_table_check(table, SEED, &subject, 0);

		assert(effect == PURGE_NONE);
	}
	return (double)(clock_monotonic_us() - start_us) * 1000 / (double)checks;
}

int main(int argc, char **argv)
{
	bool smoke = argc > 1 && strcmp(argv[1], "--smoke") == 0;

	puts("| purge rules outstanding | ns per check |\n|---:|---:|");
	for (size_t count = 10; count <= (smoke ? 1000 : PURGE_MAX_RULES); count *= 10) {
		struct purge_table *table = make_table(count);

		if (!table)
			return 1;
		printf("| %zu | %.0f |\n", count, time_check_ns(table, smoke ? 10000 : 2000000));
		purge_table_destroy(table);
	}
	return 0;
}
