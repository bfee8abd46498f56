/* What the part adds to the control API. */
#pragma once

#include "control/call.h"
#include "control/metrics/exposition.h"

extern const struct control_route published_zones_routes[];

json_t *published_zones_describe(struct node *node);
void published_zones_expose(struct node *node, struct exposition *exposition);
