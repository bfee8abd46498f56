/* A failure for a person to read: one line with the cause and, where there is one, the cure. */
#pragma once

#include "base/macros.h"

struct error {
	char text[768];
};

void error_format(struct error *error, const char *format, ...) PRINTF_LIKE(2, 3);

/* Sets the text and is false, for `return error_set(...)`. */
#define error_set(error, ...) (error_format(error, __VA_ARGS__), false)
