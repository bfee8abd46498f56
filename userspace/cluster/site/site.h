/* `ringside cluster init`: from one description of a site to a complete folder for each node. */
#pragma once

#include "base/error.h"

struct site_order {
	const char *description, *directory;
	const char *joiner; /* a node to be made a new member of the running etcd, or NULL */
	bool renews; /* all nodes' certificates */
};

/* Says on standard output what it has made. No node's folder changes unless all are valid. */
bool site_init(const struct site_order *order, struct error *error);
