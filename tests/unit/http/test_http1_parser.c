/* Each case is parsed whole, byte by byte, and split in two at every point. */
#include "base/buffer.h"
#include "http/http1/parser.h"
#include "net/rig.h"

#define GET "GET / HTTP/1.1\r\nHost: a\r\n"
#define POST "POST / HTTP/1.1\r\nHost: a\r\n"
#define CHUNKED POST "Transfer-Encoding: chunked\r\n\r\n"
#define OK "HTTP/1.1 200 OK\r\n"
#define OK_CHUNKED OK "Transfer-Encoding: chunked\r\n\r\n"
#define HI "Content-Length: 2\r\n\r\nhi"
#define CHUNKED_HI "\r\n2\r\nhi\r\n0\r\n\r\n"
#define UNTIDY "status 200 length=2 close"
#define UNTIDY_CHUNKS "status 200 length=-1 body=hi close"

enum kind {
	REQUEST,
	RESPONSE,
	RESPONSE_TO_HEAD,
};

struct example {
	struct slice input;
	const char *outcome; /* as describe_*() put it, or the status of the fault */
};

#define CASE(input, outcome)               \
	{                                  \
		SLICE_INIT(input), outcome \
	}

/* Input that is revealed in steps. */
struct feed {
	struct slice all;
	size_t taken, shown, step;
};

static struct slice visible(const struct feed *feed)
{
	return slice_make(feed->all.data + feed->taken, feed->shown - feed->taken);
}

static bool show_more(struct feed *feed)
{
	size_t before = feed->shown;

	feed->shown = MIN(feed->shown + feed->step, feed->all.length);
	return feed->shown > before;
}

static void describe_rest(struct buffer *text, const struct http1_parser *parser, uint64_t length,
			  struct slice upgrade, const struct http_fields *fields)
{
	if (length)
		buffer_printf(text, " length=%lld", (long long)length);
	if (upgrade.length)
		buffer_printf(text, " upgrade=%.*s", SLICE_PRINT(upgrade));
	buffer_printf(text, "%s%s", parser->keep_alive ? "" : " close",
		      parser->expects_continue ? " expect" : "");
	http_fields_for_each(field, fields)
		buffer_printf(text, " [%.*s=%.*s]", SLICE_PRINT(field->name),
			      SLICE_PRINT(field->value));
}

static enum http1_result describe_head(struct buffer *text, struct http1_parser *parser,
				       struct slice input, enum kind kind, struct arena *arena)
{
	struct http_request request;
	struct http_response response;
	enum http1_result result =
		kind == REQUEST ? http1_parse_request(parser, input, &request, arena)
				: http1_parse_response(parser, input, kind == RESPONSE_TO_HEAD,
						       &response, arena);

	if (result == HTTP1_DONE && kind == REQUEST) {
		buffer_printf(text, "%.*s %.*s %.*s", SLICE_PRINT(request.method),
			      SLICE_PRINT(request.host), SLICE_PRINT(request.target));
		describe_rest(text, parser, request.content_length, request.upgrade,
			      &request.fields);
	} else if (result == HTTP1_DONE) {
		buffer_printf(text, "status %u", response.status);
		describe_rest(text, parser, response.content_length, response.upgrade,
			      &response.fields);
	}
	return result;
}

static void describe_body(struct buffer *text, struct http1_parser *parser, struct feed *feed)
{
	bool kept_alive = parser->keep_alive;

	if (!parser->complete)
		buffer_append(text, SLICE(" body="));
	while (!parser->complete) {
		struct slice rest = visible(feed);
		enum http1_result result = http1_parse_framing(parser, &rest);
		struct slice data = slice_make(rest.data, MIN(rest.length, parser->data_left));

		if (result == HTTP1_FAILED)
			return;
		buffer_append(text, data);
		http1_parse_data(parser, data);
		feed->taken = feed->shown - rest.length + data.length;
		if (!parser->complete && !data.length && !show_more(feed)) {
			buffer_append(text, SLICE("..."));
			return;
		}
	}
	if (kept_alive && !parser->keep_alive)
		buffer_append(text, SLICE(" close"));
	if (feed->taken < feed->all.length)
		buffer_printf(text, " next=%.*s", SLICE_PRINT(slice_skip(feed->all, feed->taken)));
}

