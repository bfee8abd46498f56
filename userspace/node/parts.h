/*
 * The features of a node. Each joins it through one line of NODE_PARTS, which names a struct
 * node_part in the feature's own folder. Any member of that may be NULL.
 */
#pragma once

#include "base/error.h"

/*
 * Each name stands for `name_part`. The node's own code uses the CORE ones by name. An OPTIONAL one
 * is given two pointers: `struct config_name *name` in struct config, and `struct name *name` in
 * struct node_facts.
 */
/* clang-format off */
#define NODE_PARTS(CORE, OPTIONAL) \
	CORE(control) \
	CORE(purge) \
	CORE(store) \
	CORE(cache) \
	CORE(logs) \
	CORE(origin) \
	CORE(zone) \
	OPTIONAL(published_zones) \
	OPTIONAL(cluster) \
	OPTIONAL(feed) \
	OPTIONAL(relay) \
	OPTIONAL(kernel) \
	OPTIONAL(anycast) \
	OPTIONAL(sockmap) \
	OPTIONAL(tickets) \
	OPTIONAL(upgrade) \
	/* end */
/* clang-format on */

#define PART_IGNORE(name)

struct config;
struct control_call;
struct document_node;
struct exposition;
struct http_exchange;
struct json_t;
struct node;
struct reader;

struct node_part {
	/* Its keys at the top of the file, which fill members of struct config. */
	const struct key *keys;

	/* What can be judged only once the whole file and the flags have been read. */
	bool (*check)(struct reader *reader, struct config *config,
		      const struct document_node *root);

	/*
	 * Its life, on the main thread, whether it is configured or not. The hooks go down the list
	 * until `serve`, and up it from `leave`.
	 */

	/* Still root, with the state directory, but no endpoint, loop or worker yet. */
	bool (*open)(struct node *node, struct error *error);

	/* Still root. The ports are bound, and all else is open, so disks may be formatted. */
	bool (*acquire)(struct node *node, struct error *error);

	/* Without root. The loop exists, but no worker yet. */
	bool (*start)(struct node *node, struct error *error);

	/* The workers answer. The node says that it is ready after this. */
	bool (*serve)(struct node *node, struct error *error);

	/* At least once a second, and at once when node_state() changes. It must not wait. */
	void (*update)(struct node *node);

	/* No client is left, but the workers still run. Also called after a failed start. */
	void (*leave)(struct node *node);

	/* The workers are gone, but not the loop, if there was one. Also after a failed start. */
	void (*close)(struct node *node);

	/* A new configuration is in use. On the reload's thread, which may wait. */
	void (*reloaded)(struct node *node, const struct config *config);

	/* On the main thread, before the node acts on a signal. True if it is not to. */
	bool (*take_signal)(struct node *node, int number);

	/* Its share in `ringside upgrade`. */
	const struct upgrade_hooks *upgrade;

	/* On a worker, before any step of a request. True if it has answered the request. */
	bool (*answer)(const struct node *node, struct http_exchange *exchange);

	/* Its share of the control API, on the main thread. No hook may wait. */

	const struct control_route *routes;

	/*
	 * The member `section` of the status, for callers who see the whole node; NULL while the
	 * part is not in use. Its "summary" is a list of lines for `ringside status` and the page.
	 */
	const char *section;
	struct json_t *(*describe)(struct node *node);

	/* Adds what this caller may see to the status. False if it has concluded the call. */
	bool (*describe_for)(struct control_call *call, struct json_t *status);

	/* Metrics of the whole node. It starts all of its families, even those without samples. */
	void (*expose)(struct node *node, struct exposition *exposition);

	/* Metrics for each of any number of zones, origins or disks. */
	const struct metric_table *metrics;
};

#define X(name) extern const struct node_part name##_part;
NODE_PARTS(X, X)
#undef X

/* Ended by NULL. */
extern const struct node_part *const node_parts[];

#define for_each_part(part)                                                             \
	for (const struct node_part *const *cursor = node_parts, *part = *cursor; part; \
	     part = *++cursor)

/* These stop at the first part that fails. */
bool parts_check(struct reader *reader, struct config *config, const struct document_node *root);
bool parts_open(struct node *node, struct error *error);
bool parts_acquire(struct node *node, struct error *error);
bool parts_start(struct node *node, struct error *error);
bool parts_serve(struct node *node, struct error *error);

void parts_update(struct node *node);
void parts_leave(struct node *node);
void parts_close(struct node *node);
void parts_reloaded(struct node *node, const struct config *config);

/* Unrolled, so that the linker leaves a hit only the calls that exist. */
static inline bool parts_answer(const struct node *node, struct http_exchange *exchange)
{
#define X(name) (name##_part.answer && name##_part.answer(node, exchange)) ||
	return NODE_PARTS(X, X) false;
#undef X
}
