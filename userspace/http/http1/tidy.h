/*
 * Respells the irregular responses that browsers take, so that llhttp, which stays strict, can
 * parse them. What could be read in two ways is not mended. Requests never come here.
 */
#pragma once

#include "base/arena.h"

/*
 * `head` runs from the status line to the empty line, and has no CR but before an LF. Returns its
 * regular spelling, or nothing if it has none. Sets `untidy` if the sender broke a rule.
 */
struct slice http1_tidy_head(struct slice head, bool *untidy, struct arena *arena);

/* A line without its LF or CRLF. */
struct slice http1_tidy_line(struct slice line, bool *untidy);

/* The digits of a chunk's size line, which has lost its end; nothing if that is no such line. */
struct slice http1_tidy_chunk_size(struct slice line, bool *untidy);

/* Whether a line, without its end, starts with a field's name and a colon. */
bool http1_is_field_line(struct slice line);
