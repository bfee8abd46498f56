/* The sockmap programs between real sockets, with this file as the daemon and the owner. */
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
#include <xxhash.h>

#include <cmocka.h>

#include "cluster/view.h"
#include "http/url.h"
#include "kernel/object.h"
#include "kernel/sockmap.h"
#include "kernel/xdp_rig.h"

#define OWNER 7
#define PATIENCE_S 30
#define REQUEST_LINE "GET /a/b HTTP/1.1\r\n"
#define HOST "Host: example.com\r\n"
#define REQUEST REQUEST_LINE HOST "\r\n"

static struct sockmap *sockmap;
static struct sockmap_session *session;
static int client, front, lane, owner;
static uint64_t counts_before[SOCKMAP_REASON_COUNT];
static unsigned notice_count;

static void connect_pair(int *active, int *passive)
{
	struct sockaddr_in address = { AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
	int listener = socket(AF_INET, SOCK_STREAM, 0);

	assert_int_equal(bind(listener, &address, sizeof(address)), 0);
	assert_int_equal(listen(listener, 1), 0);
	getsockname(listener, &address, &(socklen_t){ sizeof(address) });
	*active = socket(AF_INET, SOCK_STREAM, 0);
	assert_int_equal(connect(*active, &address, sizeof(address)), 0);
	*passive = accept(listener, NULL, NULL);
	close(listener);
	for (int i = 0; i < 2; i++) {
		int fd = i ? *active : *passive;

		setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
		setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){ PATIENCE_S, 0 },
			   sizeof(struct timeval));
	}
}

static void say(int fd, const char *text)
{
	assert_int_equal(send(fd, text, strlen(text), 0), strlen(text));
}

static void hear(int fd, const char *text)
{
	char heard[4096] = "";

	for (size_t length = 0; length < strlen(text);) {
		ssize_t count = recv(fd, heard + length, strlen(text) - length, 0);

		assert_true(count > 0);
		length += (size_t)count;
	}
	assert_string_equal(heard, text);
}

static void lend(void)
{
	sockmap_read_counts(sockmap, counts_before);
	session->read_bytes = session->passed_bytes;
	session->recalled = false;
	session->state = SOCKMAP_IDLE;
}

static void assert_counted(enum sockmap_reason reason, uint64_t count)
{
	uint64_t counts[SOCKMAP_REASON_COUNT];

	for (int i = 0; i < PATIENCE_S * 1000; i++, usleep(1000))
		if (sockmap_read_counts(sockmap, counts) &&
		    counts[reason] >= counts_before[reason] + count)
			break;
	assert_int_equal(counts[reason] - counts_before[reason], count);
}

static void count_notice(uint32_t index)
{
	assert_int_equal(index, sockmap_session_index(sockmap, session));
	notice_count++;
}

static unsigned take_notices(void)
{
	notice_count = 0;
	sockmap_take_notices(sockmap, 0, count_notice);
	return notice_count;
}

static void assert_passed(const char *text, enum sockmap_reason reason)
{
	say(client, text);
	hear(front, text);
	assert_counted(reason, 1);
	assert_int_equal(take_notices(), 1);
}

static void relay(const char *request)
{
	say(client, request);
	hear(owner, request);
}

static int set_up(void **state)
{
	struct sockmap_table *table = sockmap_table(sockmap);

	(void)state;
	table->generations = (struct sockmap_generations){ 0 };
	table->purge_sequence = 0;
	memset(table->owners, OWNER, sizeof(table->owners));
	connect_pair(&client, &front);
	connect_pair(&lane, &owner);
	session = sockmap_begin_session(sockmap, 0);
	assert_true(sockmap_set_host(session, SLICE("example.com"), SLICE("example.com")));
	assert_true(sockmap_add_client(sockmap, session, front));
	assert_true(sockmap_add_lane(sockmap, session, 2, OWNER, lane));
	lend();
	return 0;
}

