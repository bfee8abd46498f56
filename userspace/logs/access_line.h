/* One line of the access log. Whatever a client sent comes out as printable ASCII. */
#pragma once

#include "base/buffer.h"
#include "logs/settings.h"
#include "zone/traffic.h"

/* Longer text from a client is cut. */
#define ACCESS_LINE_MAX_FIELD_BYTES (4 * KIB)

struct access_entry {
	int64_t wall_ms; /* when the request finished */
	uint64_t duration_us;
	const struct address *client;
	bool secure;
	enum http_version version;
	struct slice zone, method, host, target, referer, user_agent, cache_status;
	struct traffic_sample sample;
};

/* Appends the line and its newline. */
void access_line_format(struct buffer *line, enum config_log_format format,
			const struct access_entry *entry);
