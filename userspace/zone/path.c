#include "zone/path.h"

#include <ctype.h>
#include <limits.h>
#include <locale.h>
#include <pthread.h>
#include <wchar.h>
#include <wctype.h>

static bool is_unreserved(int byte)
{
	return (byte >= 'a' && byte <= 'z') || (byte >= 'A' && byte <= 'Z') ||
	       (byte >= '0' && byte <= '9') || byte == '-' || byte == '.' || byte == '_' ||
	       byte == '~';
}

static bool is_graphic(int byte)
{
	return byte > ' ' && byte < 0x7f;
}

static int hex_value(char digit)
{
	return digit <= '9' ? digit - '0' : ascii_lower(digit) - 'a' + 10;
}

/* The byte that the escape at `index` stands for, or -1. */
static int escape_at(struct slice text, size_t index)
{
	const char *at = text.data + index;

	if (*at != '%' || index + 2 >= text.length || !isxdigit((unsigned char)at[1]) ||
	    !isxdigit((unsigned char)at[2]))
		return -1;
	return hex_value(at[1]) << 4 | hex_value(at[2]);
}

static char *write_byte(char *end, int byte, bool escaped)
{
	static const char digits[] = "0123456789ABCDEF";

	if (!escaped) {
		*end++ = (char)byte;
		return end;
	}
	*end++ = '%';
	*end++ = digits[byte >> 4];
	*end++ = digits[byte & 15];
	return end;
}

static bool has(struct slice text, char wanted)
{
	return text.length && memchr(text.data, wanted, text.length);
}

struct slice path_decode(struct slice path, struct arena *arena)
{
	if (!has(path, '%'))
		return path;

	char *decoded = arena_allocate(arena, path.length);
	size_t length = 0;

	for (size_t i = 0; decoded && i < path.length; i++) {
		int byte = escape_at(path, i);

		decoded[length++] = (char)(byte < 0 ? path.data[i] : byte);
		i += byte < 0 ? 0 : 2;
	}
	return slice_make(decoded, length);
}

struct slice path_encode(struct slice decoded, struct arena *arena)
{
	char *start = arena_allocate(arena, 3 * decoded.length), *end = start;

	if (!start)
		return SLICE("");
	for (size_t i = 0; i < decoded.length; i++) {
		int byte = (uint8_t)decoded.data[i];

		end = write_byte(end, byte, byte != '/' && !is_unreserved(byte));
	}
	return slice_make(start, (size_t)(end - start));
}

static bool is_plain(struct slice path, bool strict)
{
	char previous = 0;

	for (size_t i = 0; i < path.length; i++) {
		char c = path.data[i];

		if (!is_graphic((uint8_t)c) || c == '%' || c == '\\' || c == '#' ||
		    (previous == '/' && (c == '.' || (strict && c == '/'))))
			return false;
		previous = c;
	}
	return true;
}

/* Writes up to three bytes for each of `path`. Returns their end, or NULL to refuse it. */
static char *respell(struct slice path, bool strict, char *end)
{
	for (size_t i = 0; i < path.length; i++) {
		bool escaped = path.data[i] == '%';
		int byte = escaped ? escape_at(path, i) : (uint8_t)path.data[i];

		if (byte <= 0 || (byte == '#' && !escaped) ||
		    (strict && (byte == '\\' || iscntrl(byte))))
			return NULL;
		i += escaped ? 2 : 0;
		if (is_unreserved(byte) || (strict && byte == '/'))
			escaped = false;
		end = write_byte(end, byte, escaped || !is_graphic(byte));
	}
	return end;
}

/* In place, on a path that starts with a slash. Returns the new end, or NULL above the root. */
static char *resolve_segments(char *start, const char *limit, bool merge_slashes)
{
	char *end = start;

	for (const char *slash = start; slash < limit;) {
		const char *next = memchr(slash + 1, '/', (size_t)(limit - slash - 1)) ?: limit;
		struct slice segment = slice_make(slash, (size_t)(next - slash));
		bool climbs = slice_equal(segment, SLICE("/.."));

		slash = next;
		if (climbs && end == start)
			return NULL;
		if (climbs)
			end = memrchr(start, '/', (size_t)(end - start));
		if (climbs || slice_equal(segment, SLICE("/.")) ||
		    (merge_slashes && segment.length == 1))
			segment.length = next == limit;
		memmove(end, segment.data, segment.length);
		end += segment.length;
	}
	return end;
}

