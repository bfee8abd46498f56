/* Taken as text, a pattern's stars are matched only by stars, which match whatever they would. */
#include "zone/review/cover.h"

#include "zone/pattern.h"

bool cover_path(const struct slice_list *patterns, struct slice pattern)
{
	return patterns_admit(patterns, pattern, PATTERN_EXACT_CASE) ||
	       patterns_admit(patterns, SLICE("/*"), PATTERN_EXACT_CASE);
}

bool cover_any_path(struct slice a, struct slice b)
{
	const char *last_a = memrchr(a.data, '*', a.length),
		   *last_b = memrchr(b.data, '*', b.length);

	if (!last_a || !last_b)
		return cover_path(&(struct slice_list){ last_a ? &a : &b, 1 }, last_a ? b : a);

	/* Between its first star and its last, each can take in what the other has there. */
	struct slice end_a = slice_skip(a, (size_t)(last_a + 1 - a.data));
	struct slice end_b = slice_skip(b, (size_t)(last_b + 1 - b.data));
	struct slice start_a = slice_cut(&a, '*'), start_b = slice_cut(&b, '*');

	return (slice_starts_with(start_a, start_b) || slice_starts_with(start_b, start_a)) &&
	       (slice_ends_with(end_a, end_b) || slice_ends_with(end_b, end_a));
}

static bool cover_texts(const struct slice_list *wide, const struct slice_list *narrow,
			enum pattern_case mode)
{
	for (size_t i = 0; i < narrow->count; i++)
		if (!patterns_admit(wide, narrow->items[i], mode))
			return false;
	return narrow->count || patterns_admit(wide, SLICE("*"), mode);
}

static bool cover_test(const struct route_test *wide, const struct route_test *narrow,
		       enum pattern_case mode)
{
	struct slice name = wide->name;

	return patterns_admit(&(struct slice_list){ &name, 1 }, narrow->name, mode) &&
	       cover_texts(&wide->values, &narrow->values, PATTERN_EXACT_CASE);
}

/* Whether passing `narrow` means passing one of the `count` tests at `wide`. */
static bool cover_by_any(const struct route_test *wide, size_t count,
			 const struct route_tests *narrow, enum pattern_case mode)
{
	size_t covered = 0;

	for (size_t i = 0; i < narrow->count; i++) {
		bool is_covered = false;

		for (size_t j = 0; j < count; j++)
			is_covered |= cover_test(&wide[j], &narrow->items[i], mode);
		covered += is_covered;
	}
	return covered && (narrow->needs_all || covered == narrow->count);
}

static bool cover_tests(const struct route_tests *wide, const struct route_tests *narrow,
			enum pattern_case mode)
{
	if (wide->count && !wide->needs_all)
		return cover_by_any(wide->items, wide->count, narrow, mode);
	for (size_t i = 0; i < wide->count; i++)
		if (!cover_by_any(&wide->items[i], 1, narrow, mode))
			return false;
	return true;
}

static bool cover_methods(const struct slice_list *wide, const struct slice_list *narrow)
{
	for (size_t i = 0; wide->count && i < narrow->count; i++)
		if (!names_include(wide, narrow->items[i]) &&
		    !(slice_equal_nocase(narrow->items[i], SLICE("HEAD")) &&
		      names_include(wide, SLICE("GET"))))
			return false;
	return !wide->count || narrow->count;
}

static bool cover_countries(const struct country_list *wide, const struct country_list *narrow)
{
	for (size_t i = 0; wide->count && i < narrow->count; i++)
		if (!country_list_has(wide, narrow->items[i]))
			return false;
	return !wide->count || narrow->count;
}

bool cover_conditions(const struct route_conditions *wide, const struct route_conditions *narrow)
{
	if (!wide || !narrow)
		return !wide;
	return cover_methods(&wide->methods, &narrow->methods) &&
	       cover_countries(&wide->countries, &narrow->countries) &&
	       cover_tests(&wide->cookies, &narrow->cookies, PATTERN_EXACT_CASE) &&
	       cover_tests(&wide->query, &narrow->query, PATTERN_EXACT_CASE) &&
	       cover_tests(&wide->headers, &narrow->headers, PATTERN_ANY_CASE);
}

bool cover_placement(const struct placement_rule *wide, const struct placement_rule *narrow)
{
	return wide->min_bytes <= narrow->min_bytes && wide->min_age_ms <= narrow->min_age_ms &&
	       (wide->max_bytes ?: UINT64_MAX) >= (narrow->max_bytes ?: UINT64_MAX) &&
	       (wide->max_age_ms ?: INT64_MAX) >= (narrow->max_age_ms ?: INT64_MAX) &&
	       cover_texts(&wide->types, &narrow->types, PATTERN_ANY_CASE);
}
