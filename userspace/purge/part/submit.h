/* What becomes of a call's purge rules, once they have been checked. */
#pragma once

#include "control/call.h"

/*
 * Submits them and concludes the call. With a `wait_ms` that is not 0, it first waits that long at
 * most for the purge to become complete. It uses control_call_keep().
 */
void control_submit_purge(struct control_call *call, const struct purge_rule *rules, size_t count,
			  int64_t wait_ms);
