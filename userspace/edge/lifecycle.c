#include "edge/lifecycle.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "edge/worker.h"
#include "node/machine_memory.h"
#include "node/parts.h"

static bool load_config(struct node *node, struct error *error)
{
	node->facts.config = node->config = config_load(&node->flags, error);
	if (!node->config)
		return false;
	node->memory = memory_plan_make(node->config,
					machine_memory_bytes("/proc/self/cgroup", "/sys/fs/cgroup"),
					process_allowed_cores());
	node->facts.worker_count = node->memory.workers;
	return true;
}

static bool prepare_to_drop_root(struct node *node, struct error *error)
{
	if (!process_find_user(&node->user, node->config->user, error))
		return false;
	if (!node->user.name)
		return true;
	node->opener = opener_start(&node->flags, error);
	node->flags.open_file = opener_read;
	node->flags.context = node->opener;
	return node->opener;
}

static bool create_tls_servers(struct node *node, struct error *error)
{
	if (node->config->listen_tls.count) {
		node->tls = tls_server_create(&(struct tls_server_options){ .http2 = true }, error);
		if (!node->tls)
			return false;
	}
	if (!node->config->admin.listen.count)
		return true;
	node->facts.admin_tls = tls_server_create(&(struct tls_server_options){ 0 }, error);
	return node->facts.admin_tls;
}

static bool bind_endpoints(struct node *node, struct error *error)
{
	if (!endpoints_bind(&node->endpoints, node->config, node->facts.worker_count, error))
		return false;
	node->facts.listeners = node->endpoints.urls;
	node->facts.listener_count = node->endpoints.client_count;
	return true;
}

/* A directory that was there before is the operator's to give away, not ours. */
static bool prepare_state(struct node *node, struct error *error)
{
	struct state *state = &node->state;

	if (!state_prepare(state, node->config, error))
		return false;
	if (state->created && node->user.name &&
	    lchown(state->path, node->user.uid, node->user.gid) != 0)
		return error_set(error,
				 "cannot give %s to the user '%s': %s; choose another with --state",
				 state->path, node->user.name, strerror(errno));
	return true;
}

static void find_lacks(struct node *node)
{
	struct error reason;

	if (node->tls && !tls_kernel_is_available(&reason))
		node_note_lack(node, "no kTLS, so TLS is encrypted in user space: %s", reason.text);
	if (node->affordable_connections < node->config->max_connections)
		node_note_lack(node,
			       "only %" PRIu64 " descriptors, so max_connections is %u; raise the "
			       "hard limit (ulimit -Hn, or LimitNOFILE)",
			       process_descriptor_limit(), node->affordable_connections);
}

struct node *node_open(const struct config_flags *flags, struct error *error)
{
	struct node *node = calloc(1, sizeof(*node));

	if (!node) {
		error_format(error, "out of memory");
		return NULL;
	}
	node->flags = *flags;
	node->apply_file = node_apply;
	/* The rest is for origins, peers and files. */
	node->affordable_connections = MIN(process_descriptor_limit(), UINT_MAX) / 8 * 7;
	purge_notices_init(&node->purge_notices);
	node->facts.purge_notices = &node->purge_notices;
	node->facts.started_wall_ms = clock_wall_ms();
	pthread_mutex_init(&node->reload_lock, NULL);
	pthread_mutex_init(&node->zone_set_lock, NULL);
	list_init(&node->replaced_zone_sets);
	forward_identity_init(&node->identity);
	if (load_config(node, error) && prepare_to_drop_root(node, error) &&
	    create_tls_servers(node, error) && node_apply(node, node->config, error) &&
	    prepare_state(node, error) && parts_open(node, error) && bind_endpoints(node, error) &&
	    parts_acquire(node, error)) {
		find_lacks(node);
		return node;
	}
	node_close(node);
	return NULL;
}

static bool start_workers(struct node *node, struct error *error)
{
	node->workers = calloc(node->facts.worker_count, sizeof(struct worker *));
	if (!node->workers)
		return error_set(error, "out of memory");
	for (; node->started_workers < node->facts.worker_count; node->started_workers++) {
		node->workers[node->started_workers] =
			worker_start(node, node->started_workers, error);
		if (!node->workers[node->started_workers])
			return false;
	}
	return true;
}

static void announce(const struct node *node)
{
	for (size_t i = 0; i < node->facts.listener_count; i++)
		log_line("listening on %s", node->facts.listeners[i]);
	for (size_t i = 0; i < node->facts.lack_count; i++)
		log_line("%s", node->facts.lacks[i]);
	log_line("ready");
}

bool node_start(struct node *node, struct error *error)
{
	if (!process_become(&node->user, error) || !parts_start(node, error) ||
	    !start_workers(node, error) || !parts_serve(node, error))
		return false;
	atomic_store(&node->has_started, true);
	announce(node);
	return true;
}

bool node_tick(struct node *node)
{
	bool responsive = true;

	for (unsigned i = 0; i < node->started_workers; i++)
		responsive &= worker_has_stirred(node->workers[i]);
	node_poke_workers(node);
	node_free_replaced_zones(node);
	parts_update(node);
	return responsive;
}

void node_reopen_logs(struct node *node)
{
	if (node->access_log)
		access_log_reopen(node->access_log);
}

static void order_workers(struct node *node, enum worker_order order)
{
	for (unsigned i = 0; i < node->started_workers; i++)
		worker_order(node->workers[i], order);
}

void node_retire(struct node *node, struct task *drained)
{
	wakeup_init(&node->drained, drained);
	atomic_store(&node->workers_with_clients, node->started_workers);
	order_workers(node, WORKER_STOP);
}

void node_stop(struct node *node, struct task *drained)
{
	atomic_store(&node->service_state, NODE_STOPPING);
	parts_update(node);
	node_retire(node, drained);
}

void node_hurry(struct node *node)
{
	order_workers(node, WORKER_ABORT);
}

/* Every thread that may have run a fill must be done with the cache before it goes. */
static void finish_threads(struct node *node)
{
	order_workers(node, WORKER_EXIT);
	if (node->facts.cache) {
		cache_thread_finish();
		origin_thread_finish();
	}
	for (unsigned i = 0; i < node->started_workers; i++)
		worker_join(node->workers[i]);
	free(node->workers);
	if (node->offload)
		offload_destroy(node->offload);
}

void node_close(struct node *node)
{
	parts_leave(node);
	finish_threads(node);
	parts_close(node);
	state_remove_if_unused(&node->state);
	endpoints_release(&node->endpoints);
	tls_server_destroy(node->tls);
	tls_server_destroy(node->facts.admin_tls);
	node_free_replaced_zones(node);
	zone_set_drop(node->zone_set);
	opener_stop(node->opener);
	config_drop(node->config);
	purge_notices_release(&node->purge_notices);
	pthread_mutex_destroy(&node->reload_lock);
	pthread_mutex_destroy(&node->zone_set_lock);
	free(node);
}
