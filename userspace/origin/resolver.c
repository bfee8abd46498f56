#include "origin/resolver.h"

#include <ares.h>
#include <arpa/inet.h>
#include <poll.h>
#include <stdlib.h>

#include "base/log.h"

#define FIRST_RETRY_MS 500
#define LOOKUP_TIMEOUT_MS 3000
#define SHORTEST_TTL_S 1
#define LONGEST_TTL_S 3600
#define FAILURE_TTL_MS 1000
#define SHUN_MS 60000
#define MAX_SOCKETS 16

/* While the name servers fail, the last addresses stay in use (RFC 8767). */
#define STALE_RECHECK_MS 30000
#define STALE_LIMIT_MS ((int64_t)24 * 3600 * 1000)

/* Each lookup has its own channel: it sees today's resolv.conf, and gets a new source port. */
struct resolver_lookup {
	struct list link;
	struct resolver_name *name;
	struct list queries, watches;
	ares_channel channel;
	struct pollfd sockets[MAX_SOCKETS]; /* what c-ares waits for; free without events */
	struct task task;
	struct timer timer;
	int64_t deadline_ms;
	bool done;
};

/* One poll of a socket. It outlives its lookup until the kernel has answered. */
struct watch {
	struct list link;
	struct operation operation;
	struct resolver_lookup *lookup; /* NULL once cancelled */
	int fd;
};

static __thread struct list lookups;

bool resolver_check_servers(const char *name_servers, struct error *error)
{
	struct slice rest = slice_from_string(name_servers);
	struct address address;
	struct error cause;

	do {
		if (!address_parse(&address, slice_cut(&rest, ','), &cause))
			return error_set(error, "bad name server: %s", cause.text);
	} while (rest.length);
	return true;
}

static void set_port(struct address *address, uint16_t port)
{
	if (address->any.sa_family == AF_INET)
		address->v4.sin_port = htons(port);
	else
		address->v6.sin6_port = htons(port);
}

void resolver_name_init(struct resolver_name *name, const char *hostname, uint16_t port,
			const char *name_servers)
{
	struct address *address = &name->answer.addresses[0];

	*name = (struct resolver_name){ .hostname = hostname,
					.name_servers = name_servers,
					.port = port };
	pthread_mutex_init(&name->lock, NULL);
	if (inet_pton(AF_INET, hostname, &address->v4.sin_addr) == 1)
		address->any.sa_family = AF_INET;
	else if (inet_pton(AF_INET6, hostname, &address->v6.sin6_addr) == 1)
		address->any.sa_family = AF_INET6;
	else
		return;
	set_port(address, port);
	name->is_literal = true;
	name->answer.count = 1;
	name->expires_ms = INT64_MAX;
}

void resolver_name_release(struct resolver_name *name)
{
	pthread_mutex_destroy(&name->lock);
}

/* With the name locked. NULL if the address is not in its answer. */
static int64_t *shunned_until_ms(struct resolver_name *name, const struct address *address)
{
	for (unsigned i = 0; i < name->answer.count; i++)
		if (memcmp(&name->answer.addresses[i], address, address_size(address)) == 0)
			return &name->shunned_until_ms[i];
	return NULL;
}

void resolver_name_note(struct resolver_name *name, const struct address *address, bool has_worked)
{
	pthread_mutex_lock(&name->lock);

	int64_t *until_ms = shunned_until_ms(name, address);

	if (until_ms)
		*until_ms = has_worked ? 0 : loop_now_ms() + SHUN_MS;
	if (has_worked)
		name->family = address->any.sa_family;
	pthread_mutex_unlock(&name->lock);
}

/* With the name locked. */
static void replace_answer(struct resolver_name *name, const struct resolver_answer *answer)
{
	int64_t kept[RESOLVER_MAX_ADDRESSES] = { 0 };

	for (unsigned i = 0; i < answer->count; i++) {
		const int64_t *until_ms = shunned_until_ms(name, &answer->addresses[i]);

		kept[i] = until_ms ? *until_ms : 0;
	}
	name->answer = *answer;
	memcpy(name->shunned_until_ms, kept, sizeof(kept));
}

enum standing {
	IN_TURN,
	OTHER_FAMILY,
	SHUNNED,
};

static enum standing standing_of(const struct resolver_name *name, unsigned index)
{
	const struct address *addresses = name->answer.addresses;

	if (loop_now_ms() < name->shunned_until_ms[index])
		return SHUNNED;
	return addresses[index].any.sa_family == (name->family ?: addresses->any.sa_family)
		       ? IN_TURN
		       : OTHER_FAMILY;
}

