/* Disks as the control API shows them. */
#pragma once

#include "control/call.h"

/* A new array, in the order of the configuration. */
json_t *control_describe_disks(const struct node_facts *facts);