static void check_feed(struct feed feed, enum kind kind, const char *outcome)
{
	struct http1_parser parser = { 0 };
	struct buffer text = { 0 };
	enum http1_result result;
	struct arena arena;

	arena_init(&arena, HTTP_ARENA_BYTES);
	do
		result = describe_head(&text, &parser, visible(&feed), kind, &arena);
	while (result == HTTP1_MORE && show_more(&feed));
	feed.taken = parser.scanned_bytes;
	if (result == HTTP1_DONE)
		describe_body(&text, &parser, &feed);
	if (parser.fault) {
		buffer_release(&text);
		buffer_printf(&text, "%u", kind == REQUEST ? parser.fault->status : 502);
	}
	if (!slice_equal(buffer_slice(&text), slice_from_string(outcome)))
		fail_msg("%.200s\ngave \"%.*s\", not \"%s\", in steps of %zu", feed.all.data,
			 SLICE_PRINT(buffer_slice(&text)), outcome, feed.step);
	buffer_release(&text);
	arena_release(&arena);
}

static void check_examples(const struct example *examples, size_t count, enum kind kind)
{
	for (const struct example *example = examples; example < examples + count; example++) {
		struct slice input = example->input;

		for (size_t split = 0; split < input.length; split++)
			check_feed((struct feed){ input, 0, split, input.length }, kind,
				   example->outcome);
		check_feed((struct feed){ input, 0, 0, 1 }, kind, example->outcome);
	}
}

static void requests_are_understood(void **state)
{
	static const struct example examples[] = {
		CASE(GET "\r\nGET", "GET a / next=GET"),
		CASE("GET /a?b=c HTTP/1.1\r\nhOsT: Example.COM:8080\r\n\r\n",
		     "GET example.com:8080 /a?b=c"),
		CASE(GET "A:  b c \t\r\nEmpty:\r\nBlank: \r\nA:\xc3\xa9\r\n\r\n",
		     "GET a / [A=b c] [Empty=] [Blank=] [A=\xc3\xa9]"),
		CASE("GET / HTTP/1.0\r\n\r\n", "GET  / close"),
		CASE("GET / HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n", "GET  /"),
		CASE(GET "Connection: x, close\r\nX: 1\r\nY: 2\r\nTE: trailers\r\n\r\n",
		     "GET a / close [Y=2]"),
		CASE(GET "Proxy-Connection: close\r\n\r\n", "GET a /"),
		CASE("GET http://B.test/p?q HTTP/1.1\r\nHost: a\r\n\r\n", "GET b.test /p?q"),
		CASE("GET /\xc3\xa9?\xff HTTP/1.1\r\nHost: a\r\n\r\n", "GET a /\xc3\xa9?\xff"),
		CASE("GET http://b.test/\xc3\xa9 HTTP/1.1\r\nHost: a\r\n\r\n",
		     "GET b.test /\xc3\xa9"),
		CASE("GET http://b.test HTTP/1.1\r\nHost: a\r\n\r\n", "GET b.test /"),
		CASE("OPTIONS * HTTP/1.1\r\nHost: [::1]\r\n\r\n", "OPTIONS [::1] *"),
		CASE(POST "Content-Length: 0\r\n\r\n", "POST a /"),
		CASE(POST "Content-Length: 3\r\n\r\nabcGET", "POST a / length=3 body=abc next=GET"),
		CASE(POST "Content-Length: 3\r\nConnection: Content-Length, Host\r\n\r\nabc",
		     "POST a / length=3 body=abc"),
		CASE(POST "Expect: 100-Continue\r\nContent-Length: 1\r\n\r\n",
		     "POST a / length=1 expect body=..."),
		CASE(CHUNKED "2\r\nab\r\n00A;x=\"y\"\r\n0\r\n\r\n56789\r\n0\r\nT: 1\r\n\r\nGET",
		     "POST a / length=-1 body=ab0\r\n\r\n56789 next=GET"),
		CASE(POST
		     "Connection: close\r\nTransfer-Encoding: Chunked\r\n\r\n1\r\na\r\n0\r\n\r\n",
		     "POST a / length=-1 close body=a"),
		CASE(GET "Connection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n\r\n\x81",
		     "GET a / upgrade=websocket next=\x81"),
		CASE(GET "Upgrade: websocket\r\n\r\n", "GET a /"),
		CASE(GET "Connection: Upgrade\r\nUpgrade: h2c\r\n\r\n", "GET a /"),
		CASE(POST "Connection: Upgrade\r\nUpgrade: x\r\nContent-Length: 1\r\n\r\na",
		     "POST a / length=1 body=a"),
	};

	(void)state;
	check_examples(examples, ARRAY_LENGTH(examples), REQUEST);
}

