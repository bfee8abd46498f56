/* What the part adds to the control API. */
#pragma once

#include "control/call.h"
#include "control/metrics/exposition.h"

json_t *sockmap_describe(struct node *node);
void sockmap_expose(struct node *node, struct exposition *out);
