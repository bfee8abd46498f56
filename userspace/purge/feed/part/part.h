/* What the part adds to the control API. */
#pragma once

#include "control/call.h"
#include "control/metrics/exposition.h"

extern const struct control_route feed_routes[];

json_t *feed_describe(struct node *node);
void feed_expose(struct node *node, struct exposition *out);
