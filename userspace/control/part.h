/* The routes and metrics of the node as a whole. */
#pragma once

#include "control/call.h"
#include "control/metrics/families.h"

void control_get_page(struct control_call *call);
void control_get_page_style(struct control_call *call);
void control_get_page_script(struct control_call *call);
void control_get_status(struct control_call *call);
void control_get_metrics(struct control_call *call);
void control_reload(struct control_call *call);
void control_drain(struct control_call *call);
void control_resume(struct control_call *call);

extern const struct metric_table control_node_metrics;
