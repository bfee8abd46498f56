#include "cluster/handover.h"

#include "base/clock.h"
#include "cluster/private.h"
#include "upgrade/inheritance.h"

#define NAME "membership"

bool cluster_give(struct cluster *cluster, int channel, struct error *error)
{
	const struct config_cluster *settings = cluster->settings;
	struct cluster_lease lease = cluster_lease(cluster);

	return inheritance_give_fact(
		channel, NAME,
		json_pack("{ss ss sI sI sI sI}", "cluster", settings->name, "node", settings->node,
			  "instance", (json_int_t)cluster->instance, "lease_ms",
			  (json_int_t)settings->lease_ms, "lease", (json_int_t)lease.id,
			  "held_until_ms", (json_int_t)lease.held_until_ms),
		error);
}

/* The other process may have written the record. */
void cluster_take_back(struct cluster *cluster)
{
	pthread_mutex_lock(&cluster->lock);
	cluster->own_is_unpublished = true;
	pthread_cond_broadcast(&cluster->changed);
	pthread_mutex_unlock(&cluster->lock);
}

bool cluster_inherit(struct cluster *cluster, struct error *error)
{
	const struct config_cluster *settings = cluster->settings;
	json_int_t instance, lease_ms, lease, held_until_ms;
	const char *name, *node;

	if (!inheritance_ask("cluster", error))
		return false;
	if (json_unpack((json_t *)inheritance_fact(NAME), "{ss ss sI sI sI sI}", "cluster", &name,
			"node", &node, "instance", &instance, "lease_ms", &lease_ms, "lease",
			&lease, "held_until_ms", &held_until_ms) != 0 ||
	    strcmp(name, settings->name) != 0 || strcmp(node, settings->node) != 0)
		return true;
	cluster->instance = instance;
	cluster->has_taken_over = true;
	if (!lease)
		return true;
	pthread_mutex_lock(&cluster->lock);
	cluster->lease_is_borrowed = lease_ms != settings->lease_ms;
	cluster->lease = (struct cluster_lease){
		lease, registration_limit_hold(cluster, clock_monotonic_ms(), held_until_ms)
	};
	cluster->claimed_lease = lease;
	cluster->has_registered = cluster->own_is_unpublished = true;
	pthread_mutex_unlock(&cluster->lock);
	return inheritance_claim(NAME) || error_set(error, "out of memory");
}

bool cluster_is_shared(void)
{
	return inheritance_is_shared(NAME);
}
