/* What a node tells its routers, as the announcer decides it and the daemon shows it. */
#pragma once

enum route_state {
	ROUTE_WITHDRAWN,
	ROUTE_LEAVING, /* with the graceful-shutdown community, before it is withdrawn */
	ROUTE_DEGRADED, /* used only if no node offers better */
	ROUTE_ANNOUNCED,
	ROUTE_STATE_COUNT,
};

static inline const char *route_state_name(enum route_state state)
{
	return (const char *[]){ "withdrawn", "leaving", "degraded", "announced" }[state];
}
