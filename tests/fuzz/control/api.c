/*
 * Calls of a node's control API, separated by "~". Each is a letter for the caller, a method and a
 * target, fields, an empty line and the body. L is on the socket; A, P and R have the tokens for
 * admin, for purging the zone "shop" and for reading; any other has only what its fields say.
 */
#include <signal.h>
#include <stdio.h>

#include "cluster/authority.h"
#include "control/audit.h"
#include "control/dispatch.h"
#include "edge/lifecycle.h"
#include "edge/node_private.h"
#include "logs/audit.h"
#include "parts.h"

#define MAX_CALLS 8

/* Then the caller leaves: a purge may be waiting for a follower that never reports. */
#define PATIENCE_MS 50

#define CONFIG                                                                                    \
	"{listen: '127.0.0.1:0', workers: 1, stores: 'ram:16MiB',"                                \
	" purge: {serve_feed: on, feed_lease: 1s, name: a},"                                      \
	" admin: {listen: '127.0.0.1:0', certificates: {chain: a.crt, key: a.key}, tokens: ["     \
	"{name: a, role: admin, secret: A" FUZZ_SECRET "},"                                       \
	"{name: p, role: purge, secret: P" FUZZ_SECRET ", zones: shop},"                          \
	"{name: r, role: read, secret: R" FUZZ_SECRET "}]}, zones: {"                             \
	"shop: {hosts: shop, origin: &origin 'http://127.0.0.1:%u', cache_key: {parameters: v}}," \
	"other: {hosts: other, origin: *origin}}}"

struct caller {
	struct http_exchange exchange;
	struct http_handler *handler; /* NULL once it has left */
	uint8_t letter;
	struct memory_body content;
	struct task task;
	unsigned status; /* 0 until it is answered */
	bool gets_json;
	struct body *body;
};

static struct control_service service;
static struct control_dispatcher local, remote;
static struct address origin;

/* The port is ours and refuses connections. */
static void reserve_origin(void)
{
	int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
	struct error error;

	fuzz_require(address_parse(&origin, SLICE("127.0.0.1:0"), &error), &error);
	assert(bind(fd, &origin.any, address_size(&origin)) == 0);
	assert(getsockname(fd, &origin.any, &(socklen_t){ sizeof(origin) }) == 0);
}

void api_start(void)
{
	static char path[128];
	char config[1024];
	struct error error;
	bool created;
	struct authority *authority = authority_open(fuzz_scratch_folder(), &created, &error);

	fuzz_require(authority && authority_issue(authority, "a", false, &error), &error);
	authority_close(authority);
	signal(SIGPIPE, SIG_IGN);
	reserve_origin();
	snprintf(path, sizeof(path), "%s/ringside.yaml", fuzz_scratch_folder());
	snprintf(config, sizeof(config), CONFIG, address_port(&origin));
	fuzz_write_file(path, slice_from_string(config));
	service.node = node_open(&(struct config_flags){ .file = path }, &error);
	fuzz_require(service.node && loop_create(&error) && node_start(service.node, &error) &&
			     (service.audit = control_audit_open(service.node, &error)) &&
			     (service.offload = offload_create(1, &error)),
		     &error);
	control_dispatcher_init(&local, &service, true);
	control_dispatcher_init(&remote, &service, false);
}

static bool is_stranger(const struct caller *caller)
{
	return !fuzz_count(SLICE("LAPR"), (char)caller->letter);
}

static void respond(struct http_exchange *exchange, const struct http_response *response,
		    struct body *body)
{
	struct caller *caller = CONTAINER_OF(exchange, struct caller, exchange);
	struct slice path = http_request_path(&exchange->request);

	assert(caller->handler && !caller->status);
	assert(response->status != 500 || slice_equal(path, SLICE("/v1/put")));
	assert(response->status == 401 || !is_stranger(caller) ||
	       !slice_starts_with(path, SLICE("/v1/")));
	caller->status = response->status;
	caller->gets_json = slice_equal(http_fields_get(&response->fields, HTTP_CONTENT_TYPE),
					SLICE("application/json"));
	caller->body = body;
	task_schedule(&caller->task);
}

