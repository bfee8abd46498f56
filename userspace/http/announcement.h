/* The line with which a peer says whose requests follow: "CLIENT ", 32 hexadecimal digits, CR LF.
 */
#pragma once

#include "http/http1/parser.h"
#include "net/stream.h"

/*
 * Consumes such lines, and sets `client` from the last. HTTP1_MORE: the input is the beginning of
 * one. A malformed line stays, and is no valid request either.
 */
enum http1_result http_take_announcements(struct stream *stream, struct address *client);

void http_announce(struct stream *stream, const struct address *client);

#define HTTP_MARK_BYTES 8

/*
 * Overwrites the "HTTP/1.1" of a response to an announced client with "R" and its whole length in
 * seven digits. A mark of 0, with nothing after it, declines the request.
 */
void http_mark(char *start, uint64_t length);
