/* The cluster's block list in etcd. Calls wait, so they are not for workers or the main thread. */
#pragma once

#include "cluster/cluster.h"
#include "kernel/part/block_keeper.h"

#define SHARED_BLOCKS_MAX 10000 /* each node reads them all at each change */

struct shared_blocks;

/* Keeps `keeper` up to date from now on. While etcd cannot be reached, that stays as it is. */
struct shared_blocks *shared_blocks_follow(struct cluster *cluster, struct block_keeper *keeper,
					   struct error *error);

/* The keeper gets no further change. May be repeated. */
void shared_blocks_stop(struct shared_blocks *shared);

/* Stops, if need be. NULL is ignored. */
void shared_blocks_destroy(struct shared_blocks *shared);

/*
 * Returns 0 once etcd has the change and `shared`, unless it is NULL, has tried to apply it.
 * Otherwise ENOSPC, ENOENT, or EIO with `error` set, after which it may yet take effect.
 */
int shared_blocks_change(struct cluster *cluster, struct shared_blocks *shared,
			 const struct kernel_network *network, bool blocks, struct error *error);
