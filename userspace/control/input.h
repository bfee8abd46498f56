/* A call's parameters. Functions that return false have concluded the call. */
#pragma once

#include "control/call.h"

#define CONTROL_MAX_INPUT_BYTES MIB

/* Gathers `call->input` from the query and a JSON body, and then runs the call's route. */
void control_read_input(struct control_call *call);

/* Refuses members other than `names`, which are separated by spaces. */
bool control_check_names(struct control_call *call, json_t *object, const char *names);

/* A member that must be a string and not empty. It lasts as long as `object`. */
bool control_take_text(struct control_call *call, const json_t *object, const char *name,
		       struct slice *text);

/* Adds the parameter "header": none, one or a list of "Name: value". They last for the call. */
bool control_take_headers(struct control_call *call, struct http_fields *fields);
