/* The addresses that clients and peers connect to, each with a socket for every worker. */
#pragma once

#include "node/config.h"

struct endpoint {
	bool secure, for_peers;
	int *fds; /* dealt out to the workers in turn; -1 once one has taken it */
	size_t fd_count; /* more than there are workers, if an upgrade has lowered their number */
	char url[sizeof("https://") + ADDRESS_TEXT_BYTES]; /* with the port that was bound */
};

struct endpoints {
	struct endpoint *items;
	const char **urls;
	size_t count;
	size_t client_count; /* those for peers come after them */
	unsigned worker_count;
};

/* Fills a zeroed struct, which needs releasing either way. */
bool endpoints_bind(struct endpoints *endpoints, const struct config *config, unsigned worker_count,
		    struct error *error);
void endpoints_release(struct endpoints *endpoints);
