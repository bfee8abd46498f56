/*
 * Purge rules as they travel between nodes: a line each, "KIND hard|soft ZONE TEXT", with spaces,
 * "%" and bytes outside printable ASCII percent-encoded.
 */
#pragma once

#include "base/buffer.h"
#include "purge/purge.h"

/* One step of a log. */
struct purge_record {
	struct purge_position previous; /* zeroed to say that purges before this one were missed */
	struct purge_position position;
	struct slice rules; /* at most PURGE_MAX_WAITING lines, each ended by a newline */
};

const char *purge_kind_name(enum purge_kind kind);

void purge_rule_format(struct buffer *lines, const struct purge_rule *rule);

/* Decodes a line, without its newline, into `scratch`, which is at least as long. */
bool purge_rule_parse(struct purge_rule *rule, struct slice line, char *scratch);

/* The zone of a line. Zones' names need no encoding. */
struct slice purge_line_zone(struct slice line);

size_t purge_count_lines(struct slice lines);
