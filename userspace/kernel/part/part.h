/* A node's XDP program, fed from its configuration and its view of the cluster. */
#pragma once

#include "cluster/cluster.h"
#include "control/call.h"
#include "control/metrics/exposition.h"
#include "kernel/part/segment_limit.h"
#include "kernel/part/shared_blocks.h"
#include "kernel/settings.h"
#include "kernel/steering.h"

struct kernel {
	struct kernel_xdp *program;
	struct block_keeper *blocks;
	struct shared_blocks *shared_blocks; /* NULL outside a cluster */
	struct kernel_steering *steering; /* NULL without it */

	const struct config_cluster *cluster;
	struct cluster_subscriber subscriber;
	struct xdp_member members[CLUSTER_MAX_MEMBERS]; /* for the subscriber's use */
	struct xdp_terms terms[CLUSTER_MAX_MEMBERS]; /* likewise */

	struct segment_limit segment_limit;
};

struct ip kernel_ip_of(const struct xdp_address *address);

extern const struct control_route kernel_routes[];

json_t *kernel_describe(struct node *node);
void kernel_expose(struct node *node, struct exposition *out);
