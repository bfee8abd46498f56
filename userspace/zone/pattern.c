#include "zone/pattern.h"

static bool same(char a, char b, enum pattern_case mode)
{
	return a == b || (mode == PATTERN_ANY_CASE && ascii_lower(a) == ascii_lower(b));
}

/* Only the latest star is ever retried, so the work is at most the product of the lengths. */
static bool matches(struct slice pattern, struct slice text, enum pattern_case mode)
{
	size_t at = 0, after_star = 0, retry = 0;

	for (size_t i = 0; i < text.length;) {
		if (at < pattern.length && pattern.data[at] == '*') {
			after_star = ++at;
			retry = i;
			if (at == pattern.length)
				return true;
		} else if (at < pattern.length && same(pattern.data[at], text.data[i], mode)) {
			at++;
			i++;
		} else if (after_star) {
			at = after_star;
			i = ++retry;
		} else {
			return false;
		}
	}
	while (at < pattern.length && pattern.data[at] == '*')
		at++;
	return at == pattern.length;
}

bool patterns_match(const struct slice_list *patterns, struct slice text, enum pattern_case mode)
{
	for (size_t i = 0; i < patterns->count; i++)
		if (matches(patterns->items[i], text, mode))
			return true;
	return false;
}

int compare_in_any_case(struct slice a, struct slice b)
{
	for (size_t i = 0; i < MIN(a.length, b.length); i++)
		if (!same(a.data[i], b.data[i], PATTERN_ANY_CASE))
			return (uint8_t)ascii_lower(a.data[i]) - (uint8_t)ascii_lower(b.data[i]);
	return (a.length > b.length) - (a.length < b.length);
}

bool names_include(const struct slice_list *names, struct slice name)
{
	for (size_t i = 0; i < names->count; i++)
		if (slice_equal_nocase(names->items[i], name))
			return true;
	return false;
}
