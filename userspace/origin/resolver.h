/*
 * The addresses of one origin: from its URL, /etc/hosts or DNS. All threads share the answer until
 * its TTL ends. A lookup runs on the loop of the thread that needs it, once for all who wait there.
 */
#pragma once

#include <pthread.h>

#include "net/address.h"
#include "net/loop.h"

#define RESOLVER_MAX_ADDRESSES 16

struct resolver_answer {
	unsigned count; /* 0 after a failure */
	bool timed_out;
	struct address addresses[RESOLVER_MAX_ADDRESSES];
};

struct resolver_name {
	const char *hostname, *name_servers; /* borrowed */
	uint16_t port;
	bool is_literal;

	pthread_mutex_t lock;
	struct resolver_answer answer;
	int64_t expires_ms, confirmed_ms;
	int64_t shunned_until_ms[RESOLVER_MAX_ADDRESSES]; /* for each address of the answer */
	sa_family_t family; /* of the last address that worked */
	unsigned turn;
};

/* Whether this is a list of addresses with ports, separated by commas. */
bool resolver_check_servers(const char *name_servers, struct error *error);

/* `name_servers` is NULL for the system's. */
void resolver_name_init(struct resolver_name *name, const char *hostname, uint16_t port,
			const char *name_servers);
void resolver_name_release(struct resolver_name *name);

/*
 * The addresses of the family that last worked take turns at the front of answers. One that failed
 * goes last for a while, so that a dead one delays few connections.
 */
void resolver_name_note(struct resolver_name *name, const struct address *address, bool has_worked);

struct resolver_lookup;

struct resolver_query {
	struct list link;
	struct resolver_lookup *lookup; /* NULL once `answer` is there */
	struct task *task;
	struct resolver_answer answer;
};

/* Answers at once, or schedules `task` within a few seconds. `name` must outlive the query. */
void resolver_query_start(struct resolver_query *query, struct resolver_name *name,
			  struct task *task);

static inline bool resolver_query_is_done(const struct resolver_query *query)
{
	return !query->lookup;
}

/* Harmless on a query that is done, or zeroed. */
void resolver_query_cancel(struct resolver_query *query);
