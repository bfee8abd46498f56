#include "config/units.h"

#include <ctype.h>

#define DAY_MS (86400 * 1000LL)
#define MAX_DURATION_MS (INT32_MAX * 1000ULL)

/* A number with its unit: `digits` divided by `scale`. */
struct quantity {
	uint64_t digits, scale;
	struct slice unit;
};

static struct slice take_while(struct slice *rest, int (*is_wanted)(int))
{
	struct slice taken = slice_make(rest->data, 0);

	while (taken.length < rest->length && is_wanted((unsigned char)rest->data[taken.length]))
		taken.length++;
	*rest = slice_skip(*rest, taken.length);
	return taken;
}

static bool take_quantity(struct slice *rest, struct quantity *quantity)
{
	quantity->scale = 1;
	if (!slice_to_u64(take_while(rest, isdigit), &quantity->digits))
		return false;
	if (slice_starts_with(*rest, SLICE("."))) {
		*rest = slice_skip(*rest, 1);

		struct slice digits = take_while(rest, isdigit);
		uint64_t fraction;

		if (digits.length > 9 || !slice_to_u64(digits, &fraction))
			return false;
		for (size_t i = 0; i < digits.length; i++)
			quantity->scale *= 10;
		if (__builtin_mul_overflow(quantity->digits, quantity->scale, &quantity->digits) ||
		    __builtin_add_overflow(quantity->digits, fraction, &quantity->digits))
			return false;
	}
	take_while(rest, isblank);
	quantity->unit = take_while(rest, isalpha);
	take_while(rest, isblank);
	return true;
}

static bool multiply(const struct quantity *quantity, uint64_t factor, uint64_t *product)
{
	unsigned __int128 exact = (unsigned __int128)quantity->digits * factor / quantity->scale;

	*product = (uint64_t)exact;
	return factor && exact <= INT64_MAX;
}

static bool is_one_of(struct slice word, const char *words)
{
	for (struct slice rest = slice_from_string(words); rest.length;)
		if (slice_equal_nocase(word, slice_cut(&rest, ' ')))
			return true;
	return false;
}

/* 0 for an unknown unit. */
static uint64_t bytes_in(struct slice unit)
{
	static const char prefixes[] = "kmgtp";

	if (!unit.length || is_one_of(unit, "b byte bytes"))
		return 1;

	const char *prefix = strchr(prefixes, ascii_lower(unit.data[0]));
	struct slice ending = slice_skip(unit, 1);
	bool binary = !ending.length || is_one_of(ending, "i ib");
	uint64_t factor = 1;

	if (!prefix || (!binary && !is_one_of(ending, "b")))
		return 0;
	for (const char *step = prefixes; step <= prefix; step++)
		factor *= binary ? 1024 : 1000;
	return factor;
}

bool units_parse_size(struct slice text, uint64_t *bytes)
{
	struct quantity quantity;

	text = slice_trim(text);
	return take_quantity(&text, &quantity) && !text.length &&
	       multiply(&quantity, bytes_in(quantity.unit), bytes);
}

bool units_parse_bandwidth(struct slice text, uint64_t *bytes_per_s)
{
	if (slice_ends_with(text, SLICE("/s")) || slice_ends_with(text, SLICE("ps")))
		text.length -= 2;
	if (slice_ends_with(text, SLICE("bit")))
		text.length -= 2;
	if (!units_parse_size(text, bytes_per_s))
		return false;
	if (slice_ends_with(text, SLICE("b")))
		*bytes_per_s /= 8;
	return true;
}

/* 0 for an unknown unit. */
static uint64_t milliseconds_in(struct slice unit)
{
	static const struct {
		const char *names;
		uint64_t ms;
	} units[] = {
		{ "ms msec millisecond milliseconds", 1 },
		{ "s sec secs second seconds", 1000 },
		{ "m min mins minute minutes", 60000 },
		{ "h hr hrs hour hours", 3600000 },
		{ "d day days", DAY_MS },
		{ "w week weeks", 7 * DAY_MS },
		{ "y year years", 365 * DAY_MS },
	};

	/* It is a month to nginx and systemd, and could be a minute to anyone else. */
	if (slice_equal(unit, SLICE("M")))
		return 0;
	for (size_t i = 0; i < ARRAY_LENGTH(units); i++)
		if (is_one_of(unit, units[i].names))
			return units[i].ms;
	return 0;
}

bool units_parse_duration(struct slice text, int64_t *duration_ms)
{
	uint64_t total_ms = 0, part_ms;
	bool first = true;

	text = slice_trim(text);
	do {
		struct quantity part;

		if (!take_quantity(&text, &part))
			return false;

		bool is_bare = first && !text.length && !part.unit.length;

		if (!multiply(&part, is_bare ? 1000 : milliseconds_in(part.unit), &part_ms))
			return false;
		total_ms += part_ms;
		if (total_ms > MAX_DURATION_MS)
			return false;
		first = false;
	} while (text.length);
	*duration_ms = (int64_t)total_ms;
	return true;
}

bool units_parse_rate(struct slice text, struct rate *rate)
{
	struct quantity count;

	if (!take_quantity(&text, &count) || count.scale != 1 || count.digits > UINT32_MAX ||
	    (count.unit.length && !is_one_of(count.unit, "r req requests")))
		return false;
	*rate = (struct rate){ (uint32_t)count.digits, 1000 };
	if (!text.length)
		return true;
	if (text.data[0] != '/')
		return false;
	text = slice_trim(slice_skip(text, 1));
	rate->period_ms = (int64_t)milliseconds_in(text);
	return rate->period_ms || (units_parse_duration(text, &rate->period_ms) && rate->period_ms);
}
