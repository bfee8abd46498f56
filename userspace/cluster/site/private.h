/* What the files that make a site's folders share. */
#pragma once

#include <jansson.h>
#include <limits.h>

#include "base/buffer.h"
#include "cluster/cluster.h"
#include "cluster/site/site.h"
#include "config/document.h"

#define SITE_MAX_FILE_BYTES (256 * MIB)

#define SITE_PEER_PORT 7443
#define SITE_ETCD_PORT 2379
#define SITE_ETCD_PEER_PORT 2380

struct site_file {
	struct list link;
	struct buffer contents;
	bool is_program;
	char name[];
};

struct site_node {
	char name[CLUSTER_NAME_MAX_BYTES + 1];
	struct ip addresses[2]; /* peers use the first; the second may be of version 0 */
	json_t *networks; /* the addresses that were given with a prefix length, as written */
	bool runs_etcd;
	bool joins_etcd; /* it was not among the members with which etcd began */
	json_t *keys; /* the description's, with the node's own over them */
	struct list files;
};

struct site {
	const struct site_order *order;
	unsigned plaintext_port; /* 0 for none */
	size_t node_count;
	struct site_node nodes[CLUSTER_MAX_MEMBERS];
};

struct site_text {
	char text[PATH_MAX];
};

/* description.c */

/* Into a zeroed site, which needs releasing either way. */
bool site_read(struct site *site, struct error *error);
void site_release(struct site *site);

/* What would not fit is empty, and so names no file. */
struct site_text site_format(const char *format, ...) PRINTF_LIKE(1, 2);

/* "192.0.2.1:80" or "[2001:db8::1]:80". */
struct site_text site_address(const struct site_node *node, unsigned port);

/* tree.c: settings as JSON in which every scalar is a string. */

/* NULL without memory. */
json_t *tree_from_document(const struct document_node *node);

/* Puts a copy of `over` into the mapping `base`. Mappings combine; anything else replaces. */
bool tree_merge(json_t *base, const json_t *over);

void tree_write_yaml(struct buffer *out, const json_t *mapping);

/* contents.c */

/* An empty file for the node's folder, or NULL. */
struct buffer *site_add_file(struct site_node *node, const char *name, struct error *error);

/* Completes the node's keys with all that follows from its place in the site. */
bool site_complete_keys(const struct site *site, struct site_node *node, struct error *error);

static inline bool site_is_appliance(const struct site_node *node)
{
	return json_object_get(node->keys, "machine");
}

void site_write_etcd(struct buffer *out, const struct site *site, const struct site_node *node);

/* The script that puts the node's other files in their places. */
void site_write_installer(struct buffer *out, const struct site_node *node);

/* enrol.c */

/* Has the running etcd forget any member that this node was, and expect it anew. Waits. */
bool site_enrol(const struct site *site, const struct site_node *node,
		const struct cluster_credentials *credentials, struct error *error);
