/* Turns HTTP requests into calls of routes. */
#pragma once

#include "control/call.h"

struct control_dispatcher {
	struct http_handler handler;
	struct control_service *service;
	bool local; /* it serves the Unix socket, whose callers need no token */
};

void control_dispatcher_init(struct control_dispatcher *dispatcher, struct control_service *service,
			     bool local);
