/* What the part adds to the control API. */
#pragma once

#include "control/call.h"
#include "control/metrics/exposition.h"

json_t *relay_describe(struct node *node);
void relay_expose(struct node *node, struct exposition *out);
