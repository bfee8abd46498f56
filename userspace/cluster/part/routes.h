/* What the routes of a cluster share. */
#pragma once

#include "cluster/cluster.h"
#include "control/call.h"

/* NULL, with the call concluded, on a single node. */
struct cluster *control_require_cluster(struct control_call *call);
