/* The `cluster` section of a configuration. A reload applies a new weight, and no other change. */
#pragma once

#include "config/types.h"
#include "net/cidr.h"

#define CLUSTER_NAME_MAX_BYTES 63
#define CLUSTER_NAME_RULE "use up to 63 small letters, digits, dashes and dots"
#define CLUSTER_MAX_WEIGHT 1000

struct config_etcd {
	struct string_list endpoints; /* "https://192.0.2.1:2379", without a final slash */
	const char *ca; /* the cluster's unless given */
	struct certificate_files *certificate; /* likewise */
	int64_t timeout_ms; /* for one endpoint to answer */
};

struct config_cluster {
	const char *name;
	const char *node;
	unsigned weight;
	int64_t lease_ms;
	int64_t peer_timeout_ms;
	unsigned hot_rate; /* requests a second on one worker; 0 keeps no hot copies */
	uint64_t replication_bytes_per_s;

	/* Each is both bound and told to the other members, so it is no wildcard and has a port. */
	struct address listen; /* for peers, with mutual TLS */
	struct address *listen_plaintext; /* NULL unless requests may be relayed in plaintext */
	LIST_OF(struct ip) addresses; /* for encapsulated packets; at most one of each family */

	const char *ca; /* the PEM file that vouches for members */
	struct certificate_files certificate;
	struct config_etcd etcd;
};

/* Whether this may name a cluster or a node. */
bool cluster_name_is_valid(struct slice name);

/* Whether they differ in nothing that needs a restart. Either may be NULL. */
bool cluster_settings_are_same(const struct config_cluster *a, const struct config_cluster *b);

extern const struct value_type cluster_section;
