/* Matching text: by patterns in which "*" stands for any run of bytes, and in any letter case. */
#pragma once

#include "config/types.h"

enum pattern_case {
	PATTERN_EXACT_CASE,
	PATTERN_ANY_CASE,
};

bool patterns_match(const struct slice_list *patterns, struct slice text, enum pattern_case mode);

/* The same, but true for an empty list. */
static inline bool patterns_admit(const struct slice_list *patterns, struct slice text,
				  enum pattern_case mode)
{
	return !patterns->count || patterns_match(patterns, text, mode);
}

/* As strcmp() would order them in lower case. */
int compare_in_any_case(struct slice a, struct slice b);

/* In any letter case, and without patterns. */
bool names_include(const struct slice_list *names, struct slice name);
