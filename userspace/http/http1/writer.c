#include <time.h>

#include "base/decimal.h"
#include "http/announcement.h"
#include "http/date.h"
#include "http/http1/http1.h"
#include "http/reply.h"

#define STATUS_LINE_START SLICE("HTTP/1.1 ")
#define CRLF SLICE("\r\n")

/* Covers the fixed text of a head: version, status, reason, Date, framing and Connection. */
#define HEAD_OVERHEAD_BYTES 256

void http1_writer_init(struct http1_writer *writer, struct stream *stream)
{
	*writer = (struct http1_writer){ .stream = stream };
}

static char *put(char *end, struct slice text)
{
	return text.length ? mempcpy(end, text.data, text.length) : end;
}

static char *put_field(char *end, struct slice name, struct slice value)
{
	/* Whatever went into a value, it cannot add a line. */
	if (value.length &&
	    (memchr(value.data, '\n', value.length) || memchr(value.data, '\r', value.length)))
		return end;
	return put(put(put(put(end, name), SLICE(": ")), value), CRLF);
}

static size_t fields_size(const struct http_fields *fields)
{
	size_t size = 0;

	http_fields_for_each(field, fields)
		size += field->name.length + field->value.length + sizeof(": \r\n");
	return size;
}

static char *put_fields(char *end, const struct http_fields *fields)
{
	http_fields_for_each(field, fields)
		if (field->id != HTTP_CONTENT_LENGTH && field->id != HTTP_TRANSFER_ENCODING)
			end = put_field(end, field->name, field->value);
	return end;
}

static char *put_length(char *end, uint64_t length)
{
	char digits[DECIMAL_MAX_DIGITS];

	if (length == HTTP_LENGTH_UNKNOWN)
		return put(end, SLICE("Transfer-Encoding: chunked\r\n"));
	return put(put(put(end, SLICE("Content-Length: ")), decimal_format(digits, length)), CRLF);
}

static char *put_upgrade(char *end, struct slice protocol)
{
	return put_field(put(end, SLICE("Connection: Upgrade\r\n")), SLICE("Upgrade"), protocol);
}

static char *put_date(char *end)
{
	static __thread char text[HTTP_DATE_LENGTH];
	static __thread time_t formatted_s;
	time_t now_s = time(NULL);

	if (now_s != formatted_s)
		http_date_format(text, formatted_s = now_s);
	return put(put(put(end, SLICE("Date: ")), slice_make(text, sizeof(text))), CRLF);
}

static void expect_body(struct http1_writer *writer, uint64_t length)
{
	writer->framing = length == HTTP_LENGTH_UNKNOWN ? HTTP1_CHUNKED : HTTP1_LENGTH;
	writer->data_left = writer->framing == HTTP1_LENGTH ? length : 0;
	writer->complete = !length;
}

void http1_writer_start_tunnel(struct http1_writer *writer)
{
	writer->framing = HTTP1_UNTIL_CLOSE;
	writer->data_left = HTTP_LENGTH_UNKNOWN;
	writer->complete = false;
}

void http1_write_request(struct http1_writer *writer, const struct http_request *request)
{
	char *start = stream_reserve(
		writer->stream, HEAD_OVERHEAD_BYTES + request->method.length +
					request->target.length + request->host.length +
					request->upgrade.length + fields_size(&request->fields));
	char *end = start;

	expect_body(writer, request->content_length);
	if (!start)
		return;
	end = put(put(put(end, request->method), SLICE(" ")), request->target);
	end = put_field(put(end, SLICE(" HTTP/1.1\r\n")), SLICE("Host"), request->host);
	end = put_fields(end, &request->fields);
	if (request->upgrade.length)
		end = put_upgrade(end, request->upgrade);

	/* Servers may answer 411 to these methods without a length. */
	if (request->content_length || http_request_is(request, "POST") ||
	    http_request_is(request, "PUT") || http_request_is(request, "PATCH"))
		end = put_length(end, request->content_length);
	stream_commit(writer->stream, (size_t)(put(end, CRLF) - start));
}

void http1_begin_status_line(struct http1_writer *writer)
{
	if (!writer->status_line_begun)
		stream_write(writer->stream, STATUS_LINE_START);
	writer->status_line_begun = true;
}

static char *put_status_line(struct http1_writer *writer, char *end, unsigned status)
{
	char digits[DECIMAL_MAX_DIGITS];

	if (!writer->status_line_begun)
		end = put(end, STATUS_LINE_START);
	writer->status_line_begun = false;
	end = put(put(end, decimal_format(digits, status)), SLICE(" "));
	return put(put(end, http_status_reason(status)), CRLF);
}

