#include "control/route.h"

#include "node/parts.h"

const struct control_route *control_next_route(const struct control_route *route)
{
	bool is_next = !route;

	if (route && route[1].method)
		return route + 1;
	for_each_part(part) {
		for (const struct control_route *row = part->routes; row && row->method; row++) {
			if (is_next)
				return row;
			is_next = row == route;
		}
	}
	return NULL;
}

const char *control_role_name(enum config_role role)
{
	static const char *const names[] = { [CONFIG_ROLE_READ] = "read",
					     [CONFIG_ROLE_PURGE] = "purge",
					     [CONFIG_ROLE_ADMIN] = "admin" };

	return names[role];
}
