/* The keys at the top of the file. */
#include "config/values.h"

static bool finish_certificate(struct reader *reader, const struct document_node *node, void *value)
{
	(void)reader;
	((struct certificate_files *)value)->line = node->line;
	return true;
}

static const struct key certificate_keys[] = {
	KEY(certificate_files, "chain", chain, path_value,
	    "the PEM file of the certificate and its intermediates", .flags = KEY_REQUIRED),
	KEY(certificate_files, "key", key, path_value, "the PEM file of the private key",
	    .flags = KEY_REQUIRED),
	{ 0 },
};

const struct value_type certificate_section =
	SECTION(certificate_files, certificate_keys, .finish = finish_certificate);

static const struct key control_keys[] = {
	KEY(config_control, "socket", socket, path_value, "the control socket's path"),
	KEY(config_control, "group", group, string_value, "the group that may use the socket"),
	{ 0 },
};

static const struct value_type control_section =
	SECTION(config_control, control_keys, .main_key = "socket");

static const struct value_type store_tier_value = CHOICE(tier, "ram", "ssd", "hdd", "auto");

static const struct key store_keys[] = {
	KEY(config_store, "path", path, path_value, "a file or block device"),
	KEY(config_store, "size", size_bytes, size_value, "the store's size", .min = MIB),
	KEY(config_store, "tier", tier, store_tier_value, "the kind of disk", .fallback = "auto"),
	KEY(config_store, "average_object_size", average_object_bytes, size_value,
	    "what the index is sized for", .min = 64, .max = GIB),
	{ 0 },
};

static const struct value_type store_section;

/* PATH[:SIZE] or ram:SIZE. */
static bool read_short_store(struct reader *reader, const struct document_node *node, void *value)
{
	struct config_store *store = value;
	struct document_node path = *node, size = *node;
	const char *colon = strrchr(node->text.data, ':');

	/* The names under /dev/disk have colons and digits of their own. */
	if (colon && !strchr(colon, '/') && !slice_starts_with(node->text, SLICE("/dev/disk/"))) {
		path.text.length = (size_t)(colon - node->text.data);
		size.text = slice_from_string(colon + 1);
		if (!schema_read_key(reader, schema_find_key(&store_section, "size"), &size, store))
			return false;
	}
	store->tier = slice_equal(path.text, SLICE("ram")) ? TIER_RAM : TIER_DETECT;
	return store->tier == TIER_RAM || schema_read(reader, &path_value, &path, &store->path);
}

static bool finish_store(struct reader *reader, const struct document_node *node, void *value)
{
	const struct config_store *store = value;

	if (!store->path && store->tier != TIER_RAM)
		return reader_fail(reader, node, "a store needs a path, or \"tier: ram\"");
	return store->path || store->size_bytes ||
	       reader_fail(reader, node, "a store in memory needs a size");
}

static const struct value_type store_section =
	SECTION(config_store, store_keys, .read = read_short_store, .finish = finish_store);

static const struct key timeout_keys[] = {
	KEY(config_client_timeouts, "head", head_ms, duration_value, "to send a request's head",
	    .fallback = "10s", .min = 1),
	KEY(config_client_timeouts, "idle", idle_ms, duration_value, "between requests",
	    .fallback = "60s", .min = 1),
	KEY(config_client_timeouts, "send", send_ms, duration_value, "to accept more of a response",
	    .fallback = "60s", .min = 1),
	{ 0 },
};

static const struct value_type timeout_section = SECTION(config_client_timeouts, timeout_keys);

static bool read_log_file(struct reader *reader, const struct document_node *node, void *value)
{
	bool is_output = slice_equal(node->text, SLICE("-"));

	return schema_read(reader, is_output ? &string_value : &path_value, node, value);
}

static const struct value_type log_file_value = VALUE(char *, read_log_file);
static const struct value_type log_format_value = CHOICE(config_log_format, "json", "combined");

static const struct key log_keys[] = {
	KEY(config_access_log, "file", file, log_file_value, "a file, or - for standard output"),
	KEY(config_access_log, "socket", socket, path_value, "a Unix socket"),
	KEY(config_access_log, "format", format, log_format_value, "how lines are written",
	    .fallback = "json"),
	{ 0 },
};

static bool finish_log(struct reader *reader, const struct document_node *node, void *value)
{
	struct config_access_log *log = value;

	if (slice_equal_nocase(node->text, SLICE("off")) ||
	    slice_equal_nocase(node->text, SLICE("false"))) {
		log->file = NULL;
		return true;
	}
	return !log->file != !log->socket ||
	       reader_fail(reader, node, "give either \"file\" or \"socket\"");
}

static const struct value_type log_section =
	SECTION(config_access_log, log_keys, .main_key = "file", .finish = finish_log);

static const struct value_type role_value = CHOICE(config_role, "read", "purge", "admin");

static const struct key token_keys[] = {
	KEY(config_token, "name", name, string_value, "who holds the token, for the audit log",
	    .flags = KEY_REQUIRED),
	KEY(config_token, "secret", secret, secret_value, "the bearer token",
	    .flags = KEY_REQUIRED),
	KEY(config_token, "role", role, role_value, "read, purge or admin", .flags = KEY_REQUIRED),
	KEY(config_token, "zones", zones, text_value, "the zones that it is limited to",
	    .flags = KEY_FILTER),
	{ 0 },
};

static bool finish_token(struct reader *reader, const struct document_node *node, void *value)
{
	struct config_token *token = value;

	token->line = node->line;
	return value_check_strength(reader, node, token->secret);
}

