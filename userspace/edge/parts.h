/*
 * What a node may run beside its cache. A part has a file in this module, a line below, and a
 * member in struct node_facts if others use it. All hooks run on the main thread, for every part,
 * configured or not; any may be NULL. They go down the list until `serve`, and up it from `leave`.
 */
#pragma once

#include "edge/node.h"

struct node_part {
	/* Still root, with the state directory, but no endpoint, store, loop or worker yet. */
	bool (*open)(struct node *node, struct error *error);

	/* Without root. The loop, purge log and cache exist, but no worker yet. */
	bool (*start)(struct node *node, struct error *error);

	/* The workers answer. The node says that it is ready after this. */
	bool (*serve)(struct node *node, struct error *error);

	/* At least once a second, and at once when node_state() changes. It must not wait. */
	void (*update)(struct node *node);

	/* These two are also called after a failed start, whichever of the others have run. */

	/* No client is left, but the workers still run. */
	void (*leave)(struct node *node);

	/* The workers are gone. The loop, if there was one, the cache and the purge log are not. */
	void (*close)(struct node *node);
};

/* X(name) stands for `name_part`. */
/* clang-format off */
#define NODE_PARTS(X) \
	X(published) \
	X(cluster) \
	X(feed) \
	X(relay) \
	X(xdp) \
	X(anycast) \
	X(sockmap) \
	/* end */
/* clang-format on */

#define X(name) extern const struct node_part name##_part;
NODE_PARTS(X)
#undef X

/* These stop at the first part that fails. */
bool parts_open(struct node *node, struct error *error);
bool parts_start(struct node *node, struct error *error);
bool parts_serve(struct node *node, struct error *error);

void parts_update(struct node *node);
void parts_leave(struct node *node);
void parts_close(struct node *node);
