/* The routes that look into the cache and put objects in it. */
#pragma once

#include "control/call.h"

void control_explain(struct control_call *call);
void control_warm(struct control_call *call);
void control_put(struct control_call *call);
