#include "purge/record.h"

#include <ctype.h>
#include <stdlib.h>

const char *purge_kind_name(enum purge_kind kind)
{
	static const char *const names[] = {
#define X(id, name) name,
		PURGE_KINDS(X)
#undef X
	};

	return names[kind];
}

static void encode(struct buffer *lines, struct slice text)
{
	size_t start = 0;

	for (size_t i = 0; i < text.length; i++) {
		unsigned char byte = (unsigned char)text.data[i];

		if (byte > ' ' && byte <= '~' && byte != '%')
			continue;
		buffer_append(lines, slice_make(text.data + start, i - start));
		buffer_printf(lines, "%%%02X", byte);
		start = i + 1;
	}
	buffer_append(lines, slice_skip(text, start));
}

void purge_rule_format(struct buffer *lines, const struct purge_rule *rule)
{
	buffer_append(lines, slice_from_string(purge_kind_name(rule->kind)));
	buffer_append(lines, rule->soft ? SLICE(" soft ") : SLICE(" hard "));
	encode(lines, rule->zone);
	if (rule->kind != PURGE_BY_ZONE) {
		buffer_append(lines, SLICE(" "));
		encode(lines, rule->text);
	}
	buffer_append(lines, SLICE("\n"));
}

static bool decode(struct slice *decoded, struct slice text, char *out)
{
	*decoded = slice_make(out, 0);
	for (size_t i = 0; i < text.length; i++) {
		char byte = text.data[i];

		if (byte <= ' ' || byte > '~')
			return false;
		if (byte == '%') {
			if (text.length - i < 3 || !isxdigit((unsigned char)text.data[i + 1]) ||
			    !isxdigit((unsigned char)text.data[i + 2]))
				return false;
			byte = (char)strtol((char[]){ text.data[i + 1], text.data[i + 2], 0 }, NULL,
					    16);
			i += 2;
		}
		out[decoded->length++] = byte;
	}
	return true;
}

bool purge_rule_parse(struct purge_rule *rule, struct slice line, char *scratch)
{
	struct slice kind = slice_cut(&line, ' '), strength = slice_cut(&line, ' ');
	struct slice zone = slice_cut(&line, ' ');

	*rule = (struct purge_rule){ .soft = slice_equal(strength, SLICE("soft")) };
	while (rule->kind < PURGE_KIND_COUNT &&
	       !slice_equal(kind, slice_from_string(purge_kind_name(rule->kind))))
		rule->kind++;
	return rule->kind < PURGE_KIND_COUNT &&
	       (rule->soft || slice_equal(strength, SLICE("hard"))) &&
	       decode(&rule->zone, zone, scratch) &&
	       decode(&rule->text, line, scratch + rule->zone.length) &&
	       (rule->kind == PURGE_BY_ZONE || rule->text.length);
}

struct slice purge_line_zone(struct slice line)
{
	slice_cut(&line, ' ');
	slice_cut(&line, ' ');
	return slice_cut(&line, ' ');
}

size_t purge_count_lines(struct slice lines)
{
	size_t count = 0;

	for (; lines.length; count++)
		slice_cut(&lines, '\n');
	return count;
}
