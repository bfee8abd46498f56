#include <errno.h>
#include <unistd.h>

#include "base/metrics.h"
#include "net/rig.h"
#include "net/stream_internal.h"

#define TRANSFER_BYTES (5 * MIB + 123)

static struct rig_identity identity, stranger;
static struct tls_server *tls_server;
static struct tls_client *tls_client;
static struct rig_task client_owner, server_owner;
static struct stream *client, *server;
static struct stream_group group;
static struct address address;
static int listener;

static int set_up(void **state)
{
	rig_task_init(&client_owner);
	rig_task_init(&server_owner);
	stream_group_init(&group);
	listener = rig_listen(&address);
	return rig_set_up(state);
}

static void close_stream(struct stream **stream, enum stream_close how)
{
	if (*stream)
		stream_close(*stream, how);
	*stream = NULL;
}

static int tear_down(void **state)
{
	close_stream(&client, STREAM_RESET);
	close_stream(&server, STREAM_RESET);
	close(listener);
	rig_tear_down(state);
	tls_client_drop(tls_client);
	tls_server_destroy(tls_server);
	tls_client = NULL;
	tls_server = NULL;
	return (int)group.count;
}

static void serve_identities(const struct rig_identity *first, const struct rig_identity *second)
{
	struct tls_certificates *certificates = tls_certificates_create();
	struct error error;

	assert_true(tls_certificates_add(certificates, first->chain, first->key, &error));
	assert_true(!second ||
		    tls_certificates_add(certificates, second->chain, second->key, &error));
	tls_server_set_certificates(tls_server, certificates);
}

static void use_tls(struct tls_server_options server_options,
		    struct tls_client_options client_options)
{
	struct error error;

	client_options.ca_file = identity.ca_file;
	tls_client = tls_client_create(&client_options, &error);
	tls_server = tls_server_create(&server_options, &error);
	serve_identities(&identity, NULL);
}

static int set_up_tls(void **state)
{
	use_tls((struct tls_server_options){ 0 }, (struct tls_client_options){ 0 });
	return set_up(state);
}

/* Connects anew and sends a byte to the client; returns the client's error. */
static enum stream_error connect_to(const char *name)
{
	close_stream(&client, STREAM_RESET);
	close_stream(&server, STREAM_RESET);
	client = stream_connect(&address, tls_client, name, RIG_PATIENCE_MS, &client_owner.task);
	server = stream_accept(rig_accept(listener), &address, tls_server, &group,
			       &server_owner.task);
	stream_write(server, SLICE("!"));
	rig_run_until(stream_peek(client).length || stream_error(client));
	stream_consume(client, stream_peek(client).length);
	return stream_error(client);
}

static void connect_pair(void)
{
	assert_int_equal(connect_to("a.test"), STREAM_OK);
}

static size_t check_input(struct stream *stream, size_t offset)
{
	struct slice input = stream_peek(stream);

	for (size_t i = 0; i < input.length; i++)
		if (input.data[i] != rig_pattern(offset + i))
			fail_msg("wrong byte at %zu", offset + i);
	stream_consume(stream, input.length);
	return input.length;
}

/* Offers bytes in runs of many sizes, by each of the three ways in turn, until none is taken. */
static size_t send_mixed(struct blob *blob, int file, size_t offset)
{
	static const size_t sizes[] = { 1, 5000, 70000, 100, 16384, 900000, 40000 };
	static size_t turn;
	size_t sent = 1;

	for (; sent && offset < blob->size; offset += sent, turn++) {
		size_t length = MIN(sizes[turn % ARRAY_LENGTH(sizes)], blob->size - offset);

		if (turn % 3)
			sent = stream_send_memory(server, slice_make(blob->data + offset, length),
						  turn % 3 == 1 ? blob : NULL);
		else
			sent = stream_send_file(server, file, offset, length, turn % 2);
	}
	return offset;
}

static void full_queues_leave_at_once_until_others_are_due_a_turn(void **state)
{
	struct blob *blob = rig_blob(MIB);

	(void)state;
	connect_pair();
	rig_turn();

	size_t room = stream_room(server), sent = 0, taken;

	while ((taken = stream_send_memory(server, slice_make(blob->data, blob->size), blob)))
		sent += taken;
	assert_in_range(sent, 2 * room, MIB);
	server_owner.runs = 0;
	rig_run_until(server_owner.runs);
	blob_drop(blob);
}