static void bad_heads_are_refused(void **state)
{
	static const struct example examples[] = {
		CASE("\x16\x03\x01", "400"),
		CASE("get / HTTP/1.1\r\n", "400"),
		CASE("GET /\r\n\r\n", "400"),
		CASE("GET / RTSP/1.0\r\n\r\n", "400"),
		CASE("GET /a b HTTP/1.1\r\n", "400"),
		CASE("GET /\x01 HTTP/1.1\r\n", "400"),
		CASE("\xc3\xa9 / HTTP/1.1\r\n", "400"),
		CASE("GET http://\xc3\xa9/ HTTP/1.1\r\nHost: a\r\n\r\n", "400"),
		CASE(GET "\xc3\xa9: b\r\n\r\n", "400"),
		CASE("GET /#a HTTP/1.1\r\nHost: a\r\n\r\n", "400"),
		CASE("GET * HTTP/1.1\r\nHost: a\r\n\r\n", "400"),
		CASE("GET ftp://a/ HTTP/1.1\r\nHost: a\r\n\r\n", "400"),
		CASE("GET http://user@a/ HTTP/1.1\r\nHost: a\r\n\r\n", "400"),
		CASE("GET / HTTP/1.1\r\n\r\n", "400"),
		CASE(GET "Host: a\r\n\r\n", "400"),
		CASE("GET / HTTP/1.1\r\nHost: a/b\r\n\r\n", "400"),
		CASE("GET / HTTP/1.1\nHost: a\n\n", "400"),
		CASE(GET "\n", "400"),
		CASE(GET "\rX", "400"),
		CASE(GET "A: b\rC: d\r\n\r\n", "400"),
		CASE(GET "A: b\r\r\n\r\n", "400"),
		CASE(GET "A: b\r\n c\r\n\r\n", "400"),
		CASE(GET "A : b\r\n\r\n", "400"),
		CASE(GET ": b\r\n\r\n", "400"),
		CASE(GET "A\r\n\r\n", "400"),
		CASE(GET "A: b\0c\r\n\r\n", "400"),
		CASE(POST "Content-Length : 1\r\n\r\n", "400"),
		CASE(POST "Transfer-Encoding : chunked\r\n\r\n", "400"),
		CASE(POST "Content-Length: 1\r\nContent-Length: 1\r\n\r\n", "400"),
		CASE(POST "Content-Length: 1, 1\r\n\r\n", "400"),
		CASE(POST "Content-Length: +1\r\n\r\n", "400"),
		CASE(POST "Content-Length:\r\n\r\n", "400"),
		CASE(POST "Content-Length: 18446744073709551615\r\n\r\n", "400"),
		CASE(POST "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n", "400"),
		CASE(POST "Transfer-Encoding: chunked\r\nContent-Length: 1\r\n\r\n", "400"),
		CASE(POST "Transfer-Encoding:\r\nContent-Length: 1\r\n\r\n", "400"),
		CASE(POST "Transfer-Encoding:\r\n\r\n", "400"),
		CASE(POST "Transfer-Encoding: identity\r\n\r\n", "400"),
		CASE(POST "Transfer-Encoding: chunked, gzip\r\n\r\n", "400"),
		CASE("POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n", "400"),
		CASE(POST "Transfer-Encoding: gzip, chunked\r\n\r\n", "501"),
		CASE(GET "Expect: miracles\r\n\r\n", "417"),
		CASE("BREW / HTTP/1.1\r\n", "501"),
		CASE("BAN /b HTTP/1.1\r\nHost: a\r\n\r\n", "BAN a /b"),
		CASE("URLPURGE /b HTTP/1.1\r\nHost: a\r\n\r\n", "URLPURGE a /b"),
		CASE("BIND /b HTTP/1.1\r\nHost: a\r\n\r\n", "BIND a /b"),
		CASE("UNLOCK /b HTTP/1.1\r\nHost: a\r\n\r\n", "UNLOCK a /b"),
		CASE("BANK / HTTP/1.1\r\n", "501"),
		CASE("URLPURGER / HTTP/1.1\r\n", "501"),
		CASE("CONNECT a:443 HTTP/1.1\r\nHost: a\r\n\r\n", "501"),
		CASE("GET / HTTP/2.0\r\nHost: a\r\n\r\n", "505"),
		CASE("GET / HTTP/3.0\r\nHost: a\r\n\r\n", "505"),
	};

	(void)state;
	check_examples(examples, ARRAY_LENGTH(examples), REQUEST);
}

