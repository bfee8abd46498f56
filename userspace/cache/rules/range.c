#include "cache/rules/range.h"

#include "cache/rules/syntax.h"

/* Beyond any object, and far enough from overflow for arithmetic on offsets. */
#define MAX_OFFSET (((uint64_t)1 << 62) - 2)

/* A part as it was asked for. A suffix has its length in `end`. */
struct wish {
	struct range range;
	bool suffix;
};

static bool parse_wish(struct slice text, struct wish *wish)
{
	size_t length = text.length;
	struct slice first = slice_cut(&text, '-');
	uint64_t last;

	*wish = (struct wish){ .range.end = HTTP_LENGTH_UNKNOWN, .suffix = !first.length };
	if (wish->suffix)
		return syntax_parse_digits(text, MAX_OFFSET, &wish->range.end);
	if (first.length == length || !syntax_parse_digits(first, MAX_OFFSET, &wish->range.start))
		return false;
	if (!text.length)
		return true;
	if (!syntax_parse_digits(text, MAX_OFFSET, &last) || last < wish->range.start)
		return false;
	wish->range.end = last + 1;
	return true;
}

/* Returns how many there are, or 0 if the header is to be ignored. */
static size_t parse_wishes(struct slice header, struct wish wishes[RANGE_MAX_PARTS])
{
	struct slice member;
	size_t count = 0;

	if (!slice_equal_nocase(slice_cut(&header, '='), SLICE("bytes")))
		return 0;
	while (http_list_next(&header, &member))
		if (count == RANGE_MAX_PARTS || !parse_wish(member, &wishes[count++]))
			return 0;
	return count;
}

/* Parts keep the order of the request; joined ones take the place of the first. */
static void add_part(struct range_set *set, struct range part)
{
	size_t kept = 0, place = SIZE_MAX;

	for (size_t i = 0; i < set->count; i++) {
		struct range other = set->parts[i];

		if (other.start > part.end || part.start > other.end) {
			set->parts[kept++] = other;
			continue;
		}
		part = (struct range){ MIN(part.start, other.start), MAX(part.end, other.end) };
		if (place == SIZE_MAX)
			place = kept++;
	}
	set->parts[place == SIZE_MAX ? kept++ : place] = part;
	set->count = kept;
}

enum range_result range_resolve(struct slice header, uint64_t length, struct range_set *set)
{
	struct wish wishes[RANGE_MAX_PARTS];
	size_t count = parse_wishes(header, wishes);

	set->count = 0;
	for (size_t i = 0; i < count; i++) {
		struct range part = { wishes[i].range.start, MIN(wishes[i].range.end, length) };

		/* The end of an empty object is satisfiable, but no 206 can express it. */
		if (wishes[i].suffix && wishes[i].range.end && !length)
			return RANGE_WHOLE;
		if (wishes[i].suffix)
			part = (struct range){ length - part.end, length };
		if (part.start < part.end)
			add_part(set, part);
	}
	if (!count)
		return RANGE_WHOLE;
	return set->count ? RANGE_PARTS : RANGE_UNSATISFIABLE;
}

bool range_first_wanted(struct slice header, struct range *range)
{
	struct wish wishes[RANGE_MAX_PARTS];
	size_t count = parse_wishes(header, wishes);
	const struct range *lowest = NULL;

	for (size_t i = 0; i < count; i++)
		if (!wishes[i].suffix && (!lowest || wishes[i].range.start < lowest->start))
			lowest = &wishes[i].range;
	*range = lowest ? *lowest : (struct range){ 0, 1 };
	return count;
}

bool range_parse_content(struct slice header, struct range *range, uint64_t *length)
{
	uint64_t last;

	if (!slice_equal_nocase(slice_cut(&header, ' '), SLICE("bytes")) ||
	    !slice_to_u64(slice_cut(&header, '-'), &range->start) ||
	    !slice_to_u64(slice_cut(&header, '/'), &last) || !slice_to_u64(header, length) ||
	    range->start > last || last >= *length || *length > MAX_OFFSET)
		return false;
	range->end = last + 1;
	return true;
}
