#include "edge/worker.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/thread.h"
#include "edge/prefetch/prefetch.h"
#include "edge/request.h"
#include "http/http2/http2.h"
#include "net/socket_budget.h"
#include "relay/relay.h"

static void drop_reference(struct zone_set_reference *reference)
{
	if (!reference || --reference->users)
		return;
	zone_set_drop(reference->zone_set);
	free(reference);
}

static struct http_server_options server_options(const struct worker *worker)
{
	const struct config *config = worker->reference->zone_set->config;
	unsigned worker_count = worker->node->facts.worker_count;

	return (struct http_server_options){
		.head_timeout_ms = config->client_timeouts.head_ms,
		.idle_timeout_ms = config->client_timeouts.idle_ms,
		.progress_timeout_ms = config->client_timeouts.send_ms,
		.max_connections =
			align_up(node_max_connections(worker->node, config), worker_count) /
			worker_count,
		.turned_away = &worker->node->turned_away,
		.proxy_senders = &config->proxy_protocol.senders,
		.memory_bytes =
			memory_plan_client_bytes(&worker->node->memory, config) / worker_count,
		.start_http2 = http2_start,
	};
}

/* Without memory the old reference stays, and the next request tries again. */
static void renew_reference(struct worker *worker)
{
	struct zone_set_reference *reference = malloc(sizeof(*reference));
	struct http_server_options options;

	if (!reference)
		return;
	*reference = (struct zone_set_reference){ .zone_set = node_hold_zones(worker->node),
						  .users = 1 };
	drop_reference(worker->reference);
	worker->reference = reference;
	options = server_options(worker);
	if (worker->server)
		http_server_configure(worker->server, &options);
}

static void keep_reference_current(struct worker *worker)
{
	if (worker->reference->zone_set->generation != atomic_load(&worker->node->generation))
		renew_reference(worker);
}

static void count_running(struct worker *worker, int change)
{
	uint64_t count = atomic_load_explicit(&worker->running_requests, memory_order_relaxed);

	atomic_store_explicit(&worker->running_requests, count + (uint64_t)change,
			      memory_order_relaxed);
}

struct zone_set_reference *worker_begin_request(struct worker *worker)
{
	keep_reference_current(worker);
	count_running(worker, 1);
	worker->reference->users++;
	return worker->reference;
}

void worker_end_request(struct worker *worker, struct zone_set_reference *reference)
{
	count_running(worker, -1);
	drop_reference(reference);
}

static void obey(struct worker *worker, enum worker_order order)
{
	bool keep_alive = node_state(worker->node) == NODE_READY;

	if (order == WORKER_SERVE && keep_alive != worker->keeps_alive)
		http_server_set_keep_alive(worker->server, keep_alive);
	worker->keeps_alive = keep_alive;
	if (order >= WORKER_STOP && worker->obeyed < WORKER_STOP)
		http_server_stop(worker->server, &worker->emptied);
	if (order >= WORKER_ABORT && worker->obeyed < WORKER_ABORT)
		http_server_abort(worker->server);
	worker->obeyed = order;
	if (order == WORKER_EXIT && worker->is_empty)
		loop_stop();
}

static void catch_up(struct task *task)
{
	struct worker *worker = CONTAINER_OF(task, struct worker, catch_up);
	enum worker_order order;

	pthread_mutex_lock(&worker->lock);
	order = worker->order;
	atomic_store(&worker->ordered_ms, 0);
	pthread_mutex_unlock(&worker->lock);
	atomic_store(&worker->connections, http_server_connection_count(worker->server));
	atomic_store(&worker->stirred, true);
	keep_reference_current(worker);
	obey(worker, order);
}

static void note_emptied(struct task *task)
{
	struct worker *worker = CONTAINER_OF(task, struct worker, emptied);
	struct node *node = worker->node;

	if (worker->is_empty)
		return;
	worker->is_empty = true;
	if (worker->obeyed == WORKER_EXIT)
		loop_stop();
	else if (atomic_fetch_sub(&node->workers_with_clients, 1) == 1)
		wakeup_send(&node->drained);
}

static bool listen_on(struct worker *worker, const struct endpoint *endpoint, int fd)
{
	struct node *node = worker->node;

	if (!endpoint->for_peers)
		return http_server_listen(worker->server, fd, endpoint->secure ? node->tls : NULL);
	return http_server_listen_for_peers(
		worker->server, fd, endpoint->secure ? relay_tls_server(node->facts.relay) : NULL);
}

