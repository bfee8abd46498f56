/* The line with which a peer says whose requests follow: "CLIENT ", 32 hexadecimal digits, CR LF.
 */
#pragma once

#include "http/http1_parser.h"
#include "net/stream.h"

/*
 * Consumes such lines, and sets `client` from the last. HTTP1_MORE: the input is the beginning of
 * one. A malformed line stays, and is no valid request either.
 */
enum http1_result http_take_announcements(struct stream *stream, struct address *client);
