/* Disks as the control API shows them. */
#pragma once

#include "control/metrics/families.h"
#include "store/status.h"

struct disk_figures {
	struct store_disk_status status;
	char memory_name[32];
};

/* `status.path` is unique: memory that is not the first disk is "memory-" and its number. */
void store_read_figures(const struct node_facts *facts, size_t index, struct disk_figures *disk);

extern const struct control_route store_routes[];
extern const struct metric_table store_metrics;

/* A new array, in the order of the configuration. */
json_t *store_describe(struct node *node);
