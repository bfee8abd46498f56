/*
 * What the optional parts of a node add to its status and metrics, for callers who see the whole
 * node. A section has a file in this module and a line below. Neither hook may wait.
 */
#pragma once

#include "control/exposition.h"
#include "control/json.h"
#include "edge/node.h"

struct control_section {
	/*
	 * The status's member of the section's name, or NULL while the part is not in use. Its
	 * "summary" is a list of lines for `ringside status` and the status page.
	 */
	json_t *(*describe)(struct node *node);

	/* Starts all of its families, even while they have no samples. */
	void (*expose)(struct node *node, struct exposition *exposition);
};

/* X(name) stands for `control_name_section`. */
/* clang-format off */
#define CONTROL_SECTIONS(X) \
	X(cluster) \
	X(published) \
	X(feed) \
	X(peers) \
	X(xdp) \
	X(anycast) \
	X(sockmap) \
	/* end */
/* clang-format on */

#define X(name) extern const struct control_section control_##name##_section;
CONTROL_SECTIONS(X)
#undef X

/* An object with a member for each section in use; NULL without memory. */
json_t *control_describe_sections(struct node *node);

void control_expose_sections(struct node *node, struct exposition *exposition);
