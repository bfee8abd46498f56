#include "cache/rules/range.h"

#include "cache/rules/coding.h"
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

bool range_only_wanted(struct slice header, struct range *range)
{
	struct wish wishes[RANGE_MAX_PARTS];

	if (parse_wishes(header, wishes) != 1 || wishes[0].suffix)
		return false;
	*range = wishes[0].range;
	return true;
}

bool range_parse_content(struct slice header, struct range *range, uint64_t *length)
{
	uint64_t last;

	if (!slice_equal_nocase(slice_cut(&header, ' '), SLICE("bytes")) ||
	    !slice_to_u64(slice_cut(&header, '-'), &range->start) ||
	    !slice_to_u64(slice_cut(&header, '/'), &last))
		return false;
	if (slice_equal(header, SLICE("*")))
		*length = HTTP_LENGTH_UNKNOWN;
	else if (!slice_to_u64(header, length) || *length > MAX_OFFSET)
		return false;
	range->end = MIN(MIN(last, MAX_OFFSET) + 1, *length);
	return range->start < range->end;
}

uint64_t range_parse_unsatisfied(struct slice header)
{
	uint64_t length;

	return slice_equal_nocase(slice_cut(&header, '/'), SLICE("bytes *")) &&
			       slice_to_u64(header, &length)
		       ? length
		       : HTTP_LENGTH_UNKNOWN;
}

bool range_locate(const struct http_response *response, struct range *range, uint64_t *length)
{
	const struct http_fields *fields = &response->fields;
	uint64_t sent = http_status_allows_body(response->status) ? response->content_length : 0;
	bool labelled =
		range_parse_content(http_fields_get(fields, HTTP_CONTENT_RANGE), range, length);

	if (response->status == 206) {
		/* Middleware may compress a part once it has been cut, which only a length shows.
		 */
		if (sent == HTTP_LENGTH_UNKNOWN)
			return labelled && !coding_is_applied(fields);
		return labelled && sent == range->end - range->start;
	}
	if (response->status == 200 && labelled && sent != *length &&
	    (range->start || range->end != *length))
		return false;
	*length = sent;
	*range = (struct range){ 0, sent };
	return true;
}
