/* The addresses that clients connect to, each with a socket for every worker. */
#pragma once

#include "zone/config.h"

struct endpoint {
	bool secure;
	int *fds; /* by worker; -1 once that worker has taken it */
	char url[sizeof("https://") + ADDRESS_TEXT_BYTES]; /* with the port that was bound */
};

struct endpoints {
	struct endpoint *items;
	const char **urls;
	size_t count;
	unsigned worker_count;
};

/* Fills a zeroed struct, which needs releasing either way. */
bool endpoints_bind(struct endpoints *endpoints, const struct config *config, unsigned worker_count,
		    struct error *error);
void endpoints_release(struct endpoints *endpoints);
