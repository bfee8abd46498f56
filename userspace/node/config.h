/*
 * A node's configuration, checked and with its defaults filled in. It never changes after it is
 * loaded, so any thread may read it, and all that it points to lives as long as it does. A string
 * that was not given is NULL. Paths from a file are absolute.
 */
#pragma once

#include "base/refcount.h"
#include "config/flags.h"
#include "control/settings.h"
#include "logs/settings.h"
#include "node/parts.h"
#include "store/settings.h"
#include "zone/hosts.h"
#include "zone/zone.h"

struct config_client_timeouts {
	int64_t head_ms, idle_ms, send_ms;
};

struct config_proxy_protocol {
	struct cidr_list senders;
	bool is_for_all_trusted; /* `senders` is `trusted_proxies` */
};

struct config {
	struct refcount references;
	const char *file; /* as it was named */
	bool has_only_zones; /* it is to be published, and each node has the other keys */

	struct address_list listen, listen_tls; /* not both empty */
	struct certificate_list certificates; /* for names that no zone has one for; may be empty */
	unsigned workers; /* 0: the node chooses */
	const char *user;
	struct config_control control;
	const char *state_directory;
	struct config_store_list stores; /* never empty */
	bool has_default_store; /* neither the file nor a flag names one */
	bool overwrite_store;
	uint64_t hot_table_bytes; /* 0: the node chooses */
	uint64_t fill_memory_bytes; /* 0: the node chooses */
	uint64_t client_memory_bytes; /* 0: the node chooses */
	unsigned max_connections; /* 0: the node chooses */
	struct cidr_list trusted_proxies;
	struct config_proxy_protocol proxy_protocol;
	struct config_client_timeouts client_timeouts;
	int64_t shutdown_timeout_ms;
	struct config_access_log access_log;
	struct config_admin admin;
	struct ip_list service_addresses; /* that all nodes of a site answer on */
	const char *audit_log;
	const char *name_servers; /* as origin_options takes them */
	struct country_database *countries; /* NULL without one */
	LIST_OF(struct zone) zones; /* in the file's order; empty only in a cluster */

	/* The section of each optional part that has one, such as `cluster`; NULL if it is not
	 * given. */
#define OPTIONAL(name) struct config_##name *name;
	NODE_PARTS(PART_IGNORE, OPTIONAL)
#undef OPTIONAL

	struct host_table hosts, names;
	bool has_tokens;
	struct config_memory *memory;
	struct config *base; /* the one that this extends, whose zones come first; or NULL */
};

/* The keys at the top of the file: the node's own, then those of its parts. */
const struct value_type *config_schema(void);

/* Whether the flags alone are well formed; if not, it is wrong usage. */
bool config_check_flags(const struct config_flags *flags, struct error *error);

/* Reads the file and the secrets that it names. One reference, or NULL and "FILE:LINE: cause". */
struct config *config_load(const struct config_flags *flags, struct error *error);

/* The same, with `text` standing for the contents of `flags->file`. */
struct config *config_parse(const struct config_flags *flags, struct slice text,
			    struct error *error);

struct reader;

/*
 * A copy of `base`, or with NULL an empty configuration, whose zones `add` replaces with a longer
 * list. Its reader has `flags` and `context`.
 */
struct config *config_extend(struct config *base, const struct config_flags *flags,
			     bool (*add)(struct reader *reader, struct config *config),
			     void *context, struct error *error);

static inline struct config *config_hold(struct config *config)
{
	refcount_hold(&config->references);
	return config;
}

/* From any thread. NULL is ignored. */
void config_drop(struct config *config);

/* For a Host value or an SNI name, in any letter case. NULL calls for a 421. */
const struct zone *config_match_host(const struct config *config, struct slice host);

const struct zone *config_find_zone(const struct config *config, struct slice name);

/*
 * Sets "FILE:LINE: zone "NAME": cause". `zone` may be NULL. Line 0 stands for a flag or the
 * cluster, which have no place. Always false.
 */
bool setting_error(struct error *error, const struct config *config, const struct zone *zone,
		   unsigned line, const struct error *cause);

/* A Referer for the log: without the tokens of whichever zone it points to. */
struct slice config_redact_url(const struct config *config, struct slice url, struct arena *arena);
