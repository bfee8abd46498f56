#include "http/http2/data.h"

#include <nghttp2/nghttp2.h>

#include "http/message.h"

#define HEADER_BYTES 9

/* A shorter run of memory is copied, and shares its frame with the next. */
#define MIN_SHARED_BYTES (8 * KIB)

static void put_big_endian(char *bytes, size_t count, uint64_t value)
{
	for (; count; value >>= 8)
		bytes[--count] = (char)value;
}

static void put_header(char *header, const struct http2_data *data, size_t length, bool is_last)
{
	put_big_endian(header, 3, length);
	header[3] = NGHTTP2_DATA;
	header[4] = is_last ? NGHTTP2_FLAG_END_STREAM : NGHTTP2_FLAG_NONE;
	put_big_endian(header + 5, 4, (uint64_t)data->id);
}

static bool needs_no_copy(const struct stream *stream, const struct body_piece *piece)
{
	return (!piece->data || (piece->blob && piece->length >= MIN_SHARED_BYTES)) &&
	       stream_avoids_copies(stream);
}

/* With its header, a frame from a file fills whole TLS records: 9 bytes more would take another. */
static size_t fit_records(size_t length)
{
	size_t whole = align_down(HEADER_BYTES + length, STREAM_RECORD_BYTES);

	return whole ? whole - HEADER_BYTES : length;
}

static enum http2_data_result send_piece(const struct http2_data *data, struct stream *stream,
					 const struct body_piece *piece, size_t *length)
{
	size_t count = piece->data ? piece->length : fit_records(piece->length);
	bool is_last = count == data->left;
	char bytes[HEADER_BYTES];
	struct slice header = slice_make(bytes, sizeof(bytes));

	put_header(bytes, data, count, is_last);
	if (piece->data) {
		stream_write(stream, header);
		stream_write_shared(stream, slice_make(piece->data, count), piece->blob);
	} else if (!stream_send_file_frame(stream, header, piece->fd, piece->offset, count)) {
		body_consume(data->body, 0);
		return HTTP2_DATA_SOCKET_FULL;
	}
	body_consume(data->body, count);
	*length = count;
	return is_last ? HTTP2_DATA_SENT_LAST : HTTP2_DATA_SENT;
}

/* Making room for the frames that will follow too saves moving the output as it grows. */
static char *reserve_frame(const struct http2_data *data, struct stream *stream, size_t length)
{
	if (data->left > length && data->left != HTTP_LENGTH_UNKNOWN)
		length = MAX(length, MIN(data->left, stream_room(stream)));
	return stream_reserve(stream, HEADER_BYTES + length);
}

/* Joins pieces, from the one just peeked, until the frame is full or the next is not for copying.
 */
static enum body_status fill_frame(struct body *body, const struct stream *stream,
				   struct body_piece *piece, char *payload, size_t limit,
				   size_t *filled)
{
	do {
		size_t count = body_copy_piece(body, piece, payload + *filled);

		*filled += count;
		if (!count || *filled == limit)
			return count ? BODY_READY : BODY_FAILED;

		enum body_status status = body_peek(body, limit - *filled, piece);

		if (status != BODY_READY)
			return status;
	} while (!needs_no_copy(stream, piece));
	body_consume(body, 0);
	return BODY_READY;
}

static enum http2_data_result send_frame(const struct http2_data *data, struct stream *stream,
					 size_t limit, size_t *length)
{
	bool has_length = data->left != HTTP_LENGTH_UNKNOWN;
	struct body_piece piece;
	enum body_status status = body_peek(data->body, limit, &piece);

	if (status == BODY_WAIT)
		return HTTP2_DATA_BODY_WAITS;
	if (status == BODY_READY && needs_no_copy(stream, &piece))
		return send_piece(data, stream, &piece, length);

	char *frame = reserve_frame(data, stream, limit);

	if (status == BODY_READY && frame)
		status =
			fill_frame(data->body, stream, &piece, frame + HEADER_BYTES, limit, length);
	else if (status == BODY_READY)
		body_consume(data->body, 0);

	bool is_last = has_length ? *length == data->left : status == BODY_END;

	if (!frame || !(*length || is_last))
		return HTTP2_DATA_FAILED;
	put_header(frame, data, *length, is_last);
	stream_commit(stream, HEADER_BYTES + *length);
	return is_last ? HTTP2_DATA_SENT_LAST : HTTP2_DATA_SENT;
}

enum http2_data_result http2_data_send(struct http2_data *data, struct stream *stream, size_t limit,
				       size_t *length)
{
	*length = 0;

	enum http2_data_result result = send_frame(data, stream, MIN(limit, data->left), length);

	if (data->left != HTTP_LENGTH_UNKNOWN)
		data->left -= *length;
	return result;
}
