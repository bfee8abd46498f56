#include "http/http1/tidy.h"

#include <ctype.h>

#include "http/fields.h"

struct tidier {
	char *end; /* of what has been written */
	struct slice length, coding; /* the first value of each framing field */
	bool untidy;
};

static bool is_blank(char c)
{
	return c == ' ' || c == '\t';
}

static bool is_token(struct slice text)
{
	for (size_t i = 0; i < text.length; i++) {
		char c = ascii_lower(text.data[i]);

		if (!(c >= 'a' && c <= 'z') && !(c >= '0' && c <= '9') &&
		    !(c && strchr("-_!#$%&'*+.^`|~", c)))
			return false;
	}
	return text.length;
}

bool http1_is_field_line(struct slice line)
{
	struct slice rest = line, name = slice_cut(&rest, ':');

	return name.length < line.length && is_token(name);
}

struct slice http1_tidy_line(struct slice line, bool *untidy)
{
	bool is_regular = slice_ends_with(line, SLICE("\r\n"));

	*untidy |= !is_regular;
	return slice_make(line.data, line.length - 1 - is_regular);
}

struct slice http1_tidy_chunk_size(struct slice line, bool *untidy)
{
	struct slice digits = slice_make(line.data, 0);

	while (digits.length < line.length && isxdigit((uint8_t)line.data[digits.length]))
		digits.length++;

	struct slice rest = slice_skip(line, digits.length), extensions = slice_trim(rest);

	/* A quoted string could be meant to run past the end of the line. */
	for (size_t i = 0; i < rest.length; i++)
		*untidy |= rest.data[i] <= ' ' || rest.data[i] > '~' || rest.data[i] == '"';
	return !extensions.length || extensions.data[0] == ';' ? digits : SLICE("");
}

/* Takes a line and those that are folded into it, with the line ends between them. */
static struct slice take_line(struct tidier *tidier, struct slice *rest)
{
	const char *start = rest->data;

	do {
		slice_cut(rest, '\n');
	} while (rest->length && is_blank(rest->data[0]));
	return http1_tidy_line(slice_make(start, (size_t)(rest->data - start)), &tidier->untidy);
}

static void append(struct tidier *tidier, struct slice text)
{
	tidier->end = mempcpy(tidier->end, text.data, text.length);
}

/* The reason phrase is dropped, since nothing reads it. */
static bool append_status_line(struct tidier *tidier, struct slice line)
{
	struct slice name = SLICE("HTTP/"), version = slice_make(line.data, strlen("HTTP/1.1"));

	/* An indented line after this one is a field to some readers and nothing to others. */
	if (line.length <= version.length || !is_blank(line.data[version.length]) ||
	    memchr(line.data, '\n', line.length))
		return false;

	struct slice rest = slice_trim(slice_skip(line, version.length));
	struct slice code = slice_make(rest.data, strlen("200"));

	if (rest.length < code.length ||
	    (rest.length > code.length && !is_blank(rest.data[code.length])))
		return false;
	tidier->untidy |= !slice_starts_with(line, name) || line.data[version.length] != ' ' ||
			  code.data != line.data + version.length + 1;
	append(tidier, name);
	append(tidier, slice_skip(version, name.length));
	append(tidier, SLICE(" "));
	append(tidier, code);
	append(tidier, SLICE(" \r\n"));
	return true;
}

/* A fold or a control character becomes a space (RFC 9112, section 5.2). */
static struct slice append_value(struct tidier *tidier, struct slice value)
{
	char *start = tidier->end;

	for (size_t i = 0; i < value.length; i++) {
		char c = value.data[i];

		if (((uint8_t)c < ' ' && c != '\t') || c == '\x7f') {
			tidier->untidy = true;
			while (i + 1 < value.length && strchr(" \t\n", value.data[i + 1]))
				i++;
			c = ' ';
		}
		*tidier->end++ = c;
	}
	return slice_trim(slice_make(start, (size_t)(tidier->end - start)));
}

/* The first member of a list that only repeats it; any other list as it is. */
static struct slice without_repeats(struct slice list)
{
	struct slice rest = list, first = slice_trim(slice_cut(&rest, ','));

	while (rest.length)
		if (!slice_equal_nocase(slice_trim(slice_cut(&rest, ',')), first))
			return list;
	return first;
}

/* False if the line adds nothing. Values that disagree are left for the parser to refuse. */
static bool tidy_framing(struct tidier *tidier, enum http_field_id id, struct slice value)
{
	struct slice *first = id == HTTP_CONTENT_LENGTH ? &tidier->length : &tidier->coding;
	struct slice single = without_repeats(value);

	if ((first->length && slice_equal_nocase(*first, single)) ||
	    (id == HTTP_TRANSFER_ENCODING && slice_equal_nocase(single, SLICE("identity"))))
		return false;
	tidier->untidy |= single.length != value.length;
	tidier->end -= tidier->end - (single.data + single.length);
	if (!first->length)
		*first = single;
	return true;
}

/* False if the line is to be left out. */
static bool append_field(struct tidier *tidier, struct slice line)
{
	struct slice value = line, given = slice_cut(&value, ':'), name = slice_trim(given);

	if (given.length == line.length || !is_token(name))
		return false;
	tidier->untidy |= name.length != given.length;
	append(tidier, name);
	append(tidier, SLICE(":"));
	value = append_value(tidier, slice_trim(value));

	enum http_field_id id = http_field_identify(name);

	if ((id == HTTP_CONTENT_LENGTH || id == HTTP_TRANSFER_ENCODING) && value.length &&
	    !tidy_framing(tidier, id, value))
		return false;
	append(tidier, SLICE("\r\n"));
	return true;
}

struct slice http1_tidy_head(struct slice head, bool *untidy, struct arena *arena)
{
	/* A line of three bytes or more may gain a CR, and the status line a space. */
	char *start = arena_allocate(arena, head.length + head.length / 3 + 4);
	struct tidier tidier = { .end = start };

	if (!start || memchr(head.data, '\0', head.length) ||
	    !append_status_line(&tidier, take_line(&tidier, &head)))
		return SLICE("");
	for (struct slice line; (line = take_line(&tidier, &head)).length;) {
		char *before = tidier.end;

		if (!append_field(&tidier, line)) {
			tidier.end = before;
			tidier.untidy = true;
		}
	}
	append(&tidier, SLICE("\r\n"));
	*untidy |= tidier.untidy;
	return slice_make(start, (size_t)(tidier.end - start));
}