static void bad_chunks_are_refused(void **state)
{
	static const struct example examples[] = {
		CASE(CHUNKED "\r\n", "400"),
		CASE(CHUNKED "g\r\n", "400"),
		CASE(CHUNKED "-1\r\n", "400"),
		CASE(CHUNKED "0x1\r\n", "400"),
		CASE(CHUNKED "10000000000000001\r\n", "400"),
		CASE(CHUNKED "1\na\r\n", "400"),
		CASE(CHUNKED "1\ra\r\n", "400"),
		CASE(CHUNKED "1;x\ny\r\na\r\n", "400"),
		CASE(CHUNKED "1;x=\"\r\n\"\r\na\r\n", "400"),
		CASE(CHUNKED "1\r\nab\r\n", "400"),
		CASE(CHUNKED "1\r\na\n0\r\n\r\n", "400"),
		CASE(CHUNKED "0\r\n\n", "400"),
		CASE(CHUNKED "0\r\nGET / HTTP/1.1\r\n\r\n", "400"),
	};

	(void)state;
	check_examples(examples, ARRAY_LENGTH(examples), REQUEST);
}

static void responses_are_framed_by_status_and_fields(void **state)
{
	static const struct example examples[] = {
		CASE(OK "Content-Length: 2\r\nA: b\r\n\r\nhiX",
		     "status 200 length=2 [A=b] body=hi next=X"),
		CASE("HTTP/1.1 200\r\nContent-Length: 0\r\n\r\n", "status 200"),
		CASE("HTTP/1.0 200 OK\r\nContent-Length: 0\r\n\r\n", "status 200 close"),
		CASE(OK "\r\nall", "status 200 length=-1 close body=all..."),
		CASE(OK "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n",
		     "status 200 length=-1 body=hi"),
		CASE(OK "Transfer-Encoding: odd\r\n\r\nall",
		     "status 200 length=-1 close body=all..."),
		CASE("HTTP/1.1 103 Early Hints\r\nLink: a\r\n\r\nH", "status 103 [Link=a] next=H"),
		CASE("HTTP/1.1 204 No\r\nContent-Length: 5\r\n\r\nH", "status 204 next=H"),
		CASE("HTTP/1.1 304 No\r\nContent-Length: 5\r\n\r\nH", "status 304 length=5 next=H"),
		CASE("HTTP/1.1 304 No\r\nTransfer-Encoding: chunked\r\n\r\n",
		     "status 304 length=-1"),
		CASE("HTTP/1.1 101 Go\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\nall",
		     "status 101 length=-1 upgrade=x close body=all..."),
		CASE("SSH-2.0", "502"),
		CASE("HTTP/1.1 099 Low\r\n\r\n", "502"),
		CASE(OK "Content-Length: 1\r\nContent-Length: 2\r\n\r\n", "502"),
		CASE(OK "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n", "502"),
		CASE(OK "Transfer-Encoding: gzip\r\n\r\n", "502"),
		CASE(OK "Transfer-Encoding: gzip, chunked\r\n\r\n", "502"),
	};
	static const struct example to_head[] = {
		CASE(OK "Content-Length: 5\r\n\r\nH", "status 200 length=5 next=H"),
		CASE(OK "\r\n", "status 200 length=-1"),
	};

	(void)state;
	check_examples(examples, ARRAY_LENGTH(examples), RESPONSE);
	check_examples(to_head, ARRAY_LENGTH(to_head), RESPONSE_TO_HEAD);
}

