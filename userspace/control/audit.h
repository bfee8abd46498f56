/* What goes into the audit log: all that calls and PURGE requests tried to change, and refusals. */
#pragma once

#include "control/call.h"

struct control_audit;

/* Opens the file that the node was started with. Later, each call's configuration names it. */
struct control_audit *control_audit_open(struct node *node, struct error *error);

/* NULL is ignored. */
void control_audit_close(struct control_audit *audit);

/* The members of a line that say what was acted on, as control_call_note() takes them. */
json_t *control_audit_subject(struct slice zone, const char *kind, struct slice text);
const char *control_audit_purge_kind(const struct purge_rule *rule);

/* For every call, as it concludes. `fault_code` is NULL for a success. */
void control_audit_record(struct control_audit *audit, const struct control_call *call,
			  unsigned status, const char *fault_code);

/* The latest changes that this caller may see, newest first, as a new array. */
json_t *control_audit_recent(const struct control_audit *audit, const struct control_call *call);
