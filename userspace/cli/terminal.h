/* Output for people. What a URL or a header holds must never act on a terminal. */
#pragma once

#include <stdio.h>

#include "base/buffer.h"

/* Appends `text` with every byte that is not printable ASCII written as \xNN. */
void terminal_escape(struct buffer *out, struct slice text);

/* Prints one line on standard output, escaped likewise. */
void terminal_line(const char *format, ...) PRINTF_LIKE(1, 2);

/* A figure as a few characters, returned by value so that it can be an argument. */
struct figure {
	char text[24];
};

struct figure terminal_count(double count); /* "12.3k" */
struct figure terminal_bytes(double bytes); /* "1.5 GiB" */
struct figure terminal_share(double part, double whole); /* "93.1%", or "-" of nothing */
struct figure terminal_duration(int64_t seconds); /* "2 h 5 min" */