/* With the name locked. Copies its answer in the order in which to try the addresses. */
static void deal(struct resolver_name *name, struct resolver_answer *answer)
{
	*answer = (struct resolver_answer){ .timed_out = name->answer.timed_out };
	for (enum standing standing = IN_TURN; standing <= SHUNNED; standing++) {
		unsigned indexes[RESOLVER_MAX_ADDRESSES], count = 0;

		for (unsigned i = 0; i < name->answer.count; i++)
			if (standing_of(name, i) == standing)
				indexes[count++] = i;
		for (unsigned i = 0; i < count; i++)
			answer->addresses[answer->count++] =
				name->answer.addresses[indexes[(name->turn + i) % count]];
	}
	name->turn++;
}

/* Gives the result's time to live. Entries of /etc/hosts have none, and get the shortest. */
static int64_t read_addresses(struct resolver_answer *answer, const struct ares_addrinfo *result,
			      uint16_t port)
{
	int ttl_s = LONGEST_TTL_S;

	for (const struct ares_addrinfo_cname *alias = result->cnames; alias; alias = alias->next)
		ttl_s = MIN(ttl_s, alias->ttl);
	for (const struct ares_addrinfo_node *node = result->nodes;
	     node && answer->count < RESOLVER_MAX_ADDRESSES; node = node->ai_next) {
		struct address *address = &answer->addresses[answer->count++];

		memcpy(address, node->ai_addr, MIN(node->ai_addrlen, sizeof(*address)));
		set_port(address, port);
		ttl_s = MIN(ttl_s, node->ai_ttl);
	}
	return (int64_t)MAX(ttl_s, SHORTEST_TTL_S) * 1000;
}

static void remember(struct resolver_name *name, int status, const struct ares_addrinfo *result)
{
	struct resolver_answer answer = { 0 };
	int64_t ttl_ms = result ? read_addresses(&answer, result, name->port) : 0;
	bool is_gone = status == ARES_SUCCESS || status == ARES_ENOTFOUND || status == ARES_ENODATA;
	int64_t now_ms = loop_now_ms();

	if (!answer.count) {
		log_throttled("cannot resolve %s: %s", name->hostname,
			      ares_strerror(status == ARES_SUCCESS ? ARES_ENODATA : status));
		answer.timed_out = status == ARES_ETIMEOUT;
	}
	pthread_mutex_lock(&name->lock);
	if (answer.count) {
		replace_answer(name, &answer);
		name->confirmed_ms = now_ms;
	} else if (name->answer.count && !is_gone && now_ms - name->confirmed_ms < STALE_LIMIT_MS) {
		ttl_ms = STALE_RECHECK_MS;
	} else {
		name->answer = answer;
		ttl_ms = FAILURE_TTL_MS;
	}
	name->expires_ms = now_ms + ttl_ms;
	pthread_mutex_unlock(&name->lock);
}

/* False if the answer has expired, and `if_fresh` is set. */
static bool recall(struct resolver_name *name, struct resolver_answer *answer, bool if_fresh)
{
	pthread_mutex_lock(&name->lock);
	bool is_usable = !if_fresh || loop_now_ms() < name->expires_ms;

	if (is_usable)
		deal(name, answer);
	pthread_mutex_unlock(&name->lock);
	return is_usable;
}

static void on_result(void *argument, int status, int timeouts, struct ares_addrinfo *result)
{
	struct resolver_lookup *lookup = argument;

	(void)timeouts;
	if (!lookup->done)
		remember(lookup->name, status == ARES_ECANCELLED ? ARES_ETIMEOUT : status, result);
	lookup->done = true;
	if (result)
		ares_freeaddrinfo(result);
}

static void cancel_watches(struct resolver_lookup *lookup)
{
	for (struct list *link; (link = list_pop(&lookup->watches));) {
		struct watch *watch = CONTAINER_OF(link, struct watch, link);

		watch->lookup = NULL;
		loop_cancel(&watch->operation);
	}
}

static void on_socket_ready(struct operation *operation, int result, unsigned flags)
{
	struct watch *watch = CONTAINER_OF(operation, struct watch, operation);

	(void)flags;
	list_remove(&watch->link);
	if (watch->lookup && result > 0) {
		ares_process_fd(watch->lookup->channel,
				result & ~POLLOUT ? watch->fd : ARES_SOCKET_BAD,
				result & POLLOUT ? watch->fd : ARES_SOCKET_BAD);
		task_schedule(&watch->lookup->task);
	}
	free(watch);
}

/* A socket that finds no place is not polled, like one whose server does not answer. */
static void on_socket_state(void *argument, ares_socket_t fd, int readable, int writable)
{
	struct resolver_lookup *lookup = argument;
	struct pollfd *place = NULL;

	for (unsigned i = 0; i < MAX_SOCKETS; i++) {
		struct pollfd *entry = &lookup->sockets[i];

		if (entry->events ? entry->fd == fd : !place)
			place = entry;
	}
	if (place)
		*place = (struct pollfd){
			.fd = fd, .events = (readable ? POLLIN : 0) | (writable ? POLLOUT : 0)
		};
}

