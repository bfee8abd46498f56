/* Zones in the status and the metrics. */
#pragma once

#include "control/metrics/families.h"

extern const struct metric_table zone_metrics;

bool zone_describe_for(struct control_call *call, json_t *status);
