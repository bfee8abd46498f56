/* Keeps the health probes in step with the zones, on the main thread. */
#pragma once

#include "edge/node.h"

void probes_follow_zones(struct node *node);
void probes_stop(struct node *node);
