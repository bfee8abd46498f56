#include "cli/terminal.h"

#include <stdarg.h>
#include <stdlib.h>

void terminal_escape(struct buffer *out, struct slice text)
{
	for (size_t i = 0; i < text.length; i++) {
		unsigned char byte = (unsigned char)text.data[i];

		if (byte >= ' ' && byte <= '~')
			buffer_append(out, slice_make(&byte, 1));
		else
			buffer_printf(out, "\\x%02x", byte);
	}
}

void terminal_line(const char *format, ...)
{
	struct buffer line = { 0 };
	va_list arguments;
	char *text;

	va_start(arguments, format);
	int length = vasprintf(&text, format, arguments);
	va_end(arguments);

	if (length < 0)
		return;
	terminal_escape(&line, slice_make(text, (size_t)length));
	printf("%.*s\n", SLICE_PRINT(buffer_slice(&line)));
	buffer_release(&line);
	free(text);
}

static struct figure scale(double value, double step, const char *const *units)
{
	struct figure figure;

	for (; value >= 999.5 && units[1]; units++)
		value /= step;
	snprintf(figure.text, sizeof(figure.text), "%.3g%s", value, *units);
	return figure;
}

struct figure terminal_count(double count)
{
	return scale(count, 1000, (const char *[]){ "", "k", "M", "G", "T", NULL });
}

struct figure terminal_bytes(double bytes)
{
	return scale(bytes, 1024,
		     (const char *[]){ " B", " KiB", " MiB", " GiB", " TiB", " PiB", NULL });
}

struct figure terminal_share(double part, double whole)
{
	struct figure figure = { "-" };

	if (whole > 0)
		snprintf(figure.text, sizeof(figure.text), "%.1f%%", 100 * part / whole);
	return figure;
}

struct figure terminal_duration(int64_t seconds)
{
	int minutes = (int)(seconds / 60 % 60), hours = (int)(seconds / 3600 % 24);
	struct figure figure;

	if (seconds >= 86400)
		snprintf(figure.text, sizeof(figure.text), "%d d %d h", (int)(seconds / 86400),
			 hours);
	else if (hours)
		snprintf(figure.text, sizeof(figure.text), "%d h %d min", hours, minutes);
	else if (minutes)
		snprintf(figure.text, sizeof(figure.text), "%d min %d s", minutes,
			 (int)(seconds % 60));
	else
		snprintf(figure.text, sizeof(figure.text), "%d s", (int)seconds);
	return figure;
}
