/* The metrics that are read from zones, origins, disks and the node, not from base/metrics.h. */
#pragma once

#include "control/exposition.h"
#include "control/figures.h"
#include "origin/stats.h"

enum metric_scope {
	METRIC_PER_ZONE,
	METRIC_PER_ORIGIN,
	METRIC_PER_DISK,
	METRIC_PER_NODE,
};

/* The figures of one zone, origin, disk or node. */
union metric_subject {
	struct traffic_totals zone;
	struct origin_stats origin;
	struct control_disk disk;
	struct {
		struct node *node;
		uint64_t generation;
		struct control_process process;
	} node;
};

struct metric_family {
	const char *name, *type, *help;
	enum metric_scope scope;

	/* `figure` lies `offset` bytes into the subject. */
	void (*write)(struct exposition *exposition, const void *figure);
	size_t offset;
};

/* Ended by a zeroed row. */
extern const struct metric_family metric_families[];
