/* Each network has the key "blocked/NETWORK". */
#include "kernel/part/shared_blocks.h"

#include <errno.h>
#include <stdlib.h>

#include "cluster/etcd/follower.h"

#define PREFIX "blocked/"
#define VALUE "{\"version\":1}"

struct shared_blocks {
	struct block_keeper *keeper;
	struct follower follower;
	pthread_mutex_t lock; /* from reading etcd to applying what it had */
};

static bool apply(struct block_keeper *keeper, const struct etcd_result *result)
{
	char name[KERNEL_NETWORK_TEXT_BYTES];
	json_t *networks = json_object();
	bool done = networks;

	for (size_t i = 0; done && i < result->entry_count; i++) {
		struct slice key = result->entries[i].key;
		struct kernel_network network;

		if (slice_starts_with(key, SLICE(PREFIX)) &&
		    kernel_network_parse(&network, slice_skip(key, strlen(PREFIX)),
					 &(struct error){ 0 }))
			done = json_object_set_new(networks, kernel_network_format(&network, name),
						   json_true()) == 0;
	}
	done = done && block_keeper_share(keeper, networks);
	json_decref(networks);
	return done;
}

static bool catch_up(struct follower *follower, struct etcd_result *result)
{
	struct shared_blocks *shared = CONTAINER_OF(follower, struct shared_blocks, follower);
	struct etcd_operation range = {
		.verb = ETCD_RANGE, .key = SLICE(PREFIX), .prefix = true, .keys_only = true
	};
	struct error ignored; /* the registration meets the same trouble, and reports it */

	pthread_mutex_lock(&shared->lock);

	bool done =
		etcd_run(follower->etcd, &range, result, &ignored) && apply(shared->keeper, result);

	pthread_mutex_unlock(&shared->lock);
	return done;
}

struct shared_blocks *shared_blocks_follow(struct cluster *cluster, struct block_keeper *keeper,
					   struct error *error)
{
	struct shared_blocks *shared = calloc(1, sizeof(*shared));

	if (!shared) {
		error_format(error, "out of memory");
		return NULL;
	}
	shared->keeper = keeper;
	pthread_mutex_init(&shared->lock, NULL);
	shared->follower = (struct follower){ .etcd = cluster_connect(cluster, error),
					      .prefix = SLICE(PREFIX),
					      .read = catch_up };
	if (shared->follower.etcd && follower_start(&shared->follower, "cluster-blocks", error))
		return shared;
	shared_blocks_destroy(shared);
	return NULL;
}

void shared_blocks_stop(struct shared_blocks *shared)
{
	follower_stop(&shared->follower);
}

void shared_blocks_destroy(struct shared_blocks *shared)
{
	if (!shared)
		return;
	shared_blocks_stop(shared);
	etcd_destroy(shared->follower.etcd);
	pthread_mutex_destroy(&shared->lock);
	free(shared);
}

/* The keys that it found or deleted, or -1. */
static int64_t count(struct etcd *etcd, struct etcd_operation operation, struct error *error)
{
	struct etcd_result result;
	int64_t found = etcd_run(etcd, &operation, &result, error) ? result.count : -1;

	etcd_result_release(&result);
	return found;
}

/* Nodes that add at the same moment may pass the limit by one each. */
static int add(struct etcd *etcd, struct slice key, struct error *error)
{
	struct etcd_operation range = {
		.verb = ETCD_RANGE, .key = SLICE(PREFIX), .prefix = true, .count_only = true
	};
	struct etcd_operation put = { .verb = ETCD_PUT, .key = key, .value = SLICE(VALUE) };
	int64_t present = count(etcd, range, error);

	if (present >= SHARED_BLOCKS_MAX)
		return ENOSPC;
	return present >= 0 && etcd_run(etcd, &put, NULL, error) ? 0 : EIO;
}

static int lift(struct etcd *etcd, struct slice key, struct error *error)
{
	int64_t deleted =
		count(etcd, (struct etcd_operation){ .verb = ETCD_DELETE, .key = key }, error);

	return deleted < 0 ? EIO : deleted ? 0 : ENOENT;
}

int shared_blocks_change(struct cluster *cluster, struct shared_blocks *shared,
			 const struct kernel_network *network, bool blocks, struct error *error)
{
	char key[sizeof(PREFIX) + KERNEL_NETWORK_TEXT_BYTES] = PREFIX;
	struct etcd *etcd = cluster_connect(cluster, error);
	struct etcd_result result = { 0 };

	if (!etcd)
		return EIO;
	kernel_network_format(network, key + strlen(PREFIX));

	int outcome = (blocks ? add : lift)(etcd, slice_from_string(key), error);

	etcd_destroy(etcd);
	if (!outcome && shared)
		catch_up(&shared->follower, &result);
	etcd_result_release(&result);
	return outcome;
}