static char *put_persistence(char *end, enum http_version version, bool keep_alive)
{
	if (!keep_alive)
		return put(end, SLICE("Connection: close\r\n"));
	return version == HTTP_VERSION_1_0 ? put(end, SLICE("Connection: keep-alive\r\n")) : end;
}

bool http1_write_response(struct http1_writer *writer, const struct http_response *response,
			  enum http_version version, bool answers_head, bool keep_alive)
{
	unsigned status = response->status;
	bool has_content = http_status_allows_body(status);
	char *start =
		stream_reserve(writer->stream, HEAD_OVERHEAD_BYTES + response->upgrade.length +
						       fields_size(&response->fields));

	expect_body(writer, has_content && !answers_head ? response->content_length : 0);
	if (status == 101 || (writer->framing == HTTP1_CHUNKED && version == HTTP_VERSION_1_0)) {
		http1_writer_start_tunnel(writer);
		keep_alive = false;
	}
	if (!start)
		return false;

	char *end = put_fields(put_status_line(writer, start, status), &response->fields);

	if (status >= 200 && !http_fields_has(&response->fields, HTTP_DATE))
		end = put_date(end);
	if (has_content &&
	    (response->content_length != HTTP_LENGTH_UNKNOWN || writer->framing == HTTP1_CHUNKED))
		end = put_length(end, response->content_length);
	if (status == 101)
		end = put_upgrade(end, response->upgrade);
	else if (status >= 200)
		end = put_persistence(end, version, keep_alive);
	end = put(end, CRLF);
	if (writer->marks_length)
		http_mark(start, (size_t)(end - start) + writer->data_left);
	stream_commit(writer->stream, (size_t)(end - start));
	return keep_alive;
}

static void begin_chunk(struct http1_writer *writer, size_t length)
{
	char digits[2 * sizeof(length)];
	size_t start = sizeof(digits);

	writer->data_left = length;
	for (; length; length /= 16)
		digits[--start] = "0123456789abcdef"[length % 16];
	stream_write(writer->stream, slice_make(digits + start, sizeof(digits) - start));
	stream_write(writer->stream, CRLF);
}

static size_t send_piece(struct stream *stream, const struct body_piece *piece, bool more)
{
	if (piece->data)
		return stream_send_memory(stream, slice_make(piece->data, piece->length),
					  piece->blob);
	if (piece->in_pipe)
		return stream_send_pipe(stream, piece->fd, piece->length, more);
	return stream_send_file(stream, piece->fd, piece->offset, piece->length, more);
}

static size_t write_piece(struct http1_writer *writer, const struct body_piece *piece)
{
	if (!writer->data_left)
		begin_chunk(writer, piece->length);

	bool more = writer->framing != HTTP1_LENGTH || piece->length < writer->data_left;
	size_t sent = send_piece(writer->stream, piece, more);

	writer->body_bytes += sent;
	writer->data_left -= sent;
	if (!writer->data_left && writer->framing == HTTP1_CHUNKED)
		stream_write(writer->stream, CRLF);
	writer->complete = !writer->data_left && writer->framing == HTTP1_LENGTH;
	return sent;
}

static enum body_status end_body(struct http1_writer *writer)
{
	if (writer->framing == HTTP1_UNTIL_CLOSE)
		stream_shutdown(writer->stream);
	else if (writer->data_left)
		return BODY_FAILED;
	else
		stream_write(writer->stream, SLICE("0\r\n\r\n"));
	writer->complete = true;
	return BODY_END;
}

enum body_status http1_write_body(struct http1_writer *writer, struct body *body)
{
	while (!writer->complete && !stream_error(writer->stream)) {
		size_t limit =
			MIN(writer->data_left ?: SIZE_MAX, stream_file_appetite(writer->stream));
		struct body_piece piece;

		if (!stream_room(writer->stream))
			return BODY_WAIT;

		enum body_status status = body ? body_peek(body, limit, &piece) : BODY_END;

		if (status != BODY_READY)
			return status == BODY_END ? end_body(writer) : status;

		size_t sent = write_piece(writer, &piece);

		body_consume(body, sent);
		if (!sent && !stream_error(writer->stream))
			return BODY_WAIT;
	}
	return writer->complete ? BODY_END : BODY_FAILED;
}