static int tear_down(void **state)
{
	(void)state;
	sockmap_release(sockmap, front);
	sockmap_release(sockmap, lane);
	take_notices();
	sockmap_end_session(sockmap, session);
	return close(client) | close(front) | close(lane) | close(owner);
}

static void a_request_and_its_response_need_no_daemon(void **state)
{
	(void)state;
	for (int i = 0; i < 2; i++) {
		relay(REQUEST_LINE "hOST: example.com\r\nUpgrade-Insecure-Requests: 1\r\n\r\n");
		say(owner, "R0000016 200");
		hear(client, "HTTP/1.1 200");
		assert_int_equal(session->state, SOCKMAP_ANSWERING);
		say(owner, "R000");
		hear(client, "R000");
		assert_int_equal(session->state, SOCKMAP_IDLE);
	}
	assert_counted(SOCKMAP_REASON_request, 2);
	assert_counted(SOCKMAP_REASON_response, 4);
	assert_int_equal(take_notices(), 0);
	assert_true(sockmap_is_flushed(session, front));
}

static void random_text(char *text, size_t length, const char *alphabet, unsigned *seed)
{
	for (size_t i = 0; i < length; i++)
		text[i] = alphabet[(size_t)rand_r(seed) % strlen(alphabet)];
	text[length] = '\0';
}

static void the_kernel_the_daemon_and_libxxhash_choose_the_same_slot(void **state)
{
	static const char *const endings[] = { "", ":8080", ".", ".:80" };
	static const char *const queries[] = { "", "?", "?a=/b/%20../c", "?x?/" };
	unsigned seed = 20240607;

	(void)state;
	for (size_t i = 0; i < 2000; i++) {
		size_t key_length = 2 + i % (SHARD_KEY_MAX_BYTES - 1);
		size_t name_length = 1 + (size_t)rand_r(&seed) % MIN(key_length - 1, (size_t)100);
		char key[SHARD_KEY_MAX_BYTES + 1], host[128], target[300], request[512];
		char *directory = key + name_length;

		random_text(key, name_length, "abcxyzABCXYZ019-_", &seed);
		snprintf(host, sizeof(host), "%.100s%s", key, endings[rand_r(&seed) % 4]);
		random_text(directory, key_length - name_length, "abcXYZ019-_~:@=,;", &seed);
		for (char *at = directory; at < key + key_length - 2; at += 2 + rand_r(&seed) % 20)
			*at = '/';
		directory[0] = key[key_length - 1] = '/';
		if (strstr(directory, "//"))
			continue;
		snprintf(target, sizeof(target), "%s%s%s", directory, i % 3 ? "f.ts" : "",
			 queries[rand_r(&seed) % 4]);
		snprintf(request, sizeof(request), "%s %s HTTP/1.1\r\nA: b\r\nHost: %s\r\n\r\n",
			 i % 2 ? "GET" : "HEAD", target, host);
		for (size_t j = 0; j < name_length; j++)
			key[j] = ascii_lower(key[j]);

		struct slice given = slice_from_string(host);

		assert_true(sockmap_set_host(session, given, http_host_name(given)));
		session->state = SOCKMAP_IDLE;
		relay(request);
		assert_int_equal(session->slot, XXH64(key, key_length, 0) % SHARD_SLOTS);
		assert_int_equal(session->slot, cluster_slot(given, slice_from_string(target)));
		if (key_length + strlen("f.ts") > SHARD_KEY_MAX_BYTES)
			continue;
		memcpy(key + key_length, "f.ts", sizeof("f.ts"));
		session->shards_by_url = true;
		session->state = SOCKMAP_IDLE;
		relay(request);
		session->shards_by_url = false;
		assert_int_equal(session->slot,
				 XXH64(key, key_length + (i % 3 ? strlen("f.ts") : 0), 0) %
					 SHARD_SLOTS);
		assert_int_equal(session->slot,
				 cluster_slot_by(given, slice_from_string(target), true));
	}
}