/* Java servers drop ";parameters" from each segment, and Windows drops final spaces. */
static struct slice segment_name(struct slice segment)
{
	struct slice name = slice_cut(&segment, ';');

	while (slice_ends_with(name, SLICE(" ")))
		name.length--;
	return name;
}

static bool hides_climb(struct slice decoded)
{
	while (decoded.length) {
		struct slice segment = slice_cut(&decoded, '/');

		while (segment.length)
			if (slice_equal(segment_name(slice_cut(&segment, '\\')), SLICE("..")))
				return true;
	}
	return false;
}

bool path_normalise(struct slice *path, bool strict, struct arena *arena)
{
	if (!slice_starts_with(*path, SLICE("/")))
		return slice_equal(*path, SLICE("*"));
	if (is_plain(*path, strict))
		return true;

	char *start = arena_allocate(arena, 3 * path->length);
	char *end = start ? respell(*path, strict, start) : NULL;

	end = end ? resolve_segments(start, end, strict) : NULL;
	if (!end)
		return false;
	*path = slice_make(start, (size_t)(end - start));

	struct slice decoded = path_decode(*path, arena);

	return !hides_climb(strict ? path_decode(decoded, arena) : decoded) && !arena->overflowed;
}

struct slice path_fold(struct slice decoded, struct arena *arena)
{
	struct slice rest = path_decode(decoded, arena);
	char *start = arena_allocate(arena, rest.length + 1), *end = start;
	bool is_directory = slice_ends_with(rest, SLICE("/"));

	if (!start)
		return SLICE("");
	while (rest.length) {
		struct slice segments = slice_cut(&rest, '/');

		while (segments.length) {
			struct slice name = segment_name(slice_cut(&segments, '\\'));

			while (slice_ends_with(name, SLICE(".")) ||
			       slice_ends_with(name, SLICE(" ")))
				name.length--;
			if (name.length)
				end = mempcpy(mempcpy(end, "/", 1), name.data, name.length);
			else if (!rest.length && !segments.length)
				is_directory = true;
		}
	}
	if (is_directory)
		*end++ = '/';
	return slice_make(start, (size_t)(end - start));
}

static locale_t unicode;

static void load_unicode(void)
{
	unicode = newlocale(LC_CTYPE_MASK, "C.UTF-8", NULL);
}

static bool is_ascii(struct slice text)
{
	for (size_t i = 0; i < text.length; i++)
		if (!isascii(text.data[i]))
			return false;
	return true;
}

struct slice path_escape_non_ascii(struct slice text, struct arena *arena)
{
	if (is_ascii(text))
		return text;

	char *start = arena_allocate(arena, 3 * text.length), *end = start;

	if (!start)
		return SLICE("");
	for (size_t i = 0; i < text.length; i++)
		end = write_byte(end, (uint8_t)text.data[i], !isascii(text.data[i]));
	return slice_make(start, (size_t)(end - start));
}

struct slice path_fold_letters(struct slice decoded, struct arena *arena)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	pthread_once(&once, load_unicode);
	if (!unicode || is_ascii(decoded))
		return decoded;

	char *start = arena_allocate(arena, 2 * decoded.length + MB_LEN_MAX), *end = start;

	if (!start)
		return SLICE("");

	locale_t previous = uselocale(unicode);

	while (decoded.length) {
		wchar_t letter;
		size_t length = mbrtowc(&letter, decoded.data, decoded.length, &(mbstate_t){ 0 });

		/* Going by way of upper case also catches the likes of the long s. */
		if (length > 1 && length <= decoded.length) {
			letter = (wchar_t)towlower(towupper((wint_t)letter));
			end += wcrtomb(end, letter, &(mbstate_t){ 0 });
		} else {
			*end++ = decoded.data[0];
			length = 1;
		}
		decoded = slice_skip(decoded, length);
	}
	uselocale(previous);
	return slice_make(start, (size_t)(end - start));
}
