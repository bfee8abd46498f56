/* Disks as the control API shows them. */
#pragma once

#include "control/metrics/families.h"
#include "store/status.h"

extern const struct control_route store_routes[];
extern const struct metric_table store_metrics;

/* A new array, in the order of the configuration. */
json_t *store_describe(struct node *node);