static void what_is_in_doubt_passes_unchanged(void **state)
{
	static const struct {
		const char *text;
		enum sockmap_reason reason;
	} cases[] = {
		{ REQUEST REQUEST, SOCKMAP_REASON_pipelined },
		{ REQUEST "x", SOCKMAP_REASON_pipelined },
		{ "POST /a/b HTTP/1.1\r\n" HOST "\r\n", SOCKMAP_REASON_syntax },
		{ "GET /a/b HTTP/1.0\r\n" HOST "\r\n", SOCKMAP_REASON_syntax },
		{ "GET /a/b HTTP/1.11\r\n" HOST "\r\n", SOCKMAP_REASON_syntax },
		{ "GET http://example.com/ HTTP/1.1\r\n" HOST "\r\n", SOCKMAP_REASON_syntax },
		{ "CLIENT 00000000000000000000ffffc0000207\r\n" REQUEST, SOCKMAP_REASON_syntax },
		{ REQUEST_LINE HOST "\n" REQUEST, SOCKMAP_REASON_syntax },
		{ REQUEST_LINE HOST "Content-Length: 1\r\n\r\n", SOCKMAP_REASON_body },
		{ REQUEST_LINE HOST "TRANSFER-ENCODING: chunked\r\n\r\n", SOCKMAP_REASON_body },
		{ REQUEST_LINE HOST "Upgrade: a\r\n\r\n", SOCKMAP_REASON_body },
		{ REQUEST_LINE HOST "Expect: 100-continue\r\n\r\n", SOCKMAP_REASON_body },
		{ "GET /a/../b HTTP/1.1\r\n" HOST "\r\n", SOCKMAP_REASON_path },
		{ "GET //b HTTP/1.1\r\n" HOST "\r\n", SOCKMAP_REASON_path },
		{ "GET /%61/b HTTP/1.1\r\n" HOST "\r\n", SOCKMAP_REASON_path },
		{ "GET /a\\b HTTP/1.1\r\n" HOST "\r\n", SOCKMAP_REASON_path },
		{ "GET /a?\r\n\r\n HTTP/1.1\r\n" HOST "\r\n", SOCKMAP_REASON_path },
		{ REQUEST_LINE "\r\n", SOCKMAP_REASON_host },
		{ REQUEST_LINE HOST HOST "\r\n", SOCKMAP_REASON_host },
		{ REQUEST_LINE "Host: example.community\r\n\r\n", SOCKMAP_REASON_host },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++, lend())
		assert_passed(cases[i].text, cases[i].reason);
}

static void each_beginning_of_a_head_passes_and_the_rest_follows_it(void **state)
{
	(void)state;
	for (int length = 1; length < (int)strlen(REQUEST); length++, lend()) {
		char beginning[sizeof(REQUEST)];

		snprintf(beginning, sizeof(beginning), "%.*s", length, REQUEST);
		assert_passed(beginning, SOCKMAP_REASON_split);
		say(client, REQUEST);
		hear(front, REQUEST);
		assert_counted(SOCKMAP_REASON_taken, 1);
	}
}

static void the_limits_on_head_and_key_are_exact(void **state)
{
	int room = SOCKMAP_MAX_HEAD_BYTES - (int)strlen(REQUEST "A: \r\n");
	char text[SOCKMAP_MAX_HEAD_BYTES + 2];

	(void)state;
	sprintf(text, "GET /%0*d/ HTTP/1.1\r\n" HOST "\r\n",
		SHARD_KEY_MAX_BYTES + 1 - (int)strlen("example.com//"), 0);
	assert_passed(text, SOCKMAP_REASON_path);
	lend();
	sprintf(text, REQUEST_LINE HOST "A: %0*d\r\n\r\n", room + 1, 0);
	assert_passed(text, SOCKMAP_REASON_oversized);
	lend();
	sprintf(text, REQUEST_LINE HOST "A: %0*d\r\n\r\n", room, 0);
	relay(text);
}

