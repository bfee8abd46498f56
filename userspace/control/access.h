/* Who may do what. Functions that return false or NULL for a call have concluded it. */
#pragma once

#include "control/call.h"

/* Sets the call's token, unless it is local or its route is public. */
bool control_authenticate(struct control_call *call);

/* Whether the caller may use the call's route. */
bool control_authorise(struct control_call *call);

/* The zone of that name, if the caller may touch it. */
struct zone_runtime *control_find_zone(struct control_call *call, struct slice name);

/* These two only answer. */
bool control_sees_node(const struct control_call *call);
bool control_sees_zone(const struct control_call *call, struct slice name);

/* The zone at `index`, or NULL if there is none or the caller may not see it. Concludes nothing. */
const struct zone_runtime *control_visible_zone(const struct control_call *call, size_t index);
