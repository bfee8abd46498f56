#include "base/log.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"

#define PREFIX "ringside: "
#define TEXT_BYTES 1000

void log_line(const char *format, ...)
{
	char text[TEXT_BYTES];
	char line[sizeof(PREFIX) + sizeof(text) * 4] = PREFIX;
	size_t length = strlen(PREFIX);
	va_list arguments;

	va_start(arguments, format);
	(void)vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);

	for (const char *c = text; *c; c++) {
		if ((unsigned char)*c < ' ' || *c == 0x7f)
			length += (size_t)snprintf(line + length, 5, "\\x%02x", *c);
		else
			line[length++] = *c;
	}
	line[length++] = '\n';
	if (write(STDERR_FILENO, line, length) < 0)
		return; /* there is nowhere left to say so */
}

bool log_is_due(_Atomic int64_t *next_ms)
{
	int64_t now_ms = clock_monotonic_ms();
	int64_t due_ms = atomic_load(next_ms);

	return now_ms >= due_ms && atomic_compare_exchange_strong(next_ms, &due_ms, now_ms + 1000);
}