static void untidy_responses_are_read_and_end_the_connection(void **state)
{
	static const struct example examples[] = {
		CASE("HTTP/1.1 200 OK\nContent-Length: 2\n\nhi", UNTIDY " body=hi"),
		CASE("HTTP/1.1 200\na:\nb:\nc:\nd:\n\n",
		     "status 200 length=-1 close [a=] [b=] [c=] [d=] body=..."),
		CASE(OK "Content-Length: 2\r\n\nhi", UNTIDY " body=hi"),
		CASE("\r\n\n" OK HI, UNTIDY " body=hi"),
		CASE("http/1.1 200 OK\r\n" HI, UNTIDY " body=hi"),
		CASE("HTTP/1.1  200  OK\r\n" HI, UNTIDY " body=hi"),
		CASE(OK "A: b\r\n\t c\r\n" HI, UNTIDY " [A=b c] body=hi"),
		CASE(OK "A:\r\n b\r\n" HI, UNTIDY " [A=b] body=hi"),
		CASE(OK "A \t: b\r\n" HI, UNTIDY " [A=b] body=hi"),
		CASE(OK "A: b\x01"
			"c\x7f\r\n" HI,
		     UNTIDY " [A=b c] body=hi"),
		CASE(OK "no colon\r\n: b\r\nA b: c\r\n\xc3\xa9: d\r\n" OK HI, UNTIDY " body=hi"),
		CASE(OK "Content-Length : 2\r\n\r\nhi", UNTIDY " body=hi"),
		CASE(OK "Content-Length: 2\r\n" HI, UNTIDY " body=hi"),
		CASE(OK "Content-Length: 2, 2\r\n\r\nhi", UNTIDY " body=hi"),
		CASE(OK "Transfer-Encoding: identity\r\n" HI, UNTIDY " body=hi"),
		CASE(OK "Transfer-Encoding: chunked\r\nTransfer-Encoding: Chunked\r\n" CHUNKED_HI,
		     "status 200 length=-1 close body=hi"),
		CASE(OK_CHUNKED "2\nhi\n0\n\n", UNTIDY_CHUNKS),
		CASE(OK_CHUNKED "2  \r\nhi\r\n0\t\r\n\r\n", UNTIDY_CHUNKS),
		CASE(OK_CHUNKED "2 ; a = \"b\r\nhi\r\n0\r\n\r\n", UNTIDY_CHUNKS),
		CASE(OK_CHUNKED "2\r\nhi\r\n0\r\nno trailer\r\n\r\n", UNTIDY_CHUNKS),
		/* These break no rule. */
		CASE(OK_CHUNKED "02;a=b\r\nhi\r\n0\r\nT: 1\r\n\r\n",
		     "status 200 length=-1 body=hi"),
		CASE("HTTP/1.1 200 \xe9\r\nA:\tb \r\n" HI, "status 200 length=2 [A=b] body=hi"),
	};

	(void)state;
	check_examples(examples, ARRAY_LENGTH(examples), RESPONSE);
}