static void the_table_and_the_lanes_decide(void **state)
{
	struct sockmap_table *table = sockmap_table(sockmap);
	uint16_t slot = cluster_slot(SLICE("example.com"), SLICE("/a/b"));

	(void)state;
	table->owners[slot] = SOCKMAP_NOBODY;
	assert_passed(REQUEST, SOCKMAP_REASON_local);
	lend();
	table->owners[slot] = OWNER + 1;
	assert_passed(REQUEST, SOCKMAP_REASON_no_lane);
	lend();
	table->owners[slot] = OWNER;
	table->purge_sequence = 1;
	assert_passed(REQUEST, SOCKMAP_REASON_stale);
	lend();
	session->lane_purges[2] = 1;
	table->generations = (struct sockmap_generations){ .members = 1 };
	assert_passed(REQUEST, SOCKMAP_REASON_stale);
	lend();
	table->generations = (struct sockmap_generations){ .zones = 1 };
	assert_passed(REQUEST, SOCKMAP_REASON_stale);
}

static void a_second_request_waits_for_the_daemon_which_hears_when_it_may_write(void **state)
{
	(void)state;
	relay(REQUEST);
	assert_passed(REQUEST, SOCKMAP_REASON_pipelined);
	say(owner, "R0000008");
	hear(client, "HTTP/1.1");
	assert_int_equal(take_notices(), 1);
}

static void no_request_overtakes_what_the_daemon_has_yet_to_send(void **state)
{
	(void)state;
	session->written_bytes = 1;
	assert_false(sockmap_is_flushed(session, front));
	assert_passed(REQUEST, SOCKMAP_REASON_pipelined);
	say(front, "x");
	hear(client, "x");
	lend();
	relay(REQUEST);
}

static void a_declined_request_is_returned(void **state)
{
	(void)state;
	relay(REQUEST);
	say(owner, "R0000000");
	assert_counted(SOCKMAP_REASON_declined, 1);
	assert_int_equal(session->state, SOCKMAP_RETURNED);
	assert_int_equal(session->head_length, strlen(REQUEST));
	assert_memory_equal(session->head, REQUEST, strlen(REQUEST));
	assert_int_equal(take_notices(), 1);
}

static void what_an_owner_should_not_send_ends_its_lane(void **state)
{
	static const char *const texts[] = { "HTTP/1.1 400", "R0131073", "R0000008x", "R000" };

	(void)state;
	for (size_t i = 0; i <= ARRAY_LENGTH(texts); i++, lend()) {
		session->lane_owners[2] = OWNER;
		if (i < ARRAY_LENGTH(texts))
			relay(REQUEST);
		say(owner, i < ARRAY_LENGTH(texts) ? texts[i] : "R0000008");
		assert_counted(SOCKMAP_REASON_unexpected, 1);
		assert_int_equal(session->lane_owners[2], SOCKMAP_NOBODY);
		assert_int_equal(session->answered_bytes, 0);
	}
}

static void a_request_for_a_lane_that_is_gone_is_returned(void **state)
{
	(void)state;
	session->lane_owners[0] = OWNER;
	say(client, REQUEST);
	assert_counted(SOCKMAP_REASON_lost, 1);
	assert_int_equal(session->state, SOCKMAP_RETURNED);
}

static void bytes_that_came_before_the_socket_was_added_are_seen(void **state)
{
	(void)state;
	close(client);
	close(front);
	connect_pair(&client, &front);
	say(client, REQUEST);
	assert_int_equal(poll(&(struct pollfd){ front, POLLIN, 0 }, 1, PATIENCE_S * 1000), 1);
	assert_true(sockmap_add_client(sockmap, session, front));
	hear(owner, REQUEST);
}

