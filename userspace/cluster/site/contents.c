/* What the files of a node's folder say. */
#include <stdlib.h>

#include "cluster/site/private.h"

#define ETCD_FILES "/etc/etcd"

/* Not the folder "default", in which Debian's package has already begun an etcd of its own. */
#define ETCD_DATA "/var/lib/etcd/ringside"

struct buffer *site_add_file(struct site_node *node, const char *name, struct error *error)
{
	size_t size = strlen(name) + 1;
	struct site_file *file = calloc(1, sizeof(*file) + size);

	if (!file) {
		error_format(error, "out of memory");
		return NULL;
	}
	memcpy(file->name, name, size);
	file->is_program = strcmp(name, "install") == 0;
	list_append(&node->files, &file->link);
	return &file->contents;
}

static json_t *ip_text(const struct ip *ip)
{
	char text[ADDRESS_TEXT_BYTES];

	return json_string(ip_format(ip, text).data);
}

static const struct ip *address_of_version(const struct site_node *node, unsigned version)
{
	for (size_t i = 0; i < ARRAY_LENGTH(node->addresses); i++)
		if (node->addresses[i].version == version)
			return &node->addresses[i];
	return NULL;
}

/* These two take `value`, and are false without memory. */
static bool append(json_t *list, json_t *value)
{
	return json_array_append_new(list, value) == 0;
}

static bool set_default(json_t *mapping, const char *key, json_t *value)
{
	/* What is no mapping is left for the check to refuse. */
	bool set = !json_is_object(mapping) || json_object_get(mapping, key) ||
		   json_object_set(mapping, key, value) == 0;

	json_decref(value);
	return set;
}

static bool complete_cluster(const struct site *site, const struct site_node *node)
{
	json_t *addresses = json_array(), *endpoints = json_array();
	bool done = set_default(node->keys, "cluster", json_object());
	json_t *cluster = json_object_get(node->keys, "cluster");

	for (size_t i = 0; i < ARRAY_LENGTH(node->addresses) && node->addresses[i].version; i++)
		done &= append(addresses, ip_text(&node->addresses[i]));
	for (size_t i = 0; i < site->node_count; i++)
		if (site->nodes[i].runs_etcd)
			done &= append(
				endpoints,
				json_sprintf("https://%s",
					     site_address(&site->nodes[i], SITE_ETCD_PORT).text));
	done &= set_default(cluster, "node", json_string(node->name));
	done &= set_default(cluster, "listen",
			    json_string(site_address(node, SITE_PEER_PORT).text));
	if (site->plaintext_port)
		done &= set_default(cluster, "listen_plaintext",
				    json_string(site_address(node, site->plaintext_port).text));
	done &= set_default(cluster, "addresses", addresses);
	done &= set_default(cluster, "ca", json_string("ca.crt"));
	done &= set_default(cluster, "certificate",
			    json_pack("{ss ss}", "chain", "node.crt", "key", "node.key"));
	done &= set_default(cluster, "etcd", json_object());
	return set_default(json_object_get(cluster, "etcd"), "endpoints", endpoints) && done;
}

/* BIRD's file is made on another machine, which cannot find the node's addresses for itself. */
static bool complete_neighbor(const struct site_node *node, json_t *neighbor)
{
	const char *address = json_string_value(json_object_get(neighbor, "address"));
	struct ip ip;

	if (!ip_parse(&ip, slice_from_string(address)) || json_object_get(neighbor, "interface") ||
	    !address_of_version(node, ip.version))
		return true;
	return set_default(neighbor, "source", ip_text(address_of_version(node, ip.version)));
}

static bool complete_anycast(const struct site_node *node)
{
	json_t *anycast = json_object_get(node->keys, "anycast"), *neighbor;
	json_t *neighbors = json_object_get(anycast, "neighbors");
	bool done = complete_neighbor(node, neighbors);
	size_t i;

	json_array_foreach(neighbors, i, neighbor)
		done &= complete_neighbor(node, neighbor);
	if (neighbors && address_of_version(node, 4))
		done &= set_default(anycast, "router_id", ip_text(address_of_version(node, 4)));
	return done;
}

static bool complete_machine(const struct site *site, const struct site_node *node)
{
	bool done = !json_is_null(json_object_get(node->keys, "machine")) ||
		    json_object_set_new(node->keys, "machine", json_object()) == 0;
	json_t *machine = json_object_get(node->keys, "machine");
	json_t *network = json_object_get(machine, "network");

	done &= set_default(machine, "hostname", json_string(node->name));
	if (json_array_size(node->networks))
		done &= set_default(json_array_get(network, 0) ?: network, "addresses",
				    json_incref(node->networks));
	if (!node->runs_etcd)
		return done;

	json_t *members = json_object();

	for (const struct site_node *other = site->nodes; other < site->nodes + site->node_count;
	     other++)
		if (other->runs_etcd)
			done &= set_default(members, other->name, ip_text(&other->addresses[0]));
	return set_default(machine, "etcd",
			   json_pack("{so ss}", "members", members, "joining",
				     node->joins_etcd ? "true" : "false")) &&
	       done;
}

