/*
 * Lines for the operator on standard error, prefixed "ringside: ". Control characters are escaped,
 * so quoted input cannot forge a line. Any thread may call these.
 */
#pragma once

#include <stdatomic.h>

#include "base/macros.h"

void log_line(const char *format, ...) PRINTF_LIKE(1, 2);

bool log_is_due(_Atomic int64_t *next_ms);

/* For what traffic can trigger: at most one line a second from each place in the source. */
#define log_throttled(...)                          \
	do {                                        \
		static _Atomic int64_t log_next_ms; \
		if (log_is_due(&log_next_ms))       \
			log_line(__VA_ARGS__);      \
	} while (0)
