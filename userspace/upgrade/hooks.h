/* What a part does in an upgrade, beyond offering descriptors. Any member may be NULL. */
#pragma once

#include "upgrade/inheritance.h"

struct node;

struct upgrade_hooks {
	/*
	 * In the old process, which still serves, on a thread that may wait. `give` answers the new
	 * one's inheritance_ask() for `name`. Then one of the other two follows, in any case.
	 */
	const char *name;
	bool (*give)(struct node *node, int channel, struct error *error);
	void (*take_back)(struct node *node); /* the new process has failed, and is gone */
	void (*let_go)(struct node *node); /* it is about to serve, and there is no way back */

	/*
	 * On the old process's main thread, once the new one serves: stop acting for the node.
	 * Responses still run. No `update` follows, but `leave` and `close` do, and must leave
	 * alone what the node has in the world.
	 */
	void (*retire)(struct node *node);

	/* On the new process's main thread, after `serve` and before it accepts a connection. */
	void (*take_over)(struct node *node);
};