static void memory_blobs_and_files_arrive_in_order(void **state)
{
	struct blob *blob = rig_blob(TRANSFER_BYTES);
	int file = rig_file(TRANSFER_BYTES);
	size_t sent = 0, received = 0;

	(void)state;
	connect_pair();
	while (sent < TRANSFER_BYTES) {
		/* It sends again only when woken, so a lost wakeup hangs the test. */
		server_owner.runs = 0;
		sent = send_mixed(blob, file, sent);
		rig_run_until((received += check_input(client, received), server_owner.runs) ||
			      sent == TRANSFER_BYTES);
	}
	blob_drop(blob);
	close(file);
	close_stream(&server, STREAM_FLUSH);
	rig_run_until((received += check_input(client, received),
		       stream_input(client) != STREAM_INPUT_OPEN));
	assert_int_equal(stream_input(client), STREAM_INPUT_ENDED);
	assert_int_equal(received, TRANSFER_BYTES);
}

static void a_reader_that_stalls_holds_little_and_times_the_writer_out(void **state)
{
	struct blob *blob = rig_blob(MIB);

	(void)state;
	connect_pair();
	stream_set_send_timeout(server, 100);
	rig_run_until((stream_send_memory(server, slice_make(blob->data, MIB), blob),
		       stream_error(server)));
	assert_int_equal(stream_error(server), STREAM_TIMED_OUT);
	assert_in_range(stream_peek(client).length, STREAM_INPUT_BYTES, 4 * STREAM_INPUT_BYTES);
	blob_drop(blob);
}

static void a_half_close_leaves_the_other_direction_open(void **state)
{
	(void)state;
	connect_pair();
	stream_write(client, SLICE("question"));
	stream_shutdown(client);
	rig_run_until(stream_input(server) == STREAM_INPUT_ENDED);
	assert_true(slice_equal(stream_peek(server), SLICE("question")));
	stream_write(server, SLICE("answer"));
	rig_run_until(slice_equal(stream_peek(client), SLICE("answer")));
	assert_int_equal(stream_error(server), STREAM_OK);
}

static void a_reset_is_not_taken_for_the_end(void **state)
{
	(void)state;
	connect_pair();
	close_stream(&server, STREAM_RESET);
	rig_run_until(stream_input(client) != STREAM_INPUT_OPEN);
	assert_int_equal(stream_input(client), STREAM_INPUT_CUT);
	assert_int_equal(stream_error(client), STREAM_PEER_RESET);
}

static void an_answer_that_precedes_a_reset_can_be_read(void **state)
{
	(void)state;
	client = stream_connect(&address, NULL, NULL, RIG_PATIENCE_MS, &client_owner.task);

	int peer = rig_accept(listener);

	rig_run_until(stream_is_established(client));
	assert_int_equal(write(peer, "no", 2), 2);
	setsockopt(peer, SOL_SOCKET, SO_LINGER, &(struct linger){ 1, 0 }, sizeof(struct linger));
	close(peer);
	stream_write(client, SLICE("upload"));
	rig_run_until(stream_error(client));
	assert_true(slice_equal(stream_peek(client), SLICE("no")));
}

static void lingering_swallows_an_upload_and_then_ends(void **state)
{
	struct blob *blob = rig_blob(MIB);
	size_t sent = 0;

	(void)state;
	connect_pair();
	stream_write(server, SLICE("too large"));
	close_stream(&server, STREAM_LINGER);
	rig_run_until((sent += stream_send_memory(client, slice_make(blob->data, MIB), blob)) >
		      16 * MIB);
	rig_run_until(!group.count);
	assert_int_equal(stream_error(client), STREAM_OK);
	assert_true(slice_equal(stream_peek(client), SLICE("too large")));
	blob_drop(blob);
}

static void one_turn_sends_a_bounded_amount_of_a_file(void **state)
{
	int file = rig_file(8 * MIB);
	size_t sent = 0, count;

	(void)state;
	connect_pair();
	while ((count = stream_send_file(server, file, sent, 64 * KIB, true)))
		sent += count;
	assert_in_range(sent, 1, MIB);
	close(file);
}

