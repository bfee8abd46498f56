/* A thread that serves clients, with its own loop and listening sockets. */
#pragma once

#include <semaphore.h>

#include "edge/node_private.h"
#include "http/server.h"

/* Each includes those before it, and none is taken back. */
enum worker_order {
	WORKER_SERVE, /* catch up with the node's state and generation */
	WORKER_STOP, /* accept no more, but go on running the fills that other workers may need */
	WORKER_ABORT, /* cut the connections that are left */
	WORKER_EXIT,
};

/* One worker's reference to a generation, which its requests share without an atomic operation. */
struct zone_set_reference {
	struct zone_set *zone_set;
	size_t users;
};

struct worker {
	_Alignas(CACHE_LINE_BYTES) struct http_handler handler;
	struct node *node;
	unsigned index;
	struct zone_set_reference *reference;
	_Atomic uint64_t running_requests; /* only the worker writes it */

	struct http_server *server;
	struct task catch_up, emptied;
	enum worker_order obeyed;
	bool keeps_alive, is_empty;

	pthread_t thread;
	sem_t started;
	struct error *start_error; /* the starter's, until `started` is posted */
	atomic_bool stirred;
	_Atomic int64_t ordered_ms; /* of the oldest order that it has yet to take, or 0 */
	_Atomic size_t connections; /* when it last took one */

	pthread_mutex_t lock; /* over the rest */
	struct wakeup wakeup;
	enum worker_order order;
	bool takes_orders;
};

/* Waits until it listens on its sockets of the node's endpoints. */
struct worker *worker_start(struct node *node, unsigned index, struct error *error);

/* From any thread; it does not wait. */
void worker_order(struct worker *worker, enum worker_order order);

/* Whether it has taken an order since this was last asked. */
bool worker_has_stirred(struct worker *worker);

/* After WORKER_EXIT. Frees it. */
void worker_join(struct worker *worker);

/* On the worker, around each request. The reference is of the newest generation. */
struct zone_set_reference *worker_begin_request(struct worker *worker);
void worker_end_request(struct worker *worker, struct zone_set_reference *reference);