static bool listen_on_endpoints(struct worker *worker)
{
	struct node *node = worker->node;

	for (size_t i = 0; i < node->endpoints.count; i++) {
		struct endpoint *endpoint = &node->endpoints.items[i];

		for (size_t j = worker->index; j < endpoint->fd_count;
		     j += node->facts.worker_count) {
			int fd = endpoint->fds[j];

			endpoint->fds[j] = -1;
			if (!listen_on(worker, endpoint, fd))
				return false;
		}
	}
	return true;
}

static bool set_up(struct worker *worker)
{
	struct relay *relay = worker->node->facts.relay;
	struct http_server_options options;

	task_init(&worker->catch_up, catch_up);
	task_init(&worker->emptied, note_emptied);
	wakeup_init(&worker->wakeup, &worker->catch_up);
	socket_budget_start(worker->node->memory.socket_bytes / worker->node->facts.worker_count);
	renew_reference(worker);
	if (worker->reference && (!relay || relay_thread_start(relay))) {
		options = server_options(worker);
		worker->server = http_server_create(&worker->handler, &options);
	}
	return (worker->server && listen_on_endpoints(worker)) ||
	       error_set(worker->start_error, "out of memory");
}

static void tear_down(struct worker *worker)
{
	pthread_mutex_lock(&worker->lock);
	worker->takes_orders = false;
	pthread_mutex_unlock(&worker->lock);
	wakeup_cancel(&worker->wakeup);
	task_cancel(&worker->catch_up);
	task_cancel(&worker->emptied);
	prefetch_thread_finish();
	cache_thread_finish();
	relay_thread_finish();
	origin_thread_finish();
	http_server_destroy(worker->server);
	drop_reference(worker->reference);
}

static void *run(void *argument)
{
	struct worker *worker = argument;
	struct loop *loop = loop_create(worker->start_error);
	bool ready = loop && set_up(worker);

	worker->takes_orders = ready;
	sem_post(&worker->started);
	if (!loop)
		return NULL;
	if (!ready && worker->server)
		obey(worker, WORKER_EXIT);
	if (worker->server)
		loop_run();
	tear_down(worker);
	loop_destroy(loop);
	return NULL;
}

static void destroy(struct worker *worker)
{
	sem_destroy(&worker->started);
	pthread_mutex_destroy(&worker->lock);
	free(worker);
}

static bool await_start(struct worker *worker)
{
	bool ready;

	while (sem_wait(&worker->started) != 0)
		continue;
	pthread_mutex_lock(&worker->lock);
	ready = worker->takes_orders;
	pthread_mutex_unlock(&worker->lock);
	return ready;
}

struct worker *worker_start(struct node *node, unsigned index, struct error *error)
{
	struct worker *worker = aligned_alloc(_Alignof(struct worker), sizeof(*worker));
	char name[16];

	if (!worker) {
		error_format(error, "out of memory");
		return NULL;
	}
	*worker = (struct worker){
		.handler = { .start = request_start, .finish = request_finish },
		.node = node,
		.index = index,
		.keeps_alive = true,
		.start_error = error,
		.stirred = true,
		.lock = PTHREAD_MUTEX_INITIALIZER,
	};
	sem_init(&worker->started, 0, 0);
	snprintf(name, sizeof(name), "worker-%hu", (unsigned short)index);
	if (!thread_start(&worker->thread, name, run, worker, error)) {
		destroy(worker);
		return NULL;
	}
	if (await_start(worker))
		return worker;
	worker_join(worker);
	return NULL;
}

void worker_order(struct worker *worker, enum worker_order order)
{
	pthread_mutex_lock(&worker->lock);
	worker->order = MAX(worker->order, order);
	if (!atomic_load(&worker->ordered_ms))
		atomic_store(&worker->ordered_ms, clock_monotonic_ms());
	if (worker->takes_orders)
		wakeup_send(&worker->wakeup);
	pthread_mutex_unlock(&worker->lock);
}

bool worker_has_stirred(struct worker *worker)
{
	return atomic_exchange(&worker->stirred, false);
}

void worker_join(struct worker *worker)
{
	pthread_join(worker->thread, NULL);
	destroy(worker);
}