static void a_file_that_is_too_short_fails_the_stream(void **state)
{
	int file = rig_file(10);

	(void)state;
	connect_pair();
	assert_int_equal(stream_send_file(server, file, 10, 5, false), 0);
	assert_int_equal(stream_error(server), STREAM_FILE_FAILED);
	close(file);
}

/* Each frame's header is the next 9 bytes of the pattern, so that the whole is the pattern. */
static size_t send_frames(const struct blob *blob, size_t offset, size_t frame_bytes)
{
	int file = rig_file(blob->size);

	while (offset < blob->size &&
	       stream_send_file_frame(server, slice_make(blob->data + offset, 9), file, offset + 9,
				      frame_bytes - 9))
		offset += frame_bytes;
	close(file);
	return offset;
}

static void a_frame_that_has_begun_ends_without_its_file(void **state)
{
	struct blob *blob = rig_blob(MIB);
	size_t sent = 0, received = 0;

	(void)state;
	connect_pair();
	assert_int_equal(
		setsockopt(server->fd, SOL_SOCKET, SO_SNDBUF, &(int){ 8 * KIB }, sizeof(int)), 0);
	sent = send_frames(blob, sent, 256 * KIB);
	assert_int_equal(sent, 256 * KIB);
	assert_false(stream_is_flushed(server));
	while (received < blob->size) {
		unsigned runs = server_owner.runs;

		rig_run_until((received += check_input(client, received)) == sent &&
			      (sent == blob->size || server_owner.runs > runs));
		sent = send_frames(blob, sent, 256 * KIB);
	}
	blob_drop(blob);
}

static void a_frame_is_never_filled_up_with_other_bytes(void **state)
{
	struct blob *blob = rig_blob(9);
	int file = rig_file(100);

	(void)state;
	connect_pair();
	stream_send_file_frame(server, slice_make(blob->data, 9), file, 9, 1000);
	assert_int_equal(stream_error(server), STREAM_FILE_FAILED);
	close_stream(&server, STREAM_FLUSH);
	rig_run_until(stream_input(client) != STREAM_INPUT_OPEN);
	assert_in_range(check_input(client, 0), 0, 100);
	close(file);
	blob_drop(blob);
}

static void a_closed_port_refuses(void **state)
{
	(void)state;
	shutdown(listener, SHUT_RD);
	client = stream_connect(&address, NULL, NULL, RIG_PATIENCE_MS, &client_owner.task);
	rig_run_until(client_owner.runs);
	assert_int_equal(stream_error(client), STREAM_REFUSED);
	assert_false(stream_is_established(client));
}

static void a_handshake_that_gets_no_answer_times_out(void **state)
{
	(void)state;
	client = stream_connect(&address, tls_client, "a.test", 30, &client_owner.task);
	rig_run_until(client_owner.runs);
	assert_int_equal(stream_error(client), STREAM_TIMED_OUT);
}

static void the_server_must_prove_its_name_or_address(void **state)
{
	(void)state;
	assert_int_equal(connect_to("127.0.0.1"), STREAM_OK);
	assert_int_equal(connect_to("127.0.0.2"), STREAM_BAD_CERTIFICATE);
	assert_int_equal(connect_to("b.test"), STREAM_BAD_CERTIFICATE);
	assert_string_equal(stream_error_text(client), "hostname mismatch");
}

static void certificates_are_chosen_by_name_and_can_be_replaced(void **state)
{
	(void)state;
	serve_identities(&stranger, NULL);
	assert_int_equal(connect_to("a.test"), STREAM_BAD_CERTIFICATE);
	serve_identities(&stranger, &identity);
	assert_int_equal(connect_to("A.test"), STREAM_OK);
	assert_int_equal(connect_to("any.wild.test"), STREAM_OK);
	assert_int_equal(connect_to("exact.wild.test"), STREAM_BAD_CERTIFICATE);
	assert_int_equal(connect_to("127.0.0.1"), STREAM_BAD_CERTIFICATE);
}

