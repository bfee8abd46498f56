#include "http/date.h"

#define LAST_FORMATTABLE_S INT64_C(253402300799) /* the end of the year 9999 */

static const char *const weekdays[] = { "Sunday",   "Monday", "Tuesday", "Wednesday",
					"Thursday", "Friday", "Saturday" };
static const char *const months[] = { "Jan", "Feb", "Mar", "Apr", "May", "Jun",
				      "Jul", "Aug", "Sep", "Oct", "Nov", "Dec" };

/* The letters are those of strftime(); %e is a day padded with a space or a zero. */
static const char *const layouts[] = {
	"%a, %d %b %Y %H:%M:%S GMT",
	"%A, %d-%b-%y %H:%M:%S GMT",
	"%a %b %e %H:%M:%S %Y",
};

struct civil_time {
	int year, month, day, hour, minute, second; /* January is 0 */
	bool short_year;
};

/* Caches are asked to match dates in any letter case (RFC 9111, section 4.2). */
static bool take_text(struct slice *rest, const char *text, size_t length)
{
	if (rest->length < length ||
	    !slice_equal_nocase(slice_make(rest->data, length), slice_make(text, length)))
		return false;
	*rest = slice_skip(*rest, length);
	return true;
}

static bool take_number(struct slice *rest, size_t digits, int *number)
{
	uint64_t value;

	if (rest->length < digits || !slice_to_u64(slice_make(rest->data, digits), &value))
		return false;
	*number = (int)value;
	*rest = slice_skip(*rest, digits);
	return true;
}

static bool take_weekday(struct slice *rest, bool whole)
{
	for (size_t i = 0; i < ARRAY_LENGTH(weekdays); i++)
		if (take_text(rest, weekdays[i], whole ? strlen(weekdays[i]) : 3))
			return true;
	return false;
}

static bool take_month(struct slice *rest, int *month)
{
	for (*month = 0; *month < (int)ARRAY_LENGTH(months); ++*month)
		if (take_text(rest, months[*month], 3))
			return true;
	return false;
}

static bool take_part(struct slice *rest, char letter, struct civil_time *time)
{
	switch (letter) {
	case 'a':
	case 'A':
		return take_weekday(rest, letter == 'A');
	case 'b':
		return take_month(rest, &time->month);
	case 'd':
		return take_number(rest, 2, &time->day);
	case 'e':
		return take_number(rest, take_text(rest, " ", 1) ? 1 : 2, &time->day);
	case 'y':
	case 'Y':
		time->short_year = letter == 'y';
		return take_number(rest, time->short_year ? 2 : 4, &time->year);
	case 'H':
		return take_number(rest, 2, &time->hour);
	case 'M':
		return take_number(rest, 2, &time->minute);
	default:
		return take_number(rest, 2, &time->second);
	}
}

static bool match_layout(struct slice text, const char *layout, struct civil_time *time)
{
	for (; *layout; layout++)
		if (*layout == '%' ? !take_part(&text, *++layout, time)
				   : !take_text(&text, layout, 1))
			return false;
	return !text.length;
}

/* The C library's conversions take a process-wide lock, which a worker should not wait for. */
static int64_t days_before_month(int year, int month)
{
	/* Years that begin in March end with their leap day; 400 more keep the numbers positive. */
	int64_t years = year + 400 - (month < 2);
	int64_t days_since_march = (153 * ((month + 10) % 12) + 2) / 5;

	return years * 365 + years / 4 - years / 100 + years / 400 + days_since_march - 865565;
}

static int64_t days_in_month(int year, int month)
{
	return days_before_month(year + (month == 11), (month + 1) % 12) -
	       days_before_month(year, month);
}

static int64_t to_seconds(const struct civil_time *time)
{
	int64_t days = days_before_month(time->year, time->month) + time->day - 1;

	return ((days * 24 + time->hour) * 60 + time->minute) * 60 + time->second;
}

static int64_t clamp_time(int64_t time_s)
{
	return MIN(MAX(time_s, 0), LAST_FORMATTABLE_S);
}

static struct civil_time from_seconds(int64_t time_s)
{
	int64_t days = time_s / 86400;
	struct civil_time time = {
		.year = 1970 + (int)(days / 366),
		.hour = (int)(time_s / 3600 % 24),
		.minute = (int)(time_s / 60 % 60),
		.second = (int)(time_s % 60),
	};

	while (days_before_month(time.year + 1, 0) <= days)
		time.year++;
	while (time.month < 11 && days_before_month(time.year, time.month + 1) <= days)
		time.month++;
	time.day = (int)(days - days_before_month(time.year, time.month)) + 1;
	return time;
}

/* The latest year with those last digits that is at most 50 years ahead. */
static int place_year(int last_digits, int64_t now_s)
{
	int latest = from_seconds(clamp_time(now_s)).year + 50;

	return latest - (latest - last_digits) % 100;
}

bool http_date_parse(struct slice text, int64_t now_s, int64_t *time_s)
{
	for (size_t i = 0; i < ARRAY_LENGTH(layouts); i++) {
		struct civil_time time = { 0 };

		if (!match_layout(text, layouts[i], &time))
			continue;
		if (time.short_year)
			time.year = place_year(time.year, now_s);
		if (time.day < 1 || time.day > days_in_month(time.year, time.month) ||
		    time.hour > 23 || time.minute > 59 || time.second > 60)
			return false;
		*time_s = to_seconds(&time);
		return true;
	}
	return false;
}

static void put_number(char *text, size_t digits, int number)
{
	for (; digits--; number /= 10)
		text[digits] = (char)('0' + number % 10);
}

struct slice http_date_format(char text[HTTP_DATE_LENGTH], int64_t time_s)
{
	struct slice pattern = SLICE("Thu, 01 Jan 1970 00:00:00 GMT");

	time_s = clamp_time(time_s);

	struct civil_time time = from_seconds(time_s);

	memcpy(text, pattern.data, pattern.length);
	memcpy(text, weekdays[(time_s / 86400 + 4) % 7], 3);
	put_number(text + 5, 2, time.day);
	memcpy(text + 8, months[time.month], 3);
	put_number(text + 12, 4, time.year);
	put_number(text + 17, 2, time.hour);
	put_number(text + 20, 2, time.minute);
	put_number(text + 23, 2, time.second);
	return slice_make(text, HTTP_DATE_LENGTH);
}
