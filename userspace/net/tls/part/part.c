/* Keeps the keys of session tickets in the state directory, and the same on all members. */
#include <fcntl.h>
#include <openssl/crypto.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/thread.h"
#include "cluster/cluster.h"
#include "cluster/etcd/etcd.h"
#include "cluster/file.h"
#include "edge/node_private.h"
#include "net/tls/tickets.h"
#include "upgrade/hooks.h"

#define NAME "ticket-keys" /* of the file, the key in etcd and the upgrade's hook */

/* A key is made hours before its use, so nothing has to be watched. */
#define ROUND_MS 60000
#define RETRY_MS 1000
#define SHARE_ATTEMPTS 4
#define START_WAIT_MS 1000

struct tickets {
	struct ticket_keys *keys;
	struct etcd *etcd; /* NULL outside a cluster */
	char path[PATH_MAX + sizeof("/" NAME)]; /* empty without a state directory */
	struct buffer saved;

	pthread_t thread;
	bool has_thread;
	pthread_mutex_t lock; /* over the rest */
	pthread_cond_t changed;
	bool has_tried, is_stopping;
};

static void wipe(struct buffer *text)
{
	if (text->data)
		OPENSSL_cleanse(text->data, text->capacity);
	buffer_release(text);
}

/* Takes `fd`, which may be -1. */
static bool import(struct tickets *tickets, int fd)
{
	char text[TICKET_MAX_TEXT_BYTES];
	ssize_t length = fd < 0 ? -1 : pread(fd, text, sizeof(text), 0);
	bool read = length > 0 && ticket_keys_import(tickets->keys, clock_wall_ms(),
						     slice_make(text, (size_t)length));

	OPENSSL_cleanse(text, sizeof(text));
	if (fd >= 0)
		close(fd);
	return read || fd < 0;
}

static void save(struct tickets *tickets)
{
	struct buffer text = { 0 };
	struct error error;

	ticket_keys_export(tickets->keys, clock_wall_ms(), true, &text);
	if (!tickets->path[0] || text.failed ||
	    slice_equal(buffer_slice(&text), buffer_slice(&tickets->saved))) {
		wipe(&text);
	} else if (file_replace(tickets->path, buffer_slice(&text), 0600, &error)) {
		wipe(&tickets->saved);
		tickets->saved = text;
	} else {
		log_line("TLS sessions will not resume after a restart: %s", error.text);
		wipe(&text);
	}
}

static bool write_if_unchanged(struct etcd *etcd, int64_t revision, struct slice text)
{
	const struct etcd_condition unchanged = { .key = SLICE(NAME),
						  .target = ETCD_MOD_REVISION,
						  .number = revision };
	const struct etcd_operation put = { ETCD_PUT, SLICE(NAME), .value = text };
	const struct etcd_transaction transaction = { &unchanged, 1, &put, .then_count = 1 };
	struct etcd_result result;
	struct error ignored;
	bool written = etcd_transact(etcd, &transaction, &result, &ignored) && result.succeeded;

	etcd_result_release(&result);
	return written;
}

/* etcd's keys win. Whichever member first finds one missing or expired there puts that right. */
static bool share(struct tickets *tickets)
{
	bool agrees = false;

	for (unsigned i = 0; !agrees && i < SHARE_ATTEMPTS; i++) {
		struct buffer text = { 0 };
		struct etcd_result result;
		struct error ignored; /* the membership meets the same trouble, and reports it */

		if (!etcd_run(tickets->etcd, &(struct etcd_operation){ .key = SLICE(NAME) },
			      &result, &ignored))
			return false;

		struct etcd_entry found = result.entry_count
						  ? result.entries[0]
						  : (struct etcd_entry){ .value = SLICE("") };
		bool is_foreign = found.value.length &&
				  !ticket_keys_import(tickets->keys, clock_wall_ms(), found.value);

		if (is_foreign)
			log_line("ignoring " NAME
				 " in etcd: it is damaged, or of a newer Ringside");
		ticket_keys_export(tickets->keys, clock_wall_ms(), false, &text);
		agrees = is_foreign || slice_equal(buffer_slice(&text), found.value) ||
			 (!text.failed && write_if_unchanged(tickets->etcd, found.mod_revision,
							     buffer_slice(&text)));
		wipe(&text);
		etcd_result_release(&result);
	}
	return agrees;
}

