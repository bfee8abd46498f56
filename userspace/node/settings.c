/* The node's own keys, and the schema that it makes of them and of its parts' keys. */
#include <pthread.h>

#include "config/values.h"
#include "node/config.h"

#define MAX_TOP_LEVEL_KEYS 64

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

static bool read_proxy_protocol(struct reader *reader, const struct document_node *node,
				void *value)
{
	static const struct key senders = KEY(config_proxy_protocol, "proxy_protocol", senders,
					      network_value, "", .flags = KEY_LIST);
	struct config_proxy_protocol *setting = value;

	if (node->kind == DOCUMENT_TEXT && !strpbrk(node->text.data, ".:"))
		return schema_read(reader, &switch_value, node, &setting->is_for_all_trusted);
	return schema_read_key(reader, &senders, node, setting);
}

static const struct value_type proxy_protocol_value =
	VALUE(struct config_proxy_protocol, read_proxy_protocol, .takes_any_node = true);

static const struct key keys[] = {
	KEY(config, "listen", listen, address_value, "addresses for HTTP", .flags = KEY_LIST,
	    .is_same = same_addresses),
	KEY(config, "listen_tls", listen_tls, address_value, "addresses for HTTPS",
	    .flags = KEY_LIST, .is_same = same_addresses),
	KEY(config, "certificates", certificates, certificate_section,
	    "certificates for names that no zone has one for", .flags = KEY_LIST),
	KEY(config, "workers", workers, number_value, "threads that serve requests", .min = 1,
	    .max = 1024, .is_same = same_bytes),
	KEY(config, "user", user, string_value, "the user to become after starting as root",
	    .is_same = same_string),
	KEY(config, "state_directory", state_directory, path_value,
	    "where the purge journal and the list of failed disks are kept",
	    .is_same = same_string),
	KEY(config, "client_memory", client_memory_bytes, size_value,
	    "memory for client connections and their requests", .min = MIB),
	KEY(config, "max_connections", max_connections, number_value,
	    "client connections, over all workers", .min = 1),
	KEY(config, "trusted_proxies", trusted_proxies, network_value,
	    "the balancers and caches whose X-Forwarded-For is believed", .flags = KEY_LIST),
	KEY(config, "proxy_protocol", proxy_protocol, proxy_protocol_value,
	    "the balancers that send a PROXY header"),
	KEY(config, "client_timeouts", client_timeouts, timeout_section,
	    "how long a client may take", .fallback = "{}"),
	KEY(config, "shutdown_timeout", shutdown_timeout_ms, duration_value,
	    "how long running responses get after SIGTERM", .fallback = "30s"),
	KEY(config, "service_addresses", service_addresses, ip_value,
	    "the addresses that clients connect to", .flags = KEY_LIST, .is_same = same_ips),
	{ 0 },
};

static bool finish_node(struct reader *reader, const struct document_node *node, void *value)
{
	struct config *config = value;
	struct config_proxy_protocol *proxy_protocol = &config->proxy_protocol;

	cidr_list_prepare(&config->trusted_proxies);
	cidr_list_prepare(&proxy_protocol->senders);
	if (!proxy_protocol->is_for_all_trusted)
		return true;
	proxy_protocol->senders = config->trusted_proxies;
	return proxy_protocol->senders.count ||
	       reader_fail(reader, document_find(node, "proxy_protocol"),
			   "\"proxy_protocol\" needs the balancers' networks, here or in "
			   "\"trusted_proxies\"");
}

static struct key all_keys[MAX_TOP_LEVEL_KEYS + 1];

static size_t add_keys(size_t count, const struct key *table)
{
	for (; table && table->name; table++) {
		assert(count < MAX_TOP_LEVEL_KEYS);
		all_keys[count++] = *table;
	}
	return count;
}

static void gather_keys(void)
{
	size_t count = add_keys(0, keys);

	for_each_part(part)
		count = add_keys(count, part->keys);
}

const struct value_type *config_schema(void)
{
	static const struct value_type section = SECTION(config, all_keys, .finish = finish_node);
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	pthread_once(&once, gather_keys);
	return &section;
}