static void unusable_certificates_are_refused_with_the_cause(void **state)
{
	struct tls_certificates *certificates = tls_certificates_create();
	struct error error;

	(void)state;
	assert_false(tls_certificates_add(certificates, identity.chain, stranger.key, &error));
	assert_non_null(strstr(error.text, "does not match"));
	assert_false(tls_certificates_add(certificates, identity.key, identity.key, &error));
	assert_non_null(strstr(error.text, "certificate is not valid PEM"));
	assert_false(tls_certificates_add(certificates, identity.chain, SLICE(""), &error));
	assert_non_null(strstr(error.text, "not a PEM private key"));
	assert_true(tls_certificates_expiry_s(certificates) == INT64_MAX);
	assert_true(tls_certificates_add(certificates, identity.chain, identity.key, &error));
	assert_in_range(tls_certificates_expiry_s(certificates), time(NULL), time(NULL) + 3600);
	tls_certificates_destroy(certificates);
}

static int64_t resumptions(void)
{
	const struct metric *metric = metrics_first();

	while (strcmp(metric->labels, "result=\"resumed\"") != 0)
		metric = metric->next;
	return metric_read(metric);
}

static void sessions_resume_even_after_new_certificates(void **state)
{
	int64_t before = resumptions();

	(void)state;
	connect_pair();
	connect_pair();
	serve_identities(&identity, &stranger);
	connect_pair();
	assert_int_equal(resumptions(), before + 2);
}

static void a_ticket_dies_with_its_key(void **state)
{
	int64_t before = resumptions();

	(void)state;
	use_tls((struct tls_server_options){ .ticket_rotation_ms = 10 },
		(struct tls_client_options){ 0 });
	connect_pair();

	int64_t expiry_ms = loop_now_ms() + 1 + 2 * 10;

	rig_run_until(loop_now_ms() > expiry_ms);
	connect_pair();
	assert_int_equal(resumptions(), before);
}

static enum stream_error connect_as(const struct rig_identity *shown)
{
	close_stream(&server, STREAM_RESET);
	rig_run_until(!group.count);
	tls_client_drop(tls_client);
	tls_server_destroy(tls_server);
	use_tls((struct tls_server_options){ .client_ca = identity.chain },
		(struct tls_client_options){ .chain = shown->chain, .key = shown->key });
	return connect_to("a.test");
}

static void mutual_tls_admits_only_known_clients(void **state)
{
	static const struct rig_identity nobody;

	(void)state;
	assert_int_equal(connect_as(&identity), STREAM_OK);
	assert_int_not_equal(connect_as(&stranger), STREAM_OK);
	assert_false(stream_is_established(server));
	assert_int_not_equal(connect_as(&nobody), STREAM_OK);
	assert_false(stream_is_established(server));
}

#define plain(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)
#define secure(test)                                              \
	{                                                         \
#test " (TLS)", test, set_up_tls, tear_down, NULL \
	}
#define both(test) plain(test), secure(test)

int main(void)
{
	const struct CMUnitTest tests[] = {
		plain(full_queues_leave_at_once_until_others_are_due_a_turn),
		both(memory_blobs_and_files_arrive_in_order),
		both(a_reader_that_stalls_holds_little_and_times_the_writer_out),
		both(a_half_close_leaves_the_other_direction_open),
		both(a_reset_is_not_taken_for_the_end),
		both(one_turn_sends_a_bounded_amount_of_a_file),
		both(a_file_that_is_too_short_fails_the_stream),
		plain(a_frame_that_has_begun_ends_without_its_file),
		plain(a_frame_is_never_filled_up_with_other_bytes),
		plain(an_answer_that_precedes_a_reset_can_be_read),
		plain(lingering_swallows_an_upload_and_then_ends),
		plain(a_closed_port_refuses),
		secure(a_handshake_that_gets_no_answer_times_out),
		secure(the_server_must_prove_its_name_or_address),
		secure(certificates_are_chosen_by_name_and_can_be_replaced),
		secure(sessions_resume_even_after_new_certificates),
		plain(a_ticket_dies_with_its_key),
		plain(mutual_tls_admits_only_known_clients),
		cmocka_unit_test(unusable_certificates_are_refused_with_the_cause),
	};

	rig_identity_init(&identity, "DNS:a.test,DNS:*.wild.test,IP:127.0.0.1");
	rig_identity_init(&stranger, "DNS:exact.wild.test");

	int failures = cmocka_run_group_tests(tests, NULL, NULL);

	rig_identity_release(&identity);
	rig_identity_release(&stranger);
	return failures;
}