static void ambiguous_responses_are_refused(void **state)
{
	static const struct example examples[] = {
		CASE("HTTP/1.1 2000\r\n" HI, "502"),
		CASE("HTTP/1.1\r\n" HI, "502"),
		CASE("\r\nhello", "502"),
		CASE(OK " Cache-Control: private\r\n" HI, "502"),
		CASE(OK "A: b\rCache-Control: private\r\n" HI, "502"),
		CASE(OK "A: b\0c\r\n" HI, "502"),
		CASE(OK "Content-Length: 2, 3\r\n\r\n", "502"),
		CASE(OK "Content-Length : 3\r\n" HI, "502"),
		CASE(OK "Content-Length: 2\r\n 2\r\n\r\n", "502"),
		CASE(OK "Content-Length: -2\r\n\r\n", "502"),
		CASE(OK "Content-Length:\r\n" HI, "502"),
		CASE(OK "Transfer-Encoding : chunked\n" HI, "502"),
		CASE("HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n" CHUNKED_HI, "502"),
		CASE(OK_CHUNKED "\r\n", "502"),
		CASE(OK_CHUNKED "0x2\r\n", "502"),
		CASE(OK_CHUNKED "1 0\r\n", "502"),
		CASE(OK_CHUNKED "2\rhi\r\n", "502"),
		CASE(OK_CHUNKED "10000000000000002\r\n", "502"),
		CASE(OK_CHUNKED "1\r\nhi\r\n", "502"),
		CASE(OK_CHUNKED "1\r\nh \r\n", "502"),
	};

	(void)state;
	check_examples(examples, ARRAY_LENGTH(examples), RESPONSE);
}

/* The status for `before`, `count` times `unit`, and `after`; 0 if all of it is taken. */
static unsigned status_of(const char *before, const char *unit, size_t count, const char *after)
{
	struct http1_parser parser = { 0 };
	struct buffer input = { 0 }, text = { 0 };
	struct arena arena;

	arena_init(&arena, HTTP_ARENA_BYTES);
	buffer_append(&input, slice_from_string(before));
	while (count--)
		buffer_append(&input, slice_from_string(unit));
	buffer_append(&input, slice_from_string(after));

	struct feed feed = { buffer_slice(&input), .step = 1000 };

	while (describe_head(&text, &parser, visible(&feed), REQUEST, &arena) == HTTP1_MORE)
		assert_true(show_more(&feed));
	feed.taken = parser.scanned_bytes;
	describe_body(&text, &parser, &feed);
	buffer_release(&input);
	buffer_release(&text);
	arena_release(&arena);
	return parser.fault ? parser.fault->status : !parser.complete;
}

static void limits_are_exact_and_need_no_end_of_line(void **state)
{
	size_t value_bytes = HTTP_MAX_HEAD_BYTES - strlen(GET "A: \r\n\r\n");

	(void)state;
	assert_int_equal(status_of("GET ", "/", HTTP_MAX_TARGET_BYTES, " HTTP/1.0\r\n\r\n"), 0);
	assert_int_equal(status_of("GET /", "/", HTTP_MAX_TARGET_BYTES, " HTTP/1.0\r\n\r\n"), 414);
	assert_int_equal(status_of("GET ", "/", 2 * HTTP_MAX_TARGET_BYTES, ""), 414);
	assert_int_equal(status_of(GET "A: ", "a", value_bytes, "\r\n\r\n"), 0);
	assert_int_equal(status_of(GET "A: ", "a", value_bytes + 1, "\r\n\r\n"), 431);
	assert_int_equal(status_of(GET "A: ", "a", HTTP_MAX_HEAD_BYTES, ""), 431);
	assert_int_equal(status_of(GET, "A: b\r\n", HTTP_MAX_FIELDS - 1, "\r\n"), 0);
	assert_int_equal(status_of(GET, "A: b\r\n", HTTP_MAX_FIELDS, "\r\n"), 431);
	assert_int_equal(status_of(CHUNKED "1;", "a", HTTP1_MAX_CHUNK_LINE_BYTES, ""), 400);
	assert_int_equal(status_of(CHUNKED "0\r\n", "A: b\r\n", HTTP_MAX_HEAD_BYTES / 5, ""), 400);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(requests_are_understood),
		cmocka_unit_test(bad_heads_are_refused),
		cmocka_unit_test(bad_chunks_are_refused),
		cmocka_unit_test(responses_are_framed_by_status_and_fields),
		cmocka_unit_test(untidy_responses_are_read_and_end_the_connection),
		cmocka_unit_test(ambiguous_responses_are_refused),
		cmocka_unit_test(limits_are_exact_and_need_no_end_of_line),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