static void *run(void *argument)
{
	struct tickets *tickets = argument;
	bool goes_on = true;

	while (goes_on) {
		bool is_shared = !tickets->etcd || share(tickets);
		int64_t due_ms = clock_monotonic_ms() + (is_shared ? ROUND_MS : RETRY_MS);

		save(tickets);
		pthread_mutex_lock(&tickets->lock);
		tickets->has_tried = true;
		pthread_cond_broadcast(&tickets->changed);
		while (!tickets->is_stopping &&
		       thread_wait_until(&tickets->changed, &tickets->lock, due_ms))
			continue;
		goes_on = !tickets->is_stopping;
		pthread_mutex_unlock(&tickets->lock);
	}
	return NULL;
}

/* Before the first worker, so that no ticket is sealed with a key that is then lost. */
static bool start(struct node *node, struct error *error)
{
	const char *directory = state_directory(&node->state);

	if (!node->tls)
		return true;

	struct tickets *tickets = node->facts.tickets = malloc(sizeof(*tickets));

	if (!tickets)
		return error_set(error, "out of memory");
	*tickets = (struct tickets){ .keys = tls_server_ticket_keys(node->tls),
				     .lock = PTHREAD_MUTEX_INITIALIZER,
				     .changed = PTHREAD_COND_INITIALIZER };
	if (directory)
		(void)snprintf(tickets->path, sizeof(tickets->path), "%s/" NAME, directory);
	if (!import(tickets, open(tickets->path, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK)))
		log_line("replacing %s: it is damaged, or of a newer Ringside", tickets->path);
	if (!inheritance_ask(NAME, error))
		return false;
	(void)import(tickets, inheritance_take(NAME));
	if (node->facts.cluster && !(tickets->etcd = cluster_connect(node->facts.cluster, error)))
		return false;
	tickets->has_thread = thread_start(&tickets->thread, "tls-tickets", run, tickets, error);
	return tickets->has_thread;
}

static bool await_first_round(struct node *node, struct error *error)
{
	struct tickets *tickets = node->facts.tickets;
	int64_t deadline_ms = clock_monotonic_ms() + START_WAIT_MS;

	(void)error;
	if (!tickets || (node->facts.cluster && !cluster_is_joined(node->facts.cluster, NULL)))
		return true;
	pthread_mutex_lock(&tickets->lock);
	while (!tickets->has_tried &&
	       thread_wait_until(&tickets->changed, &tickets->lock, deadline_ms))
		continue;
	pthread_mutex_unlock(&tickets->lock);
	return true;
}

static void stop(struct node *node)
{
	struct tickets *tickets = node->facts.tickets;

	if (!tickets || !tickets->has_thread)
		return;
	pthread_mutex_lock(&tickets->lock);
	tickets->is_stopping = true;
	pthread_cond_broadcast(&tickets->changed);
	pthread_mutex_unlock(&tickets->lock);
	if (tickets->etcd)
		etcd_cancel(tickets->etcd);
	pthread_join(tickets->thread, NULL);
	tickets->has_thread = false;
}

static void close_tickets(struct node *node)
{
	struct tickets *tickets = node->facts.tickets;

	if (!tickets)
		return;
	etcd_destroy(tickets->etcd);
	wipe(&tickets->saved);
	free(tickets);
}

/* A node may have no state directory to find them in. */
static bool give(struct node *node, int channel, struct error *error)
{
	struct buffer text = { 0 };

	if (!node->facts.tickets)
		return true;
	ticket_keys_export(node->facts.tickets->keys, clock_wall_ms(), true, &text);

	int fd = text.failed ? -1 : channel_wrap_bytes(buffer_slice(&text));
	bool given = inheritance_give(channel, NAME, fd, error);

	if (fd >= 0)
		close(fd);
	wipe(&text);
	return given;
}

const struct node_part tickets_part = {
	.start = start,
	.serve = await_first_round,
	.leave = stop,
	.close = close_tickets,
	.upgrade = &(const struct upgrade_hooks){ .name = NAME, .give = give, .retire = stop },
};