static uint16_t checksum(const void *bytes, size_t length)
{
	uint32_t sum = 0;

	for (size_t i = 0; i < length; i++)
		sum += (uint32_t)((const uint8_t *)bytes)[i] << (i % 2 ? 0 : 8);
	sum = (sum & 0xffff) + (sum >> 16);
	return htons((uint16_t) ~(sum + (sum >> 16)));
}

static uint32_t next_sequence(int queue)
{
	uint32_t sequence;

	setsockopt(client, IPPROTO_TCP, TCP_REPAIR, &(int){ 1 }, sizeof(int));
	setsockopt(client, IPPROTO_TCP, TCP_REPAIR_QUEUE, &queue, sizeof(queue));
	assert_int_equal(getsockopt(client, IPPROTO_TCP, TCP_QUEUE_SEQ, &sequence,
				    &(socklen_t){ sizeof(sequence) }),
			 0);
	return sequence;
}

/* What the client's TCP sends if it misses an acknowledgement and merges two segments. */
static void a_retransmission_that_overlaps_repeats_no_byte(void **state)
{
	struct sockaddr_in from = { 0 }, to = { 0 };
	int raw = socket(AF_INET, SOCK_RAW, IPPROTO_TCP);

	(void)state;
	assert_passed("abcd", SOCKMAP_REASON_split);
	getsockname(client, &from, &(socklen_t){ sizeof(from) });
	getpeername(client, &to, &(socklen_t){ sizeof(to) });

	struct {
		struct in_addr source, destination;
		uint16_t protocol, length;
		struct tcphdr tcp;
		char data[8];
	} segment = { from.sin_addr,
		      to.sin_addr,
		      htons(IPPROTO_TCP),
		      htons(sizeof(segment.tcp) + sizeof(segment.data)),
		      { .th_sport = from.sin_port,
			.th_dport = to.sin_port,
			.th_seq = htonl(next_sequence(TCP_SEND_QUEUE) - 4),
			.th_ack = htonl(next_sequence(TCP_RECV_QUEUE)),
			.th_off = 5,
			.th_flags = TH_ACK,
			.th_win = htons(512) },
		      { 'a', 'b', 'c', 'd', 'e', 'f', 'g', 'h' } };

	segment.tcp.th_sum = checksum(&segment, sizeof(segment));
	assert_true(sendto(raw, &segment.tcp, ntohs(segment.length), 0, &to, sizeof(to)) > 0);
	close(raw);
	hear(front, "efgh");
	assert_int_equal(session->passed_bytes, 8);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(a_request_and_its_response_need_no_daemon),
		TEST(the_kernel_the_daemon_and_libxxhash_choose_the_same_slot),
		TEST(what_is_in_doubt_passes_unchanged),
		TEST(each_beginning_of_a_head_passes_and_the_rest_follows_it),
		TEST(the_limits_on_head_and_key_are_exact),
		TEST(the_table_and_the_lanes_decide),
		TEST(a_second_request_waits_for_the_daemon_which_hears_when_it_may_write),
		TEST(no_request_overtakes_what_the_daemon_has_yet_to_send),
		TEST(a_declined_request_is_returned),
		TEST(what_an_owner_should_not_send_ends_its_lane),
		TEST(a_request_for_a_lane_that_is_gone_is_returned),
		TEST(bytes_that_came_before_the_socket_was_added_are_seen),
		TEST(a_retransmission_that_overlaps_repeats_no_byte),
	};
	struct error error;

	if (!kernel_is_permitted(&error) || !xdp_rig_enter()) {
		puts("[  SKIPPED ] the sockmap programs need root");
		return 0;
	}
	sockmap = sockmap_open(KERNEL_DEFAULT_PIN_DIRECTORY, 1, &error);
	if (!sockmap) {
		puts(error.text);
		return 1;
	}

	int failures = cmocka_run_group_tests(tests, NULL, NULL);

	sockmap_close(sockmap);
	return failures;
}
