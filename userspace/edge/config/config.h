/*
 * A node's configuration, checked and with its defaults filled in. It never changes after it is
 * loaded, so any thread may read it, and all that it points to lives as long as it does. A string
 * that was not given is NULL. Paths from a file are absolute.
 */
#pragma once

#include "anycast/settings.h"
#include "base/refcount.h"
#include "cluster/settings.h"
#include "kernel/settings.h"
#include "purge/feed/settings.h"
#include "zone/hosts.h"
#include "zone/zone.h"

struct config_store {
	const char *path; /* NULL for memory */
	uint64_t size_bytes; /* 0: what the store or device already has */
	enum tier tier;
	uint64_t average_object_bytes; /* 0 for the store's default */
};

enum config_log_format {
	CONFIG_LOG_JSON,
	CONFIG_LOG_COMBINED,
};

/* At most one of `file` and `socket` is set; with neither, there is no log. */
struct config_access_log {
	const char *file; /* "-" for standard output */
	const char *socket; /* the path of a Unix socket */
	enum config_log_format format;
};

/* Each role includes those before it. */
enum config_role {
	CONFIG_ROLE_READ,
	CONFIG_ROLE_PURGE,
	CONFIG_ROLE_ADMIN,
};

struct config_token {
	const char *name; /* for the audit log */
	struct slice secret;
	enum config_role role;
	struct slice_list zones; /* names; empty for the whole node */
	unsigned line;
};

struct address_list {
	struct address *items;
	size_t count;
};

struct config_admin {
	struct address_list listen; /* empty without an admin listener */
	struct certificate_list certificates;
	LIST_OF(struct config_token) tokens;
};

struct config_control {
	const char *socket;
	const char *group;
};

struct config_client_timeouts {
	int64_t head_ms, idle_ms, send_ms;
};

struct config {
	struct refcount references;
	const char *file; /* as it was named */

	struct address_list listen, listen_tls; /* not both empty */
	struct certificate_list certificates; /* for names that no zone has one for; may be empty */
	unsigned workers; /* 0: the node chooses */
	const char *user;
	struct config_control control;
	const char *state_directory;
	LIST_OF(struct config_store) stores; /* never empty */
	bool has_default_store; /* neither the file nor a flag names one */
	bool overwrite_store;
	uint64_t hot_table_bytes; /* 0: the node chooses */
	uint64_t fill_memory_bytes; /* 0: the node chooses */
	uint64_t client_memory_bytes; /* 0: the node chooses */
	unsigned max_connections; /* 0: the node chooses */
	struct cidr_list trusted_proxies;
	struct config_client_timeouts client_timeouts;
	int64_t shutdown_timeout_ms;
	struct config_access_log access_log;
	struct config_admin admin;
	struct service_addresses service_addresses; /* that all nodes of a site answer on */
	struct config_kernel kernel;
	struct config_anycast *anycast; /* NULL if nothing is announced */
	const char *audit_log;
	const char *name_servers; /* as origin_options takes them */
	struct config_cluster *cluster; /* NULL on a single node */
	struct config_purge purge;
	LIST_OF(struct zone) zones; /* in the file's order; empty only in a cluster */

	struct host_table hosts, names;
	bool has_tokens;
	struct config_memory *memory;
	struct config *base; /* the one that this extends, whose zones come first; or NULL */
};

/* The command line of `serve`, unparsed. Whatever is given replaces the file's setting. */
struct config_flags {
	const char *file; /* --config */
	struct string_list origins; /* of the zone "default", made for any Host if need be */
	struct string_list listen, listen_tls;
	struct string_list stores; /* --store PATH[:SIZE], or ram:SIZE */
	const char *cert, *key, *workers, *control, *state;
	bool overwrite_store;

	/* Opens each file that is read: a descriptor, or -1 and errno. NULL for open(2). */
	int (*open_file)(void *context, const char *path);
	void *context;
};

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

/* A Referer for the log: without the tokens of whichever zone it points to. */
struct slice config_redact_url(const struct config *config, struct slice url, struct arena *arena);