static const struct value_type token_section =
	SECTION(config_token, token_keys, .finish = finish_token);

static const struct key admin_keys[] = {
	KEY(config_admin, "listen", listen, address_value, "the admin listener's addresses",
	    .flags = KEY_LIST | KEY_REQUIRED),
	KEY(config_admin, "certificates", certificates, certificate_section,
	    "the admin listener's certificates", .flags = KEY_LIST),
	KEY(config_admin, "tokens", tokens, token_section, "who may use the admin listener",
	    .flags = KEY_LIST | KEY_REQUIRED),
	{ 0 },
};

static bool finish_admin(struct reader *reader, const struct document_node *node, void *value)
{
	const struct config_admin *admin = value;
	const struct config_token *tokens = admin->tokens.items;

	(void)node;
	for (size_t i = 0; i < admin->tokens.count; i++)
		for (size_t j = 0; j < i; j++)
			if (slice_equal(tokens[i].secret, tokens[j].secret))
				return reader_fail(reader, &tokens[i],
						   "the token on line %u has the same secret",
						   tokens[j].line);
	return true;
}

static const struct value_type admin_section =
	SECTION(config_admin, admin_keys, .finish = finish_admin);

static bool read_name_servers(struct reader *reader, const struct document_node *node, void *value)
{
	bool is_list = node->kind == DOCUMENT_LIST;
	struct buffer joined = { 0 };
	bool ok = true;

	for (size_t i = 0; ok && i < (is_list ? node->count : 1); i++) {
		struct document_node server = is_list ? *node->items[i] : *node;
		char text[ADDRESS_TEXT_BYTES];
		struct address address;
		struct ip ip;

		if (ip_parse(&ip, server.text))
			server.text =
				arena_printf(reader->arena, ip.version == 4 ? "%s:53" : "[%s]:53",
					     ip_format(&ip, text).data);
		ok = schema_read(reader, &address_value, &server, &address);
		if (ok)
			buffer_printf(&joined, "%s%s", i ? "," : "",
				      address_format(&address, text).data);
	}
	if (joined.failed)
		ok = reader_fail(reader, node, "out of memory");
	if (buffer_length(&joined))
		*(const char **)value = arena_copy(reader->arena, buffer_slice(&joined)).data;
	buffer_release(&joined);
	return ok;
}

static const struct value_type name_servers_value =
	VALUE(char *, read_name_servers, .takes_any_node = true);

static const struct key node_keys[] = {
	KEY(config, "listen", listen, address_value, "addresses for HTTP", .flags = KEY_LIST),
	KEY(config, "listen_tls", listen_tls, address_value, "addresses for HTTPS",
	    .flags = KEY_LIST),
	KEY(config, "certificates", certificates, certificate_section,
	    "certificates for names that no zone has one for", .flags = KEY_LIST),
	KEY(config, "workers", workers, number_value, "threads that serve requests", .min = 1,
	    .max = 1024),
	KEY(config, "user", user, string_value, "the user to become after starting as root"),
	KEY(config, "control", control, control_section, "the control socket"),
	KEY(config, "state_directory", state_directory, path_value,
	    "where the purge journal and the list of failed disks are kept"),
	KEY(config, "stores", stores, store_section, "where objects are kept", .flags = KEY_FILTER,
	    .fallback = "ram:256MiB"),
	KEY(config, "hot_table_size", hot_table_bytes, size_value,
	    "memory for ready-to-send heads and small bodies", .min = 1),
	KEY(config, "fill_memory", fill_memory_bytes, size_value,
	    "memory for bodies on their way in", .min = MIB),
	KEY(config, "client_memory", client_memory_bytes, size_value,
	    "memory for client connections and their requests", .min = MIB),
	KEY(config, "max_connections", max_connections, number_value,
	    "client connections, over all workers", .min = 1),
	KEY(config, "trusted_proxies", trusted_proxies, network_value,
	    "the balancers and caches whose X-Forwarded-For is believed", .flags = KEY_LIST),
	KEY(config, "client_timeouts", client_timeouts, timeout_section,
	    "how long a client may take", .fallback = "{}"),
	KEY(config, "shutdown_timeout", shutdown_timeout_ms, duration_value,
	    "how long running responses get after SIGTERM", .fallback = "30s"),
	KEY(config, "name_servers", name_servers, name_servers_value,
	    "the DNS servers that resolve origins"),
	KEY(config, "access_log", access_log, log_section, "the access log"),
	KEY(config, "admin", admin, admin_section, "the control API over TLS"),
	KEY(config, "service_addresses", service_addresses, service_address_value,
	    "the addresses that clients connect to", .flags = KEY_LIST),
	KEY(config, "kernel", kernel, kernel_section, "the BPF programs", .fallback = "{}"),
	KEY(config, "anycast", anycast, anycast_section, "the route that this node announces",
	    .flags = KEY_POINTER),
	KEY(config, "audit_log", audit_log, path_value, "the record of changes"),
	KEY(config, "cluster", cluster, cluster_section, "the cluster that this node belongs to",
	    .flags = KEY_POINTER),
	KEY(config, "purge", purge, purge_section, "purges across a cluster and across tiers",
	    .fallback = "{}"),
	KEY(config, "zones", zones, zone_section, "each zone's name, with its keys below it",
	    .flags = KEY_NAMED),
	{ 0 },
};

static bool finish_node(struct reader *reader, const struct document_node *node, void *value)
{
	cidr_list_prepare(&((struct config *)value)->trusted_proxies);
	return anycast_settings_finish(reader, node, value);
}

const struct value_type node_section = SECTION(config, node_keys, .finish = finish_node);