/* The appliance chooses these for itself. */
static bool complete_package(const struct site_node *node)
{
	return set_default(node->keys, "user", json_string("ringside")) &&
	       set_default(node->keys, "state_directory", json_string("/var/lib/ringside")) &&
	       set_default(node->keys, "stores",
			   json_pack("[{ss ss}]", "path", "/var/cache/ringside/store", "size",
				     "10GiB"));
}

bool site_complete_keys(const struct site *site, struct site_node *node, struct error *error)
{
	bool done = set_default(node->keys, "listen", json_pack("[ss]", "0.0.0.0:80", "[::]:80"));

	if (json_object_get(node->keys, "certificates"))
		done &= set_default(node->keys, "listen_tls",
				    json_pack("[ss]", "0.0.0.0:443", "[::]:443"));
	done &= site_is_appliance(node) ? complete_machine(site, node) : complete_package(node);
	return (done && complete_cluster(site, node) && complete_anycast(node)) ||
	       error_set(error, "out of memory");
}

void site_write_etcd(struct buffer *out, const struct site *site, const struct site_node *node)
{
	static const char *const sides[] = { "", "PEER_" };
	struct site_text clients = site_address(node, SITE_ETCD_PORT);
	struct site_text peers = site_address(node, SITE_ETCD_PEER_PORT);
	const char *separator = "";

	buffer_printf(
		out,
		"ETCD_NAME=%s\nETCD_DATA_DIR=" ETCD_DATA "\n"
		"ETCD_LISTEN_CLIENT_URLS=https://%s\nETCD_ADVERTISE_CLIENT_URLS=https://%s\n"
		"ETCD_LISTEN_PEER_URLS=https://%s\nETCD_INITIAL_ADVERTISE_PEER_URLS=https://%s\n"
		"ETCD_INITIAL_CLUSTER_STATE=%s\nETCD_INITIAL_CLUSTER=",
		node->name, clients.text, clients.text, peers.text, peers.text,
		node->joins_etcd ? "existing" : "new");
	for (const struct site_node *other = site->nodes; other < site->nodes + site->node_count;
	     other++) {
		if (!other->runs_etcd)
			continue;
		buffer_printf(out, "%s%s=https://%s", separator, other->name,
			      site_address(other, SITE_ETCD_PEER_PORT).text);
		separator = ",";
	}
	buffer_printf(out, "\n");
	for (size_t i = 0; i < ARRAY_LENGTH(sides); i++)
		buffer_printf(out,
			      "ETCD_%sCLIENT_CERT_AUTH=true\n"
			      "ETCD_%sTRUSTED_CA_FILE=" ETCD_FILES "/ca.crt\n"
			      "ETCD_%sCERT_FILE=" ETCD_FILES "/node.crt\n"
			      "ETCD_%sKEY_FILE=" ETCD_FILES "/node.key\n",
			      sides[i], sides[i], sides[i], sides[i]);
}

static const char installer_head[] = "#!/bin/sh\n"
				     "# Made by `ringside cluster init`. Run it as root on the "
				     "node, and again after each change.\n"
				     "set -eu\n"
				     "cd \"$(dirname \"$0\")\"\n"
				     "changed=\n"
				     "\n"
				     "# put FILE PLACE SERVICE\n"
				     "put() {\n"
				     "\tcmp -s \"./$1\" \"$2\" && return\n"
				     "\tinstall -D -m 640 -g \"$3\" \"./$1\" \"$2\"\n"
				     "\tchanged=\"$changed $3 \"\n"
				     "}\n"
				     "\n"
				     "has_changed() {\n"
				     "\tcase $changed in *\" $1 \"*) true ;; *) false ;; esac\n"
				     "}\n"
				     "\n";

static const char installer_etcd[] =
	"\nfor file in ca.crt node.crt node.key; do put $file " ETCD_FILES "/$file etcd; done\n"
	"put etcd.env /etc/default/etcd etcd\n"
	"install -d -m 700 -o etcd -g etcd " ETCD_DATA "\n"
	"systemctl enable etcd\n"
	"# etcd is ready only once most of its members run.\n"
	"if has_changed etcd; then systemctl restart --no-block etcd; fi\n";

static const char installer_bird[] = "\nput bird.conf /etc/bird/bird.conf bird\n"
				     "systemctl enable --now bird\n"
				     "if has_changed bird; then systemctl reload bird; fi\n";

static const char installer_daemon[] =
	"\nif systemctl is-active --quiet ringside; then ringside upgrade; fi\n"
	"systemctl enable --now ringside\n";

static const char installer_announcer[] =
	"if has_changed bird; then systemctl try-restart ringside-announce; fi\n"
	"systemctl enable --now ringside-announce\n";

void site_write_installer(struct buffer *out, const struct site_node *node)
{
	bool has_bird = false;

	buffer_printf(out, "%s", installer_head);
	list_for_each(link, &node->files) {
		const struct site_file *file = CONTAINER_OF(link, struct site_file, link);

		if (strcmp(file->name, "bird.conf") == 0)
			has_bird = true;
		else if (!file->is_program && strcmp(file->name, "etcd.env") != 0)
			buffer_printf(out, "put %s /etc/ringside/%s ringside\n", file->name,
				      file->name);
	}
	buffer_printf(out, "%s%s%s%s", node->runs_etcd ? installer_etcd : "",
		      has_bird ? installer_bird : "", installer_daemon,
		      json_object_get(node->keys, "anycast") ? installer_announcer : "");
}
