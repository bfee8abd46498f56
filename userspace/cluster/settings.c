/* The keys under `cluster`. */
#include <limits.h>
#include <unistd.h>

#include "cluster/settings.h"
#include "config/values.h"
#include "http/url.h"

bool cluster_name_is_valid(struct slice name)
{
	for (size_t i = 0; i < name.length; i++)
		if (ascii_lower(name.data[i]) != name.data[i])
			return false;
	return name.length <= CLUSTER_NAME_MAX_BYTES && value_is_word(name, "-.") &&
	       value_is_word(slice_make(name.data, 1), "");
}

static bool read_name(struct reader *reader, const struct document_node *node, void *value)
{
	if (!cluster_name_is_valid(node->text))
		return reader_fail(reader, node, "\"%.64s\" is not a name; " CLUSTER_NAME_RULE,
				   node->text.data);
	return schema_read(reader, &string_value, node, value);
}

const struct value_type node_name_value = VALUE(char *, read_name);

static bool is_wildcard(const struct ip *ip)
{
	return memcmp(ip->bytes, (uint8_t[sizeof(ip->bytes)]){ 0 }, sizeof(ip->bytes)) == 0;
}

static bool read_peer_address(struct reader *reader, const struct document_node *node, void *value)
{
	if (!schema_read(reader, &address_value, node, value))
		return false;

	struct ip ip = ip_from_address(value);

	return (!is_wildcard(&ip) && address_port(value)) ||
	       reader_fail(reader, node,
			   "give an address and a port at which the other nodes reach this one");
}

static const struct value_type peer_address_value = VALUE(struct address, read_peer_address);

static bool read_ip(struct reader *reader, const struct document_node *node, void *value)
{
	return (ip_parse(value, node->text) && !is_wildcard(value)) ||
	       reader_fail(reader, node, "\"%.64s\" is not an address such as 192.0.2.1",
			   node->text.data);
}

static const struct value_type own_ip_value = VALUE(struct ip, read_ip);

static bool read_endpoint(struct reader *reader, const struct document_node *node, void *value)
{
	struct http_url url;

	if (!http_url_parse(&url, node->text, reader->arena) || !url.secure ||
	    !slice_equal(url.target, SLICE("/")))
		return reader_fail(reader, node,
				   "\"%.64s\" is not an endpoint such as https://192.0.2.1:2379",
				   node->text.data);
	*(const char **)value = ARENA_JOIN(reader->arena, SLICE("https://"), url.authority).data;
	return true;
}

const struct value_type endpoint_value = VALUE(char *, read_endpoint);

static const struct key etcd_keys[] = {
	KEY(config_etcd, "endpoints", endpoints, endpoint_value, "the URLs of etcd's members",
	    .flags = KEY_LIST | KEY_REQUIRED),
	KEY(config_etcd, "ca", ca, path_value, "the authority that vouches for etcd"),
	KEY(config_etcd, "certificate", certificate, certificate_section,
	    "the certificate to show to etcd", .flags = KEY_POINTER),
	KEY(config_etcd, "timeout", timeout_ms, duration_value, "for one endpoint to answer",
	    .fallback = "2s", .min = 100, .max = 60000),
	{ 0 },
};

static const struct value_type etcd_section =
	SECTION(config_etcd, etcd_keys, .main_key = "endpoints");

static const struct key cluster_keys[] = {
	KEY(config_cluster, "name", name, node_name_value, "the cluster's name",
	    .fallback = "default"),
	KEY(config_cluster, "node", node, node_name_value, "this node's name"),
	KEY(config_cluster, "weight", weight, number_value, "this node's share of the slots",
	    .fallback = "100", .min = 1, .max = CLUSTER_MAX_WEIGHT),
	KEY(config_cluster, "lease", lease_ms, duration_value,
	    "how long a silent node stays a member", .fallback = "10s", .min = 2000, .max = 600000),
	KEY(config_cluster, "listen", listen, peer_address_value, "the address for other nodes",
	    .flags = KEY_REQUIRED),
	KEY(config_cluster, "listen_plaintext", listen_plaintext, peer_address_value,
	    "the address for requests that are relayed in plaintext", .flags = KEY_POINTER),
	KEY(config_cluster, "peer_timeout", peer_timeout_ms, duration_value,
	    "for another node to accept a connection or answer a probe", .fallback = "2s",
	    .min = 100, .max = 60000),
	KEY(config_cluster, "hot_rate", hot_rate, number_value,
	    "the requests a second above which any node keeps an object", .fallback = "100"),
	KEY(config_cluster, "replication_rate", replication_bytes_per_s, bandwidth_value,
	    "for the replicas that this node hands out", .fallback = "50MB/s", .min = 1024),
	KEY(config_cluster, "addresses", addresses, own_ip_value,
	    "where this node takes encapsulated packets", .flags = KEY_FILTER),
	KEY(config_cluster, "ca", ca, path_value, "the authority that vouches for members",
	    .flags = KEY_REQUIRED),
	KEY(config_cluster, "certificate", certificate, certificate_section,
	    "this node's certificate", .flags = KEY_REQUIRED),
	KEY(config_cluster, "etcd", etcd, etcd_section, "the etcd that the nodes share",
	    .flags = KEY_REQUIRED),
	{ 0 },
};

