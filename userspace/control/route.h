/*
 * The routes of the control API. To add one, write its handler and give it a row in routes.c: the
 * role, the parameters and the audit of refusals are then seen to before the handler runs.
 */
#pragma once

#include "edge/config/config.h"

struct control_call;

enum control_route_flags {
	CONTROL_PUBLIC = 1 << 0, /* needs no token, so it must say nothing about the node */
	CONTROL_WHOLE_NODE = 1 << 1, /* not for tokens that are limited to zones */
	CONTROL_CHANGES = 1 << 2, /* audited, whatever comes of it */
	CONTROL_STREAMS = 1 << 3, /* the handler reads the request's body itself */
};

struct control_route {
	const char *method, *path;
	enum config_role role;
	unsigned flags;
	const char *parameters; /* the names that it takes, separated by spaces */

	/* Concludes the call, now or later, with one of the functions in control/call.h. */
	void (*run)(struct control_call *call);
};

/* Ended by a zeroed row. */
extern const struct control_route control_routes[];

const char *control_role_name(enum config_role role);

void control_get_page(struct control_call *call);
void control_get_page_style(struct control_call *call);
void control_get_page_script(struct control_call *call);
void control_get_status(struct control_call *call);
void control_get_metrics(struct control_call *call);
void control_get_disks(struct control_call *call);
void control_get_cluster(struct control_call *call);
void control_get_owners(struct control_call *call);
void control_list_zones(struct control_call *call);
void control_apply_zones(struct control_call *call);
void control_remove_zone(struct control_call *call);
void control_readmit(struct control_call *call);
void control_reload(struct control_call *call);
void control_drain(struct control_call *call);
void control_resume(struct control_call *call);
void control_block(struct control_call *call);
void control_unblock(struct control_call *call);
void control_take_announcer_report(struct control_call *call);
void control_explain(struct control_call *call);
void control_purge(struct control_call *call);
void control_get_feed(struct control_call *call);
void control_take_feed_report(struct control_call *call);
void control_take_feed_purge(struct control_call *call);
void control_get_feed_survey(struct control_call *call);
void control_warm(struct control_call *call);
void control_put(struct control_call *call);
