/*
 * HTTP/1.x messages on a stream, for the server and for the origin client. The stream's owner
 * drives both directions: whenever it runs, it retries what was waiting and calls
 * http1_reader_wake().
 */
#pragma once

#include "http/body.h"
#include "http/http1/parser.h"
#include "net/stream.h"

struct http1_reader {
	struct body body; /* after a head; its pieces are in memory */
	struct stream *stream;
	struct http1_parser parser;
	bool offered_pipe; /* the last piece was in one */
	bool starved; /* the last peek gave BODY_WAIT */
};

/* Before each message. It holds nothing to release. */
void http1_reader_init(struct http1_reader *reader, struct stream *stream);

/*
 * Input that ends before a whole head, even with no byte of one, is HTTP1_FAULT_TRUNCATED. A head
 * stays in the stream until it is whole.
 */
enum http1_result http1_read_request(struct http1_reader *reader, struct http_request *request,
				     struct arena *arena);

/* After a 1xx other than 101, call it again. After 101 the body is the tunnel. */
enum http1_result http1_read_response(struct http1_reader *reader, bool answers_head,
				      struct http_response *response, struct arena *arena);

/* Makes the body all that follows on the stream. */
void http1_reader_start_tunnel(struct http1_reader *reader);

/* After a head: if the body is large and of known length, its pieces may be in a pipe. */
void http1_reader_splice(struct http1_reader *reader);

/* Wakes the body's consumer if it waits and there is news. */
void http1_reader_wake(struct http1_reader *reader);

/* Drops as much of the body as has arrived; true if that was all of it. */
bool http1_reader_discard(struct http1_reader *reader);

struct http1_writer {
	struct stream *stream;
	enum http1_framing framing;
	uint64_t data_left; /* of the body or the current chunk */
	uint64_t body_bytes; /* given to the stream so far */
	bool complete;
	bool status_line_begun;
	bool marks_length; /* the response goes to a peer's kernel: see http_mark() */
};

/* Before each message. It holds nothing to release. */
void http1_writer_init(struct http1_writer *writer, struct stream *stream);

/* As HTTP/1.1, adding Host, Upgrade and the framing that `content_length` calls for. */
void http1_write_request(struct http1_writer *writer, const struct http_request *request);

/*
 * Adds Date, Connection, Upgrade and framing. Returns whether the connection can be kept, which
 * takes `keep_alive` and a body whose end the client can see. A final response may follow a 1xx.
 */
bool http1_write_response(struct http1_writer *writer, const struct http_response *response,
			  enum http_version version, bool answers_head, bool keep_alive);

/* Sends the first bytes of the next status line early; they are the same for every response. */
void http1_begin_status_line(struct http1_writer *writer);

/* Makes the body unframed, and its end a half-close. Writing a 101 does this by itself. */
void http1_writer_start_tunnel(struct http1_writer *writer);

/*
 * Moves `body`, NULL for an empty one, to the stream; the body's consumer must be the stream's
 * owner. BODY_END: all is queued. BODY_WAIT: call again when scheduled. BODY_FAILED: the body
 * failed or fell short of its length, or the stream failed; the caller must close the stream, with
 * STREAM_RESET if the framing is HTTP1_UNTIL_CLOSE.
 */
enum body_status http1_write_body(struct http1_writer *writer, struct body *body);