static void watch_sockets(struct resolver_lookup *lookup)
{
	cancel_watches(lookup);
	for (unsigned i = 0; i < MAX_SOCKETS; i++) {
		unsigned events = lookup->sockets[i].events;
		struct watch *watch = events ? malloc(sizeof(*watch)) : NULL;

		/* Without memory, the lookup times out. */
		if (!watch)
			continue;
		*watch = (struct watch){ .operation = { on_socket_ready },
					 .lookup = lookup,
					 .fd = lookup->sockets[i].fd };
		list_append(&lookup->watches, &watch->link);
		io_uring_prep_poll_add(loop_prepare(&watch->operation), watch->fd, events);
	}
}

static void lookup_destroy(struct resolver_lookup *lookup)
{
	lookup->done = true;
	cancel_watches(lookup);
	if (lookup->channel)
		ares_destroy(lookup->channel);
	timer_stop(&lookup->timer);
	task_cancel(&lookup->task);
	list_remove(&lookup->link);
	free(lookup);
}

static void lookup_run(struct task *task)
{
	struct resolver_lookup *lookup = CONTAINER_OF(task, struct resolver_lookup, task);
	int64_t left_ms = lookup->deadline_ms - loop_now_ms();

	if (!lookup->done)
		ares_process_fd(lookup->channel, ARES_SOCKET_BAD, ARES_SOCKET_BAD);
	/* This gives the addresses of one family, if only the other's are still awaited. */
	if (!lookup->done && left_ms <= 0)
		ares_cancel(lookup->channel);
	if (!lookup->done) {
		struct timeval longest = { left_ms / 1000, left_ms % 1000 * 1000 }, storage;
		const struct timeval *delay = ares_timeout(lookup->channel, &longest, &storage);

		timer_start(&lookup->timer, delay->tv_sec * 1000 + delay->tv_usec / 1000 + 1);
		watch_sockets(lookup);
		return;
	}
	for (struct list *link; (link = list_pop(&lookup->queries));) {
		struct resolver_query *query = CONTAINER_OF(link, struct resolver_query, link);

		recall(lookup->name, &query->answer, false);
		query->lookup = NULL;
		task_schedule(query->task);
	}
	lookup_destroy(lookup);
}

static void ask(struct resolver_lookup *lookup)
{
	const struct resolver_name *name = lookup->name;
	struct ares_options options = { .timeout = FIRST_RETRY_MS,
					.tries = 3,
					.sock_state_cb = on_socket_state,
					.sock_state_cb_data = lookup };
	struct ares_addrinfo_hints hints = { .ai_family = AF_UNSPEC, .ai_socktype = SOCK_STREAM };
	int status =
		ares_init_options(&lookup->channel, &options,
				  ARES_OPT_TIMEOUTMS | ARES_OPT_TRIES | ARES_OPT_SOCK_STATE_CB);

	if (status == ARES_SUCCESS && name->name_servers)
		status = ares_set_servers_ports_csv(lookup->channel, name->name_servers);
	if (status == ARES_SUCCESS)
		ares_getaddrinfo(lookup->channel, name->hostname, NULL, &hints, on_result, lookup);
	else
		on_result(lookup, status, 0, NULL);
}

static struct resolver_lookup *lookup_find_or_start(struct resolver_name *name)
{
	struct resolver_lookup *lookup;

	if (!lookups.next)
		list_init(&lookups);
	list_for_each(link, &lookups) {
		lookup = CONTAINER_OF(link, struct resolver_lookup, link);
		if (lookup->name == name)
			return lookup;
	}
	lookup = calloc(1, sizeof(*lookup));
	if (!lookup)
		return NULL;
	lookup->name = name;
	lookup->deadline_ms = loop_now_ms() + LOOKUP_TIMEOUT_MS;
	list_init(&lookup->queries);
	list_init(&lookup->watches);
	task_init(&lookup->task, lookup_run);
	timer_init(&lookup->timer, &lookup->task);
	list_append(&lookups, &lookup->link);
	ask(lookup);
	task_schedule(&lookup->task);
	return lookup;
}

void resolver_query_start(struct resolver_query *query, struct resolver_name *name,
			  struct task *task)
{
	query->task = task;
	query->lookup = NULL;
	if (recall(name, &query->answer, true))
		return;
	query->lookup = lookup_find_or_start(name);
	if (query->lookup)
		list_append(&query->lookup->queries, &query->link);
	else
		query->answer = (struct resolver_answer){ 0 };
}

void resolver_query_cancel(struct resolver_query *query)
{
	struct resolver_lookup *lookup = query->lookup;

	if (!lookup)
		return;
	query->lookup = NULL;
	list_remove(&query->link);
	if (list_is_empty(&lookup->queries))
		lookup_destroy(lookup);
}
