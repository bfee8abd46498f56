/*
 * One HTTP/1.x message from bytes, through llhttp, with the checks that llhttp leaves out. It does
 * no I/O; http1.h puts it on a stream.
 */
#pragma once

#include <llhttp.h>

#include "http/message.h"

#define HTTP1_MAX_CHUNK_LINE_BYTES (4 * KIB)

/* Why a message is refused: the status for a request, a token for Cache-Status, and words. */
#define HTTP1_FAULTS(X)                                                                       \
	X(MALFORMED, 400, "malformed", "the message is not valid HTTP/1.1")                   \
	X(LINE_END, 400, "bad-line-end", "lines must end with CRLF and may not be folded")    \
	X(FRAMING, 400, "bad-framing", "the length of the body is invalid or ambiguous")      \
	X(HOST, 400, "bad-host", "there must be exactly one valid Host")                      \
	X(TARGET, 400, "bad-target", "the target is not a valid path or http URL")            \
	X(TRUNCATED, 400, "truncated", "the connection ended inside the message")             \
	X(TARGET_SIZE, 414, "target-too-long", "the target is over 16 KiB")                   \
	X(EXPECTATION, 417, "bad-expectation", "only 100-continue can be expected")           \
	X(HEAD_SIZE, 431, "head-too-large", "the head is over 64 KiB or has over 256 fields") \
	X(METHOD, 501, "unknown-method", "the method is not supported")                       \
	X(CODING, 501, "unknown-transfer-coding", "chunked is the only transfer coding")      \
	X(MEMORY, 503, "out-of-memory", "there is no memory for the message")                 \
	X(VERSION, 505, "bad-version", "the version must be HTTP/1.0 or HTTP/1.1")

struct http1_fault {
	unsigned status;
	const char *token, *text;
};

#define X(name, status, token, text) extern const struct http1_fault HTTP1_FAULT_##name;
HTTP1_FAULTS(X)
#undef X

enum http1_result {
	HTTP1_MORE, /* more input is needed */
	HTTP1_DONE,
	HTTP1_FAILED, /* `fault` says why */
};

enum http1_framing {
	HTTP1_LENGTH, /* also a message without a body */
	HTTP1_CHUNKED,
	HTTP1_UNTIL_CLOSE, /* also a tunnel */
};

/* A zeroed struct is ready for a head. */
struct http1_parser {
	llhttp_t llhttp;
	size_t scanned_bytes, line_start; /* of a head that is still arriving */
	size_t skipped_bytes; /* of empty lines before a response */
	size_t trailer_bytes;
	bool after_data, in_trailers;
	bool at_boundary; /* llhttp agrees that a head, a chunk line or the message has just ended
			   */

	/* The rest is for the caller to read. */
	const struct http1_fault *fault;
	enum http1_framing framing;
	uint64_t data_left; /* of the body or the current chunk */
	bool complete; /* the whole body has been parsed */
	bool keep_alive; /* the peer allows another message after this one */
	bool expects_continue;
	bool untidy; /* a response was taken although it broke a rule; see tidy.h */
};

/*
 * `input` starts at the message and grows from call to call. On HTTP1_DONE the head, which took
 * `scanned_bytes` of it, is copied into `arena`.
 */
enum http1_result http1_parse_request(struct http1_parser *parser, struct slice input,
				      struct http_request *request, struct arena *arena);

/* A 204 or 1xx has length 0; a 304 or an answer to HEAD has the length that it declares. */
enum http1_result http1_parse_response(struct http1_parser *parser, struct slice input,
				       bool answers_head, struct http_response *response,
				       struct arena *arena);

/*
 * Takes chunk framing and trailers, which are dropped, off the front of `input`. HTTP1_DONE means
 * that the body is complete or that `data_left` bytes of data come next.
 */
enum http1_result http1_parse_framing(struct http1_parser *parser, struct slice *input);

/* Tells it that no more input will come. The body is then complete, or else there is a fault. */
void http1_parse_end(struct http1_parser *parser);

/* Passes over at most `data_left` bytes of data. */
void http1_parse_data(struct http1_parser *parser, struct slice data);
