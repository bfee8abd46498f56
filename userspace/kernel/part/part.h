/* A node's XDP program, fed from its configuration and its view of the cluster. */
#pragma once

#include "cluster/cluster.h"
#include "kernel/steering.h"

struct node_xdp {
	struct kernel_xdp *program;
	struct kernel_steering *steering; /* NULL without it */

	const struct config_cluster *cluster;
	struct cluster_subscriber subscriber;
	struct xdp_member members[CLUSTER_MAX_MEMBERS]; /* for the subscriber's use */
};

struct ip node_xdp_ip(const struct xdp_address *address);
