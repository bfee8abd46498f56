/* A member goes on under the same lease after an upgrade, so its peers see no change. */
#pragma once

#include "cluster/cluster.h"

/* In the old process: upgrade/hooks.h says when. */
bool cluster_give(struct cluster *cluster, int channel, struct error *error);
void cluster_take_back(struct cluster *cluster);

/* In the new one, before cluster_start(). Harmless without an upgrade. */
bool cluster_inherit(struct cluster *cluster, struct error *error);

/* Whether another process has this one's place in the cluster too, and will keep it. */
bool cluster_is_shared(void);
