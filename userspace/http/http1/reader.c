#include "http/http1/http1.h"

#include "net/splice.h"

/* Below this, changing how the socket is read costs more than copying. */
#define MIN_SPLICED_BYTES (64 * KIB)

static bool peek_pipe(struct http1_reader *reader, size_t limit, struct body_piece *piece)
{
	int fd;
	size_t held = splice_peek(reader->stream, reader->parser.data_left, &fd);

	reader->offered_pipe = held;
	if (held)
		*piece = (struct body_piece){ .length = MIN(limit, held),
					      .fd = fd,
					      .in_pipe = true };
	return held;
}

static enum body_status peek_body(struct body *body, size_t limit, struct body_piece *piece)
{
	struct http1_reader *reader = CONTAINER_OF(body, struct http1_reader, body);
	struct http1_parser *parser = &reader->parser;
	struct slice input = stream_peek(reader->stream), rest = input;
	enum http1_result result = http1_parse_framing(parser, &rest);

	reader->starved = false;
	if (rest.length < input.length)
		stream_consume(reader->stream, input.length - rest.length);
	if (result == HTTP1_FAILED)
		return BODY_FAILED;
	if (parser->complete)
		return BODY_END;
	if (peek_pipe(reader, limit, piece))
		return BODY_READY;
	if (result == HTTP1_DONE && rest.length) {
		*piece = (struct body_piece){
			.data = stream_peek(reader->stream).data,
			.length = MIN(MIN(limit, rest.length), parser->data_left),
		};
		return BODY_READY;
	}

	enum stream_input state = stream_input(reader->stream);

	reader->starved = state == STREAM_INPUT_OPEN;
	if (reader->starved)
		return BODY_WAIT;
	if (state == STREAM_INPUT_ENDED)
		http1_parse_end(parser);
	else
		parser->fault = &HTTP1_FAULT_TRUNCATED;
	return parser->complete ? BODY_END : BODY_FAILED;
}

static void consume_body(struct body *body, size_t count)
{
	struct http1_reader *reader = CONTAINER_OF(body, struct http1_reader, body);

	http1_parse_data(&reader->parser, slice_make(stream_peek(reader->stream).data, count));
	if (reader->offered_pipe)
		splice_consume(reader->stream, count);
	else
		stream_consume(reader->stream, count);
	if (reader->parser.complete)
		splice_end(reader->stream);
}

void http1_reader_init(struct http1_reader *reader, struct stream *stream)
{
	*reader = (struct http1_reader){ .body = { peek_body, consume_body, NULL },
					 .stream = stream };
}

static enum http1_result conclude_head(struct http1_reader *reader, enum http1_result result)
{
	if (result == HTTP1_DONE)
		stream_consume(reader->stream, reader->parser.scanned_bytes);
	if (result != HTTP1_MORE || stream_input(reader->stream) == STREAM_INPUT_OPEN)
		return result;
	reader->parser.fault = &HTTP1_FAULT_TRUNCATED;
	return HTTP1_FAILED;
}

enum http1_result http1_read_request(struct http1_reader *reader, struct http_request *request,
				     struct arena *arena)
{
	struct slice input = stream_peek(reader->stream);

	return conclude_head(reader, http1_parse_request(&reader->parser, input, request, arena));
}

enum http1_result http1_read_response(struct http1_reader *reader, bool answers_head,
				      struct http_response *response, struct arena *arena)
{
	if (reader->parser.complete)
		reader->parser = (struct http1_parser){ .untidy = reader->parser.untidy };
	return conclude_head(reader,
			     http1_parse_response(&reader->parser, stream_peek(reader->stream),
						  answers_head, response, arena));
}

void http1_reader_start_tunnel(struct http1_reader *reader)
{
	reader->parser = (struct http1_parser){ .framing = HTTP1_UNTIL_CLOSE,
						.data_left = HTTP_LENGTH_UNKNOWN };
}

void http1_reader_splice(struct http1_reader *reader)
{
	const struct http1_parser *parser = &reader->parser;

	if (!parser->complete && parser->framing == HTTP1_LENGTH &&
	    parser->data_left >= stream_peek(reader->stream).length + MIN_SPLICED_BYTES)
		splice_begin(reader->stream);
}

void http1_reader_wake(struct http1_reader *reader)
{
	if (reader->starved && (stream_peek(reader->stream).length ||
				stream_input(reader->stream) != STREAM_INPUT_OPEN)) {
		reader->starved = false;
		body_wake(&reader->body);
	}
}

bool http1_reader_discard(struct http1_reader *reader)
{
	struct body_piece piece;
	enum body_status status;

	while ((status = peek_body(&reader->body, SIZE_MAX, &piece)) == BODY_READY &&
	       !piece.in_pipe)
		consume_body(&reader->body, piece.length);
	return status == BODY_END;
}
