/* What the part adds to the control API. */
#pragma once

#include "control/call.h"
#include "control/metrics/exposition.h"

extern const struct control_route cluster_routes[];

json_t *cluster_describe(struct node *node);
void cluster_expose(struct node *node, struct exposition *exposition);