static bool take_request(struct caller *caller, struct slice text, struct arena *arena)
{
	struct http_exchange *exchange = &caller->exchange;
	struct http_request *request = &exchange->request;
	struct slice line = slice_cut(&text, '\n');
	struct buffer head = { 0 };

	buffer_append(&head, line);
	buffer_append(&head, SLICE(" HTTP/1.1\nHost: node\n"));
	if (!is_stranger(caller))
		buffer_printf(&head, "Authorization: Bearer %c" FUZZ_SECRET "\n", caller->letter);
	do {
		line = slice_cut(&text, '\n');
		buffer_append(&head, line);
		buffer_append(&head, SLICE("\n"));
	} while (line.length);

	bool valid = http1_parse_request(&(struct http1_parser){ 0 },
					 fuzz_with_crlf(buffer_slice(&head), arena), request,
					 &exchange->arena) == HTTP1_DONE;

	buffer_release(&head);
	request->content_length = text.length;
	exchange->request_body =
		text.length ? memory_body_init(&caller->content, text, NULL) : NULL;
	return valid;
}

static void call(struct caller *caller, struct slice text, struct arena *arena)
{
	static const struct http_exchange_operations operations = { .respond = respond };
	struct timer patience;

	*caller = (struct caller){ .exchange = { .operations = &operations, .client = &origin },
				   .letter = fuzz_take_byte(&text) };
	arena_init(&caller->exchange.arena, HTTP_ARENA_BYTES);
	task_init(&caller->task, fuzz_stop_loop);
	if (!take_request(caller, text, arena))
		return;
	timer_init(&patience, &caller->task);
	timer_start(&patience, PATIENCE_MS);
	caller->handler = caller->letter == 'L' ? &local.handler : &remote.handler;
	caller->handler->start(caller->handler, &caller->exchange);
	while (!caller->status && !timer_has_expired(&patience))
		loop_run();
	timer_stop(&patience);
}

static void check_answer(struct caller *caller)
{
	struct buffer text = { 0 };

	caller->body->consumer = &caller->task;

	enum body_status status = fuzz_read_body(caller->body, &text);
	json_t *answer = caller->gets_json
				 ? json_loadb(text.data, buffer_length(&text), JSON_ALLOW_NUL, NULL)
				 : NULL;

	caller->body->consumer = NULL;
	assert(status != BODY_FAILED && (json_is_object(answer) || !caller->gets_json));
	assert((caller->status >= 400) == !!json_object_get(answer, "error"));
	json_decref(answer);
	buffer_release(&text);
}

static void leave(struct caller *caller)
{
	struct http_handler *handler = caller->handler;

	if (caller->body)
		check_answer(caller);
	caller->handler = NULL;
	if (handler)
		handler->finish(handler, &caller->exchange, caller->status);
	task_cancel(&caller->task);
	arena_release(&caller->exchange.arena);
}

static void await_abandoned_calls(void)
{
	service.stopping = true;
	while (service.call_count)
		loop_run();
	service.stopping = false;
	assert(!service.stream_count);
}

/* All callers stay to the end, so that a feed is still open when its follower reports. */
void try_api(struct slice input, struct arena *arena)
{
	struct purge_log *purges = node_facts(service.node)->purges;
	struct purge_subject other = { SLICE("other"), SLICE("other/a"),
				       &(struct http_fields){ 0 } };
	uint64_t sequence = purge_log_sequence(purges);
	bool had_admin = false, had_purger = false;
	struct caller callers[MAX_CALLS];
	size_t count = 0;

	for (; input.length && count < MAX_CALLS; count++) {
		call(&callers[count], slice_cut(&input, '~'), arena);
		had_admin |= callers[count].letter == 'L' || callers[count].letter == 'A';
		had_purger |= callers[count].letter == 'P';
	}
	for (size_t i = 0; i < count; i++)
		leave(&callers[i]);
	await_abandoned_calls();
	assert(had_admin || had_purger || purge_log_sequence(purges) == sequence);
	assert(had_admin || purge_log_check(purges, &other, sequence) == PURGE_NONE);
	assert(had_admin || node_state(service.node) == NODE_READY);
	if (node_state(service.node) != NODE_READY)
		node_set_draining(service.node, false);
	node_free_replaced_zones(service.node);
}