static bool name_after_host(struct reader *reader, const struct document_node *node,
			    struct config_cluster *cluster)
{
	char name[HOST_NAME_MAX + 1] = "";

	(void)gethostname(name, sizeof(name) - 1);
	for (char *c = name; *c; c++)
		*c = ascii_lower(*c);
	if (!cluster_name_is_valid(slice_from_string(name)))
		return reader_fail(reader, node, "the host name cannot name a node; add \"node\"");
	cluster->node = arena_copy(reader->arena, slice_from_string(name)).data;
	return true;
}

static bool finish_addresses(struct reader *reader, const struct document_node *node,
			     struct config_cluster *cluster)
{
	const struct ip *given = cluster->addresses.items;
	size_t count = cluster->addresses.count;

	if (count > 2 || (count == 2 && given[0].version == given[1].version))
		return reader_fail(reader, document_find(node, "addresses"),
				   "\"addresses\" takes one for IPv4 and one for IPv6 at most");
	if (count)
		return true;
	cluster->addresses.items = reader_allocate(reader, node, sizeof(struct ip));
	if (!cluster->addresses.items)
		return false;
	cluster->addresses.items[cluster->addresses.count++] = ip_from_address(&cluster->listen);
	return true;
}

static bool finish_cluster(struct reader *reader, const struct document_node *node, void *value)
{
	struct config_cluster *cluster = value;

	cluster->etcd.ca = cluster->etcd.ca ?: cluster->ca;
	cluster->etcd.certificate = cluster->etcd.certificate ?: &cluster->certificate;
	return (cluster->node || name_after_host(reader, node, cluster)) &&
	       finish_addresses(reader, node, cluster);
}

const struct value_type cluster_section =
	SECTION(config_cluster, cluster_keys, .finish = finish_cluster);

static bool same_address(const struct address *a, const struct address *b)
{
	return a && b ? memcmp(a, b, address_size(a)) == 0 : a == b;
}

static bool same_files(const struct certificate_files *a, const struct certificate_files *b)
{
	return strcmp(a->chain, b->chain) == 0 && strcmp(a->key, b->key) == 0;
}

static bool same_etcd(const struct config_etcd *a, const struct config_etcd *b)
{
	return string_lists_are_same(&a->endpoints, &b->endpoints) && strcmp(a->ca, b->ca) == 0 &&
	       same_files(a->certificate, b->certificate) && a->timeout_ms == b->timeout_ms;
}

bool cluster_settings_are_same(const struct config_cluster *a, const struct config_cluster *b)
{
	if (!a || !b)
		return a == b;
	return strcmp(a->name, b->name) == 0 && strcmp(a->node, b->node) == 0 &&
	       a->lease_ms == b->lease_ms && a->peer_timeout_ms == b->peer_timeout_ms &&
	       a->hot_rate == b->hot_rate &&
	       a->replication_bytes_per_s == b->replication_bytes_per_s &&
	       same_address(&a->listen, &b->listen) &&
	       same_address(a->listen_plaintext, b->listen_plaintext) &&
	       a->addresses.count == b->addresses.count &&
	       memcmp(a->addresses.items, b->addresses.items,
		      a->addresses.count * sizeof(struct ip)) == 0 &&
	       strcmp(a->ca, b->ca) == 0 && same_files(&a->certificate, &b->certificate) &&
	       same_etcd(&a->etcd, &b->etcd);
}
