/* Asks the cluster for leave to shed load, on a thread of its own since that waits for etcd. */
#pragma once

#include "cluster/cluster.h"

struct shedder;

struct shedder *shedder_start(struct cluster *cluster, unsigned floor_percent, struct error *error);

/* Call it now and then: leave can lapse, and a refusal can end. It does not wait. */
void shedder_ask(struct shedder *shedder, bool wants_to_shed);

bool shedder_is_allowed(const struct shedder *shedder);

/* Waits for a running call to etcd. NULL is ignored. */
void shedder_stop(struct shedder *shedder);
