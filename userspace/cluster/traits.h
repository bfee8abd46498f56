/* What this node tells the other members of itself, and how members differ. */
#pragma once

#include <jansson.h>

#include "cluster/cluster.h"

/* As this node would register now, which etcd may not know yet. */
struct member cluster_own(struct cluster *cluster);

/* Takes all but the difference in zones. */
void cluster_set_services(struct cluster *cluster, const struct member_traits *traits);

void cluster_set_degraded(struct cluster *cluster, bool degraded);

enum cluster_fitness {
	CLUSTER_FIT,
	CLUSTER_WITHOUT_ZONES,
	CLUSTER_STANDS_BACK, /* its zones depart from the published ones, and another's do not */
};

/* On the main thread, again and again. `difference` is empty if the zones are as published. */
void cluster_judge_zones(struct cluster *cluster, bool has_zones, const char *difference);

/* One atomic load. NULL stands for a single node, which is fit. */
enum cluster_fitness cluster_fitness(const struct cluster *cluster);

/* Cuts the text to fit, and makes it printable ASCII. */
void member_set_zone_difference(struct member_traits *traits, const char *text);

static inline size_t member_listed_services(const struct member_traits *traits)
{
	return MIN(traits->service_count, MEMBER_LISTED_SERVICES);
}

/* A new array with a sentence for each way in which a member differs from most. */
json_t *cluster_view_differences(const struct cluster_view *view);
